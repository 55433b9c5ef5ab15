//! `estimate` foretells what a store takes, and it and `stats` notice compressed data.

use crate::rig::Rig;

const ADVICE: &str = "arrived compressed";

/// Four dumps that differ in a few rows, and a tree with links and a hole.
fn with_data() -> Rig {
    let rig = Rig::new();
    rig.sh("mkdir -p data/tree temporary; cd data
        awk 'BEGIN { for (row = 0; row < 100000; row++) print \"row\", row, rand(), rand() }' >1.sql
        for day in 2 3 4; do sed \"$day~4000s/row/changed/\" 1.sql >$day.sql; done
        for file in {1..50}; do seq $file 900 >tree/$file; done
        ln 1.sql tree/twin; ln -s 1 tree/link; truncate -s 1G hole");
    rig
}

#[test]
fn an_estimate_is_near_the_real_size_with_each_flag_and_keeps_nothing() {
    let mut rig = with_data();
    rig.env.push(("TMPDIR", rig.dir.join("temporary").display().to_string()));
    for flags in ["", "--no-delta --compress lz4", "--parity 30 --chunk-size 8K", "--volume a b c"] {
        let estimate = rig.sh(&format!("$MENDFS estimate data --json {flags}")).json();
        assert_eq!(rig.sh("ls -A temporary; ls -d [abc] 2>/dev/null || true").stdout, "");
        rig.sh(&format!("rm -rf store; $MENDFS init store {flags}"));
        rig.mount(&[]);
        rig.sh("cp -a data mnt");
        rig.unmount();
        let stats = rig.stats();
        assert_eq!((&estimate["files"], &estimate["logical_bytes"]), (&stats["files"], &stats["logical_bytes"]));
        let real: u64 =
            ["store", "a", "b", "c"].iter().filter(|it| rig.dir.join(it).exists()).map(|it| rig.du(it)).sum();
        let ratio = estimate["stored_bytes"].as_f64().unwrap() / real as f64;
        assert!((0.9..1.1).contains(&ratio), "{flags}: {ratio}");
    }
    rig.mendfs(&["estimate", "data", "typo"]).exits(1).says("typo");
    rig.mendfs(&["estimate", "/dev/zero"]).exits(2).says("no end");
    let piped = rig.sh("cat data/1.sql | $MENDFS estimate /dev/stdin --encrypt --json");
    let direct = rig.sh("$MENDFS estimate data/1.sql --encrypt --json");
    assert_eq!(piped.json()["logical_bytes"], direct.json()["logical_bytes"]);
    assert_eq!(piped.stderr + &direct.stderr, "");
}

#[test]
fn estimate_and_stats_say_when_the_data_arrived_compressed_and_only_then() {
    let rig = with_data();
    rig.mount(&[]);
    for is_compressed in [false, true] {
        rig.sh(if is_compressed { "gzip -1f data/*.sql; rm -r mnt/data" } else { "true" });
        rig.sh("cp -a data mnt; $MENDFS sync mnt");
        for args in [["estimate", "data"], ["stats", "mnt"]] {
            let text = rig.mendfs(&args).exits(0).stdout;
            assert_eq!([ADVICE, "store them uncompressed"].map(|it| text.contains(it)), [is_compressed; 2], "{text}");
        }
    }
}
