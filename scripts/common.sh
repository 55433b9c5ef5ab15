# shellcheck shell=bash
# What the scripts that work on one mount share. Sourcing it enters a scratch folder under TMPDIR, which
# goes at exit together with its mount, `mnt`. MENDFS names the binary; by default it is the release build.
export LC_ALL=C

if [ -z "${MENDFS-}" ]; then
    project=$(realpath "$(dirname "$0")/..")
    cargo build --release --features lab --manifest-path "$project/Cargo.toml"
    MENDFS=$project/target/release/mendfs
fi
MENDFS=$(realpath -e "$MENDFS")

dir=$(mktemp -d -t mendfs-XXXXXX)
trap 'fusermount3 -quz "$dir/mnt" || true; rm -rf --one-file-system "$dir"' EXIT
trap 'exit 130' INT TERM
cd "$dir" || exit
status=0

mendfs() {
    "$MENDFS" "$@"
}

mount_store() {
    [ -d "$1" ] || mendfs init "$1" 2>/dev/null
    mendfs mount "$1" mnt
}

size() {
    du -sB1 "$1" | cut -f1
}

calc() {
    awk "BEGIN { printf \"%.${2-2}f\", $1 }"
}

megabytes() {
    echo "$(calc "($1) / 1e6") MB"
}

# Prints a line, with the verdict of a condition if there is one.
report() {
    local verdict=
    if [ $# -gt 2 ]; then
        verdict=ok
        awk "BEGIN { exit !($3) }" || verdict=MISSED status=1
    fi
    printf '%-9s %-48s %-36s %s\n' "${part-}" "$1" "$2" "$verdict"
}

# Prints the seconds that a command takes.
seconds() {
    local start=$EPOCHREALTIME
    "$@" >/dev/null
    calc "$EPOCHREALTIME - $start" 4
    echo
}

median() {
    sort -g "$1" | awk '{ sorted[NR] = $0 } END { print sorted[int((NR + 1) / 2)] }'
}

# Makes FILES empty files, by default a million, each with a name of its own, in folders of 1,000.
files=${FILES-1000000}
make_files() {
    # shellcheck disable=SC2016
    seq $((files / 1000)) |
        xargs -P 2 -I {} bash -ec 'mkdir mnt/$0; for file in {1..1000}; do : >"mnt/$0/file-$0-$file.txt"; done' {}
}

fresh() {
    rm -rf store
    mendfs init store "$@" 2>/dev/null
    sync -f .
}

# start [FLAG...]: mounts with a daemon whose peak memory, in KiB, is in the file `peak` after `stop`.
# shellcheck disable=SC2120
start() {
    command time -f %M -o peak "$MENDFS" mount -f store mnt "$@" 2>daemon.log &
    daemon=$!
    until mountpoint -q mnt; do
        kill -0 "$daemon"
        sleep 0.01
    done
}

stop() {
    mendfs unmount mnt
    wait "$daemon"
}

# Neither compresses nor repeats.
noise() {
    head -c "$1" /dev/urandom
}

# small_files COUNT PER_FOLDER: each has its own name and contents.
small_files() {
    python3 - "$@" <<'PY'
import os, sys

count, per_folder = map(int, sys.argv[1:])
for number in range(count):
    folder: str = f"mnt/{number // per_folder}"
    if number % per_folder == 0:
        os.mkdir(folder)
    file: int = os.open(f"{folder}/file-{number}.txt", os.O_WRONLY | os.O_CREAT)
    os.write(file, f"This is the file numbered {number}.\n".encode() * 8)
    os.close(file)
PY
}

finish() {
    exit "$status"
}
