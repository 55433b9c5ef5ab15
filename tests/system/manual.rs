//! The man page says what the binary does: no more and no less.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::rig::{KIB, Rig, noise};

const PAGE: &str = include_str!("../../man/mendfs.1");

type Words = BTreeSet<String>;

/// The text of a section, with its escapes undone.
fn section(name: &str) -> String {
    let text = PAGE.split("\n.SH ").find_map(|section| section.strip_prefix(name)).unwrap();
    text.replace("\\-", "-").replace("\\fI", "")
}

fn subsections(name: &str) -> BTreeMap<String, String> {
    let split = |text: &str| {
        let (title, body) = text.split_once('\n').unwrap();
        (title.trim_matches('"').to_owned(), format!("\n{body}"))
    };
    section(name).split("\n.SS ").skip(1).map(split).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '"', ',', '|', '\n']).filter(|word| !word.is_empty())
}

/// The words that the entries of a text explain.
fn tags(text: &str) -> Words {
    let tag = |entry| str::lines(entry).next().unwrap();
    text.split("\n.TP\n").skip(1).flat_map(|entry| words(tag(entry)).skip(1)).map(str::to_owned).collect()
}

/// A command's arguments in order, and its flags, each as `-f|--flag VALUE`.
#[derive(Debug, Default, PartialEq)]
struct Synopsis {
    arguments: Vec<String>,
    flags: Words,
}

fn placeholders(text: &str) -> impl Iterator<Item = String> {
    let is_placeholder = |word: &&str| !word.is_empty() && word.chars().all(|c| c.is_ascii_uppercase());
    text.split(|c: char| !c.is_ascii_alphabetic()).filter(is_placeholder).map(str::to_owned)
}

/// By the command's words, with its aliases after a bar.
fn documented() -> BTreeMap<String, Synopsis> {
    let parse = |text: String| {
        let mut lines = text.split_once(".SY ").unwrap().1.lines().take_while(|line| *line != ".YS");
        let (name, mut synopsis) = (lines.next().unwrap().trim_matches('"').to_owned(), Synopsis::default());
        for (_, rest) in lines.map(|line| line.split_once(' ').unwrap()) {
            if rest.starts_with('-') {
                synopsis
                    .flags
                    .insert(rest.replace(['"', '.'], "").split_whitespace().take(2).collect::<Vec<_>>().join(" "));
            } else {
                synopsis.arguments.extend(placeholders(rest));
            }
        }
        (name, synopsis)
    };
    subsections("COMMANDS").into_values().map(parse).collect()
}

/// The entries of a command's help, each as its heading, its first column and the rest.
fn help(rig: &Rig, command: &[&str]) -> Vec<(String, String, String)> {
    let text = rig.mendfs(&[command, &["-h"]].concat()).exits(0).stdout;
    let (mut heading, mut entries) = ("", Vec::<(String, String, String)>::new());
    for line in text.lines() {
        match line.len() - line.trim_start().len() {
            0 => heading = line,
            2 | 6 => {
                let (first, rest) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
                entries.push((heading.to_owned(), first.to_owned(), rest.to_owned()));
            }
            _ => entries.last_mut().into_iter().for_each(|(_, _, rest)| *rest += &format!(" {}", line.trim())),
        }
    }
    entries
}

fn offered(rig: &Rig, command: &[&str], name: String) -> BTreeMap<String, Synopsis> {
    let (mut commands, mut synopsis) = (BTreeMap::new(), Synopsis::default());
    for (heading, first, rest) in help(rig, command) {
        match heading.as_str() {
            _ if ["help", "-h, --help"].contains(&first.as_str()) => {}
            // Every command has these, so the page gives them once.
            "For every command:" | "For an encrypted store:" => {}
            "Commands:" => {
                let aliases = rest.split_once("[alias").map_or("", |(_, list)| list.split([':', ']']).nth(1).unwrap());
                let names: Vec<&str> = [first.as_str()].into_iter().chain(words(aliases)).collect();
                commands.extend(offered(rig, &[command, &[&first]].concat(), format!("{name} {}", names.join("|"))));
            }
            "Arguments:" => synopsis.arguments.extend(placeholders(&first)),
            _ => drop(synopsis.flags.insert(first.replace(", ", "|").replace(['<', '>', '.'], ""))),
        }
    }
    if commands.is_empty() { BTreeMap::from([(name, synopsis)]) } else { commands }
}

#[test]
fn the_page_and_the_help_have_the_same_commands_arguments_and_flags() {
    let rig = Rig::new();
    let (offered, documented) = (offered(&rig, &[], "mendfs".to_owned()), documented());
    assert_eq!(Vec::from_iter(offered.keys()), Vec::from_iter(documented.keys()));
    offered.iter().for_each(|(name, synopsis)| assert_eq!(synopsis, &documented[name], "{name}"));

    let general = help(&rig, &[]).into_iter().map(|(_, first, _)| first);
    let all = Vec::from_iter(offered.into_values().flat_map(|synopsis| synopsis.flags).chain(general)).join(" ");
    let flags = |text: &str| Words::from_iter(words(text).filter(|word| word.starts_with('-')).map(str::to_owned));
    let explained = Vec::from_iter(tags(&(section("OPTIONS") + "\n" + &section("COMMANDS")))).join(" ");
    assert_eq!(flags(&all), flags(&explained));

    let version = rig.mendfs(&["--version"]).exits(0).stdout;
    assert!(PAGE.lines().next().unwrap().contains(&format!("\"{}\"", version.trim())));
}

#[test]
fn the_page_and_the_help_have_the_same_mount_options_and_mount_takes_each() {
    let rig = Rig::new();
    let (_, _, text) = help(&rig, &["mount"]).into_iter().find(|(_, first, _)| first.starts_with("-o")).unwrap();
    let listed = text.split_once(": ").unwrap().1.split(", ").map(|option| option.split_inclusive('=').next().unwrap());
    let both_forms = |option: &str| [option.replace("[no]", ""), option.replace("[no]", "no")];
    let mut documented = tags(&section("MOUNT OPTIONS"));
    documented.retain(|word| placeholders(word).next().is_none());
    assert_eq!(Words::from_iter(listed.flat_map(both_forms)), documented);

    // Options are checked before the store is looked for.
    let mount = |options: &str| rig.mendfs(&["mount", "--no-create", "store", "mnt", "-o", options]);
    assert!(documented.remove("passfile="));
    mount("passfile=password").exits(12);
    mount(&Vec::from_iter(documented).join(",").replace('=', "=64M")).exits(10);
    mount("undocumented").exits(2);
}

fn keys(value: &Value, path: &str) -> Words {
    match value {
        Value::Object(fields) => fields.iter().flat_map(|(key, field)| keys(field, &format!("{path}.{key}"))).collect(),
        Value::Array(items) if items.iter().any(Value::is_object) => {
            items.iter().flat_map(|item| keys(item, &format!("{path}[]"))).collect()
        }
        _ => Words::from([path[1..].to_owned()]),
    }
}

#[test]
fn the_page_lists_the_keys_that_each_command_prints() {
    let rig = Rig::mounted();
    rig.write("file", &noise(1, 64 * KIB));
    rig.unmount();
    rig.sh("$MENDFS mirror store --volume first; rm store/packs/*.biff");
    rig.sh("$MENDFS init spread --volume a b; echo secret >password; $MENDFS init sealed --encrypt --password-file password");
    rig.sh("rm sealed/keys-1.slots; cp -a store gappy; rm gappy/packs/* gappy/mendfs.*");
    rig.sh("$MENDFS init busy --volume d e");
    let calls = [
        ("scrub", "store"),
        ("stats", "store"),
        ("scrub", "sealed"),
        ("scrub", "gappy"),
        ("health", "store"),
        ("health", "sealed"),
        ("key list", "sealed --password-file password"),
        ("reclaim", "store"),
        ("reclaim", "store --accept-loss"),
        ("compact", "busy"),
        ("set", "store -n"),
        ("du", "store/file"),
        ("snapshot create", "store s"),
        ("snapshot list", "store --sizes"),
        ("snapshot restore", "store s -n"),
        ("snapshot lock", "store s --for 1d"),
        ("versions", "store/file"),
        ("estimate", "password"),
        ("snapshot diff", "store s"),
        ("snapshot prune", "store --keep-last 1"),
        ("mirror", "store --volume copy"),
        ("mirror", "store"),
        ("mirror", "store --list"),
        ("volume list", "spread"),
        ("volume add", "busy f"),
        ("volume remove", "busy f"),
        ("volume replace", "spread b c"),
        ("publish", "store --catalog catalog"),
        ("find", "file --catalog catalog"),
    ];
    let (mut listed, mut printed) = (subsections("JSON OUTPUT"), BTreeMap::<&str, Words>::new());
    for (command, args) in calls {
        let ran = rig.mendfs(&Vec::from_iter(words(&format!("{command} {args} --json"))));
        printed.entry(command).or_default().extend(keys(&ran.json(), ""));
    }
    // Only a daemon has tasks, and this one is in the middle of a slow scrub.
    rig.mount(&[]);
    let watch = "$MENDFS snapshot create -q mnt; $MENDFS scrub --limit 1K mnt &>/dev/null & trap 'kill $!' EXIT
        until $MENDFS status mnt | grep -q scrub:; do sleep 0.05; done; $MENDFS status --json mnt";
    printed.insert("status", keys(&rig.sh(watch).json(), ""));
    let takes_json = subsections("COMMANDS").into_iter().filter(|(_, text)| text.contains(".OP --json"));
    assert_eq!(Vec::from_iter(takes_json.map(|(name, _)| name)), Vec::from_iter(printed.keys().copied()));
    for command in ["volume add", "volume remove"] {
        assert_eq!(printed.remove(command).as_ref(), printed.get("volume list"));
    }
    // These are there only in the middle of a change, where `volumes/changing.rs` looks for them.
    printed
        .entry("volume list")
        .or_default()
        .extend(["unmoved_bytes", "from", "tolerate"].map(|key| format!("moving.{key}")));
    for (command, keys) in printed {
        assert_eq!(keys, tags(&listed.remove(command).unwrap_or_default()), "{command}");
    }
    assert!(listed.is_empty(), "{listed:?}");
}
