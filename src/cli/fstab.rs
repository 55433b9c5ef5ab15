//! The two ways in which mount(8) calls us for a line of fstab. Neither ever creates a store.

use std::ffi::{OsStr, OsString};
use std::path::Path;

/// Turns a call from mount(8) into the `mount` command, and leaves any other as it is.
///
/// `mount.fuse3` runs `mendfs STORE DIR -o OPTS`. Under the name `mount.fuse.mendfs` we are run
/// directly, also with mount's own flags.
pub fn translate(arguments: Vec<OsString>, is_command: impl Fn(&OsStr) -> bool) -> Vec<OsString> {
    let [program, store, dir, rest @ ..] = &arguments[..] else { return arguments };
    let is_helper = Path::new(program).file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"mount."));
    // A remount passes the name from `fsname` for the store, and that may be any word.
    let is_remount =
        matches!(rest, [_, options] if options.to_string_lossy().split(',').any(|option| option == "remount"));
    let is_from_fuse = (is_remount || !is_command(store))
        && !store.as_encoded_bytes().starts_with(b"-")
        && rest.first().is_some_and(|flag| flag == "-o");
    if !is_helper && !is_from_fuse {
        return arguments;
    }
    if is_helper && rest.iter().any(|flag| flag == "-f") {
        // `-f` is `mount --fake`, which must succeed and mount nothing, so run a command that does no harm.
        return vec!["mendfs".into(), "--version".into()];
    }
    let options = rest.windows(2).filter(|pair| pair[0] == "-o").flatten().cloned();
    let read_only = rest.iter().filter(|flag| *flag == "-r").take(1).cloned();
    ["mendfs", "mount", "--no-create"]
        .into_iter()
        .map(OsString::from)
        .chain(options)
        .chain(read_only)
        .chain(["--".into(), store.clone(), dir.clone()])
        .collect()
}
