//! Where keys and servers come from: the AWS files, a store's memory, and a command that asks a daemon.

use std::collections::BTreeSet;

use super::mock::{Mock, Reply};
use super::*;

fn keys(id: &str) -> String {
    format!("aws_access_key_id = {id}\naws_secret_access_key = hush\n")
}

fn write_files(rig: &Rig, credentials: &str, config: &str) {
    fs::create_dir_all(rig.dir.join(".aws")).unwrap();
    fs::write(rig.dir.join(".aws/credentials"), credentials).unwrap();
    fs::write(rig.dir.join(".aws/config"), config).unwrap();
}

/// Runs the binary with more variables.
fn under(rig: &Rig, variables: &str, command: &str) -> Ran {
    rig.run("bash", &["-c", &format!("{variables} $MENDFS {command}")])
}

/// With which keys and for which regions the requests since the last call were signed.
fn signers(mock: &Mock) -> String {
    Vec::from_iter(BTreeSet::from_iter(mock.take_requests().iter().map(|request| request.signer()))).join(", ")
}

/// As a release that remembered nothing left it.
fn forget_places(rig: &Rig) {
    let path = rig.store.join("mendfs.json");
    let mut identity: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    identity.as_object_mut().unwrap().remove("places").unwrap();
    fs::write(path, identity.to_string()).unwrap();
    fs::remove_file(rig.store.join("mendfs.biff")).unwrap();
}

#[test]
fn the_files_are_read_as_the_aws_tools_read_them() {
    let mock = Mock::new();
    let rig = mock.bare_rig();
    let [a, b] = ["a", "b"].map(keys);
    let here = format!("endpoint_url = {}\n", mock.url);
    let wrong = "endpoint_url = http://127.0.0.1:1\n";
    for (variables, credentials, config, signer) in [
        ("", String::new(), format!("[default]\n{a}{here}"), "a us-east-1"),
        ("", format!("[default]\n{a}{here}region = r"), format!("[default]\n{b}{wrong}region = s"), "a r"),
        ("AWS_DEFAULT_REGION=v", format!("[default]\n{a}region = r"), format!("[profile default]\n{here}"), "a v"),
        ("", format!("[default]\n{a}"), format!("[default]\n{here}region = r\nsts =\n  {wrong}  region = s"), "a r"),
        (
            "AWS_DEFAULT_PROFILE=x",
            format!("[default]\n{b}[x]\n{a}[profile x]\n{b}"),
            format!("[profile x]\n{here}region = r\n[x]\n{wrong}region = s"),
            "a r",
        ),
        (
            "AWS_PROFILE='my own'",
            String::new(),
            format!("[profile \"my own\"]\n{a}{wrong}services = own\n[services own]\ns3 =\n  {here}sqs =\n  {wrong}"),
            "a us-east-1",
        ),
        ("AWS_ACCESS_KEY_ID=e AWS_SECRET_ACCESS_KEY=f", format!("[default]\n{a}{here}"), String::new(), "e us-east-1"),
        ("AWS_CONFIG_FILE='~/.aws/credentials'", format!("[default]\n{a}{here}"), String::new(), "a us-east-1"),
        ("", format!("[default]\n{a}"), format!("[default]\n{here}sso_session = s"), "a us-east-1"),
        ("", format!("[default]\n{a}"), format!("[profile default]\nregion = r\n[default]\n{here}"), "a r"),
        (
            "AWS_PROFILE=x",
            format!("[DEFAULT]\n{b}{here}[x]\n{a}"),
            "[DEFAULT]\nregion = r\n[profile x]".to_owned(),
            "a r",
        ),
        ("", format!("[DEFAULT]\n{a}{here}"), String::new(), "a us-east-1"),
    ] {
        write_files(&rig, &credentials, &config);
        under(&rig, variables, "attach store --volume s3://b").exits(10);
        assert_eq!(signers(&mock), signer, "{credentials}\n{config}");
    }

    let piped = "AWS_SHARED_CREDENTIALS_FILE=<(cat .aws/credentials)";
    under(&rig, piped, "init piped --volume s3://b/1 s3://b/2").exits(0);
    let all = format!("AWS_CONFIG_FILE=. AWS_ACCESS_KEY_ID=e AWS_SECRET_ACCESS_KEY=f AWS_ENDPOINT_URL={}", mock.url);
    under(&rig, &all, "stats piped").exits(0);
    mock.take_requests();

    // The name leads nowhere, but the proxy answers for it.
    for (style, host) in [("virtual", "b.s3.invalid"), ("path", "s3.invalid")] {
        write_files(
            &rig,
            "",
            &format!("[default]\n{a}endpoint_url = http://s3.invalid\ns3 =\n  addressing_style = {style}"),
        );
        under(&rig, "", "attach store --volume s3://b").exits(10);
        assert_eq!(mock.take_requests()[0].host, host);
    }
}

#[test]
fn a_profile_that_cannot_be_used_says_why_and_nothing_is_sent() {
    let mock = Mock::new();
    let rig = mock.bare_rig();
    for (credentials, config, words) in [
        (String::new(), "[profile y]", "no profile \"x\""),
        (String::new(), "[profile x]\nsso_session = hush", "by sso_session"),
        (String::new(), "[profile x]\ncredential_process = touch ran", "by credential_process"),
        (String::new(), "[profile x]\nrole_arn = hush\ncredential_source = Environment", "by role_arn"),
        (format!("[x]\n{}", keys("a")), "[profile x]\nrole_arn = hush\nsource_profile = x", "by role_arn"),
        ("[x]\naws_secret_access_key = hush".to_owned(), "", "only one of"),
        (format!("[x]\n{}", keys("a")), "[profile x]\ns3 =\n  addressing_style = hush", "addressing_style"),
        (String::new(), "[profile x]", "no S3 keys"),
    ] {
        write_files(&rig, &credentials, config);
        let variables = format!("AWS_PROFILE=x AWS_ENDPOINT_URL={}", mock.url);
        assert!(!under(&rig, &variables, "init store --volume s3://b").exits(1).says(words).stderr.contains("hush"));
    }
    assert!(mock.take_requests().is_empty() && !rig.dir.join("ran").exists());
}

#[test]
#[ignore = "needs root"]
fn without_home_the_keys_and_the_cache_are_in_the_home_of_the_passwd_entry() {
    let mock = Mock::new();
    let rig = mock.bare_rig();
    write_files(&rig, &format!("[default]\n{}", keys("a")), &format!("[default]\nendpoint_url = {}", mock.url));
    rig.isolated(
        r#"
        echo "root:*:0:0::$PWD:/bin/sh" >passwd
        mount -n --bind passwd /etc/passwd
        unset HOME XDG_CACHE_HOME
        mendfs init store --volume s3://b/p
        HOME= mendfs publish store --catalog s3://b/c
        for home in '-u HOME' HOME=; do
            exits 1 env $home mendfs find name --catalog s3://b/c
            rm -r .cache/mendfs/catalogs
        done
    "#,
    );
    assert_eq!(signers(&mock), "a us-east-1");
}

#[test]
fn a_store_remembers_the_servers_of_its_volume_its_mirror_and_its_catalog() {
    let [own, mirror, catalog] = [(); 3].map(|()| Mock::new());
    let rig = own.bare_rig();
    write_files(&rig, &format!("[default]\n{}[m]\n{}", keys("usual"), keys("m")), "");
    let at = |mock: &Mock| format!("AWS_ENDPOINT_URL={}", mock.url.replace("//", "//user:hush@"));
    under(&rig, &format!("{} AWS_REGION=r", at(&own)), "init store --volume s3://b/p").exits(0);
    under(&rig, &format!("{} AWS_PROFILE=m", at(&mirror)), "mirror store --volume s3://b/m").exits(0);
    under(&rig, &at(&catalog), "publish store --catalog s3://b/c").exits(0);
    rig.run("grep", &["-r", "hush", "store"]).exits(1);

    rig.mount(&[]);
    rig.write("file", &noise(1, MIB));
    let before = [&own, &mirror, &catalog].map(Mock::objects);
    assert_eq!(rig.sh("$MENDFS mirror mnt --no-create --volume s3://b/m; $MENDFS unmount mnt").stderr, "");
    for ((mock, before), (prefix, signer)) in [&own, &mirror, &catalog].into_iter().zip(before).zip([
        ("b/p/", "usual r"),
        ("b/m/", "m us-east-1"),
        ("b/c/", "usual us-east-1"),
    ]) {
        assert!(mock.objects() != before && mock.objects().keys().all(|key| key.starts_with(prefix)), "{prefix}");
        assert!(signers(mock).contains(signer), "{prefix}");
    }
}

#[test]
fn an_older_store_learns_its_servers_and_any_store_can_move_to_another() {
    let [first, second, third] = [(); 3].map(|()| Mock::new());
    let mut rig = first.rig();
    rig.sh("$MENDFS init store --volume s3://b/p; $MENDFS publish store --catalog s3://c");
    forget_places(&rig);
    rig.mendfs(&["sync", "store"]).exits(0);
    rig.env.push(("AWS_ENDPOINT_URL", String::new()));
    assert_eq!(rig.sh("$MENDFS sync store").stderr, "");

    first.move_objects_to(&second);
    rig.mendfs(&["sync", "store"]).exits(10);
    under(&rig, &format!("AWS_ENDPOINT_URL={}", second.url), "publish store --catalog s3://c").exits(0);
    first.take_requests();
    assert_eq!(rig.sh("$MENDFS sync store").stderr, "");
    assert!(first.take_requests().is_empty());

    under(&rig, &format!("AWS_ENDPOINT_URL={}", third.url), "volume replace store s3://b/p s3://b/p").exits(0);
    second.take_requests();
    rig.mendfs(&["scrub", "store"]).exits(0);
    assert!(second.take_requests().is_empty());

    under(&rig, &format!("AWS_ENDPOINT_URL={}", third.url), "attach other --volume s3://b/p").exits(0);
    rig.mendfs(&["stats", "other"]).exits(0);
}

#[test]
fn a_variable_that_still_names_the_old_server_does_not_undo_a_move() {
    let [old, new] = [(); 2].map(|()| Mock::new());
    let rig = old.rig();
    rig.sh("$MENDFS init store --volume s3://b/p");
    rig.mount(&[]);
    under(&rig, &format!("AWS_ENDPOINT_URL={}", new.url), "volume replace store s3://b/p s3://b/p").exits(0);
    let left = old.objects();
    rig.write("file", &noise(1, MIB));
    rig.mendfs(&["sync", "mnt"]).exits(0);
    rig.signal("KILL");
    rig.wait_for_daemon();
    rig.mendfs(&["scrub", "store"]).exits(0).says(&format!("its copy at {} is outdated", old.url));
    assert!(old.objects() == left);

    rig.mendfs(&["volume", "replace", "store", "s3://b/p", "s3://b/p"]).exits(0);
    new.take_requests();
    assert_eq!(rig.mendfs(&["scrub", "store"]).exits(0).stderr, "");
    assert!(new.take_requests().is_empty());

    new.move_objects_to(&Mock::new());
    old.move_objects_to(&new);
    under(&rig, &format!("AWS_ENDPOINT_URL={}", new.url), "sync store").exits(0).says("is now at");
}

#[test]
fn a_profile_or_a_region_for_one_run_is_remembered_only_if_the_usual_one_fails() {
    let mock = Mock::new();
    let rig = mock.bare_rig();
    write_files(&rig, &format!("[default]\n{}[brief]\n{}", keys("usual"), keys("brief")), "");
    under(&rig, &format!("AWS_ENDPOINT_URL={}", mock.url), "init store --volume s3://b/p").exits(0);
    for signer in ["usual us-east-1", "brief r"] {
        under(&rig, "AWS_PROFILE=brief AWS_REGION=r", "sync store").exits(0);
        mock.take_requests();
        rig.mendfs(&["sync", "store"]).exits(0);
        assert_eq!(signers(&mock), signer);
        mock.set(|request, _| request.signer().starts_with("usual").then(|| Reply::error(403, "AccessDenied", "")));
    }
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_remount_keeps_the_servers_and_the_keys_that_are_in_use() {
    let [old, new] = [(); 2].map(|()| Mock::new());
    let mut rig = old.bare_rig();
    write_files(&rig, &format!("[default]\n{}", keys("a")), "");
    rig.env.extend([("AWS_ENDPOINT_URL", old.url.clone()), ("NEW", new.url.clone())]);
    rig.isolated(
        r#"
        mendfs init store --volume s3://b/p
        mendfs mount store mnt
        AWS_ENDPOINT_URL=$NEW mendfs volume replace mnt s3://b/p s3://b/p
        head -c 2M /dev/urandom | tee file >mnt/file
        rm .aws/credentials
        mendfs mount -o remount,ro store mnt
        mendfs scrub mnt
        mendfs mount -o remount,rw store mnt
        cmp file mnt/file
        mendfs unmount mnt
    "#,
    );
}

#[test]
fn a_daemon_reaches_a_bucket_with_the_keys_and_the_proxy_of_the_command() {
    let (mock, wrong) = (Mock::new(), Mock::new());
    let mut rig = wrong.rig();
    rig.env.push(("AWS_ACCESS_KEY_ID", "daemon".to_owned()));
    rig.mount(&[]);
    mock.set(|request, _| request.signer().starts_with("daemon").then(|| Reply::error(403, "AccessDenied", "")));
    let command = |id: &str, command: &str| {
        let variables = format!("AWS_ACCESS_KEY_ID={id} AWS_ENDPOINT_URL=http://s3.invalid http_proxy={}", mock.url);
        let said = under(&rig, &variables, command).exits(0).stderr;
        assert!(!said.contains("catalog") && signers(&mock).contains(id), "{command}: {said}");
    };
    under(&rig, "AWS_CONFIG_FILE=<(:) AWS_ENDPOINT_URL=", "mirror mnt --volume s3://b/m").exits(1).says("pipe");
    command("first", "mirror mnt --volume s3://b/m");
    command("second", "publish mnt --catalog s3://b/c");
    rig.write("unasked", b"");
    let before = mock.objects();
    rig.unmount();
    assert!(mock.objects() != before && wrong.take_requests().is_empty());

    // A new daemon has only its own keys and proxy, which do not work.
    wrong.set(|_, _| Some(Reply::error(403, "AccessDenied", "")));
    rig.mount(&[]);
    rig.write("asked", b"");
    rig.mendfs(&["sync", "mnt"]).exits(0).says("keys were refused");
    command("third", "sync mnt");
    command("fourth", "publish mnt --catalog s3://b/c --withdraw");
    assert!(mock.objects().keys().all(|key| key.starts_with("b/m/")));
}

#[test]
#[ignore = "needs root and fuse3"]
fn a_daemon_finds_files_by_relative_paths_and_its_server_by_memory_also_after_a_remount() {
    let mock = Mock::new();
    let mut rig = mock.bare_rig();
    fs::create_dir(rig.dir.join("elsewhere")).unwrap();
    fs::write(rig.dir.join("keys"), format!("[default]\n{}", keys("daemon"))).unwrap();
    fs::write(rig.dir.join("elsewhere/keys"), format!("[default]\n{}", keys("command"))).unwrap();
    rig.env.extend([("AWS_SHARED_CREDENTIALS_FILE", "keys".to_owned()), ("SERVER", mock.url.clone())]);
    rig.isolated(
        r#"
        AWS_ENDPOINT_URL=$SERVER mendfs init store --volume s3://b/p
        mendfs publish store --catalog s3://b/c
        mendfs mount store mnt
        mendfs mount -o remount,ro store mnt
        mendfs mount -o remount,rw store mnt
        (cd elsewhere; mendfs mirror ../mnt --volume s3://b/m)
        touch mnt/late
        mendfs unmount mnt
        rm -r store
        AWS_ENDPOINT_URL=$SERVER mendfs find late --catalog s3://b/c
    "#,
    );
    for request in mock.take_requests().iter().filter(|request| request.method == "PUT") {
        assert_eq!(request.signer().starts_with("command"), request.path.starts_with("b/m/"), "{request:?}");
    }
}
