//! Stores in a bucket of the server that `scripts/with-s3` starts, and behind a proxy that fails.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::*;
use crate::rig::wait_until;

fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run this test under scripts/with-s3"))
}

/// A prefix that no other test has.
fn bucket(rig: &Rig) -> Vec<String> {
    vec![format!("s3://{}/{}", variable("MENDFS_TEST_BUCKET"), rig.dir.file_name().unwrap().display())]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    Busy,
    CutReply,
    /// The request is carried out, and the reply comes late or never.
    Stall(Duration),
    /// The connection ends in the middle of the request, as when the server is killed.
    Dead,
}

type Plan = Box<dyn FnMut(&str) -> Fault + Send>;

/// Passes requests on to the test server, one for each connection.
struct Proxy {
    /// Is given the first line of each request.
    plan: Arc<Mutex<Plan>>,
    faults: Arc<AtomicUsize>,
}

impl Proxy {
    fn before(rig: &mut Rig) -> Self {
        let server = variable("AWS_ENDPOINT_URL").strip_prefix("http://127.0.0.1:").unwrap().parse::<u16>().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        rig.env.push(("AWS_ENDPOINT_URL", format!("http://{}", listener.local_addr().unwrap())));
        let proxy = Self { plan: Arc::new(Mutex::new(Box::new(|_| Fault::None))), faults: Arc::default() };
        let (plan, faults) = (Arc::clone(&proxy.plan), Arc::clone(&proxy.faults));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let proxy = Self { plan: Arc::clone(&plan), faults: Arc::clone(&faults) };
                std::thread::spawn(move || proxy.serve(client, server));
            }
        });
        proxy
    }

    fn set(&self, plan: impl FnMut(&str) -> Fault + Send + 'static) {
        *self.plan.lock().unwrap() = Box::new(plan);
    }

    fn faults(&self) -> usize {
        self.faults.load(Ordering::SeqCst)
    }

    fn serve(&self, mut client: TcpStream, server: u16) -> std::io::Result<()> {
        let (mut reader, mut head) = (BufReader::new(client.try_clone()?), String::new());
        while reader.read_line(&mut head)? > 2 {}
        let Some(head) = head.strip_suffix("\r\n") else { return Ok(()) };
        let len = head.lines().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
        let fault = self.plan.lock().unwrap()(head.lines().next().unwrap());
        self.faults.fetch_add((fault != Fault::None).into(), Ordering::SeqCst);
        let mut body = vec![0; len.unwrap_or(0)];
        reader.read_exact(&mut body)?;
        if fault == Fault::Busy {
            return client.write_all(b"HTTP/1.1 503 Slow Down\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        }
        let (mut server, mut reply) = (TcpStream::connect(("127.0.0.1", server))?, Vec::new());
        let request = [head.as_bytes(), b"connection: close\r\n\r\n", &body].concat();
        if fault == Fault::Dead {
            return server.write_all(&request[..request.len() / 2]).and(client.shutdown(Shutdown::Both));
        }
        server.write_all(&request)?;
        server.read_to_end(&mut reply)?;
        match fault {
            Fault::CutReply => reply.truncate(reply.len() * 2 / 3),
            Fault::Stall(pause) => std::thread::sleep(pause),
            _ => {}
        }
        client.write_all(&reply)
    }
}

/// A mounted store whose one volume is behind a proxy.
fn proxied() -> (Rig, Proxy, Vec<String>) {
    let mut rig = Rig::new();
    let (proxy, volumes) = (Proxy::before(&mut rig), bucket(&rig));
    with(&rig, "init store", &volumes).exits(0).says("unencrypted");
    rig.mount(&[]);
    (rig, proxy, volumes)
}

fn is_pack_upload(request: &str) -> bool {
    request.starts_with("PUT") && request.contains(".pack")
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn files_come_back_from_a_bucket_and_two_folders_and_no_key_is_kept() {
    let rig = Rig::new();
    let volumes = [bucket(&rig), folders(&rig, 2)].concat();
    with(&rig, "init store", &volumes).exits(0);
    rig.mount(&[]);
    fill(&rig, 1, 20 * MIB);
    let expected = contents(&rig);
    rig.unmount();
    for key in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        rig.run("grep", &["-rF", &variable(key), "."]).exits(1);
    }
    assert_eq!(contents(&attached(&volumes[..2], "ro")), expected);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_proxy_that_stalls_cuts_replies_short_and_answers_503_loses_nothing() {
    let (rig, proxy, volumes) = proxied();
    let (mut rng, mut has_hung) = (Rng::new(1), false);
    proxy.set(move |request| match rng.below(16) {
        _ if is_pack_upload(request) && !std::mem::replace(&mut has_hung, true) => {
            Fault::Stall(Duration::from_secs(200))
        }
        0 => Fault::Busy,
        1 => Fault::CutReply,
        2 => Fault::Stall(Duration::from_millis(200)),
        _ => Fault::None,
    });
    fill(&rig, 1, 20 * MIB);
    let expected = contents(&rig);
    rig.remount();
    assert_eq!(contents(&rig), expected);
    // The number of requests varies with timing, so scrub until enough of them have met a fault.
    let has_met_enough = (0..5).any(|_| {
        rig.mendfs(&["scrub", "mnt"]).exits(0);
        proxy.faults() > 20
    });
    assert!(has_met_enough, "{}", proxy.faults());
    assert_eq!(contents(&attached(&volumes, "ro")), expected);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_server_or_a_daemon_that_dies_in_mid_upload_loses_nothing_that_was_synced() {
    let (rig, proxy, volumes) = proxied();
    for (seed, victim) in (1..).zip([".pack", ".log", ".head"]) {
        sync(&rig);
        let synced = contents(&rig);
        // On a slow machine a round may begin while the files are written. It must publish no part of them.
        proxy.set(
            |request| if request.starts_with("PUT") && request.contains(".head") { Fault::Dead } else { Fault::None },
        );
        fill(&rig, seed, 2 * MIB);
        let written = contents(&rig);
        let (mut is_dead, faults) = (false, proxy.faults());
        proxy.set(move |request| {
            is_dead |= request.starts_with("PUT") && request.contains(victim);
            if is_dead { Fault::Dead } else { Fault::None }
        });
        std::thread::scope(|scope| {
            scope.spawn(|| rig.mendfs(&["sync", "mnt"]).exits(1));
            wait_until("the server has died", || proxy.faults() > faults);
            if seed > 1 {
                rig.signal("KILL");
                rig.wait_for_daemon();
            }
        });
        assert_eq!(contents(&attached(&volumes, "ro")), synced);
        proxy.set(|_| Fault::None);
        if seed > 1 {
            rig.mount(&[]);
        }
        sync(&rig);
        assert_eq!(contents(&attached(&volumes, "ro")), written);
    }
    rig.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_writer_that_is_overtaken_while_its_head_is_on_the_way_harms_nothing() {
    let (first, proxy, volumes) = proxied();
    first.write("kept", &noise(1, MIB));
    sync(&first);
    let (release, held) = std::sync::mpsc::channel::<()>();
    let (arrive, arrived) = std::sync::mpsc::channel();
    proxy.set(move |request| {
        if request.starts_with("PUT") && request.contains(".head") && arrive.send(()).is_ok() {
            held.recv().unwrap_err();
        }
        Fault::None
    });
    first.sh("rm mnt/kept; echo late > mnt/late");
    std::thread::scope(|scope| {
        scope.spawn(|| first.mendfs(&["sync", "mnt"]).exits(1).says("taken over"));
        arrived.recv().unwrap();
        let second = Rig::new();
        with(&second, "attach store --take-over", &volumes).exits(0);
        second.mendfs(&["sync", "store"]).exits(0);
        drop(release);
    });
    let third = attached(&volumes, "rw");
    assert!(third.read("kept") == noise(1, MIB) && !third.mnt.join("late").exists());
    third.mendfs(&["scrub", "mnt"]).exits(0);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_second_writer_of_a_bucket_is_refused_and_a_paused_one_harms_nothing() {
    let (rig, _, volumes) = proxied();
    writers::a_paused_writer_harms_nothing(&rig, &volumes);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_plain_store_in_use_is_mirrored_to_a_bucket_with_the_keys_of_the_command() {
    let mut rig = Rig::new();
    rig.env.push(("AWS_SECRET_ACCESS_KEY", "not what the command has".to_owned()));
    rig.mount(&[]);
    rig.env.clear();
    mirror::a_store_in_use_is_mirrored(&rig, &bucket(&rig));
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_mirror_is_remembered_with_its_server_and_heals_a_store_whose_daemon_has_no_keys() {
    let mut rig = Rig::new();
    rig.env.push(("AWS_SECRET_ACCESS_KEY", "not what the command has".to_owned()));
    rig.mount(&[]);
    rig.env.clear();
    rig.write("file", &noise(1, MIB));
    with(&rig, "mirror mnt", &bucket(&rig)).exits(0);
    rig.sh("rm store/packs/0*; env -u AWS_ENDPOINT_URL $MENDFS scrub mnt || test $? = 1");
    rig.sh("env -u AWS_ENDPOINT_URL $MENDFS mirror mnt --verify");
    rig.remount();
    assert!(rig.read("file") == noise(1, MIB));
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn a_store_grows_and_shrinks_to_two_folders_and_a_bucket() {
    let rig = Rig::new();
    changing::a_store_grows_and_shrinks_between_kills(&rig, &bucket(&rig)[0]);
}

#[test]
#[ignore = "needs an S3 server: scripts/with-s3"]
fn bad_keys_and_a_missing_bucket_get_clear_errors() {
    let mut rig = Rig::new();
    let volumes = bucket(&rig);
    for command in ["init store", "attach store"] {
        with(&rig, command, &["s3://no-such-bucket/x".to_owned()]).exits(1).says("there is no bucket");
    }
    rig.env.push(("AWS_SECRET_ACCESS_KEY", "wrong-secret".to_owned()));
    for command in ["init store", "attach store"] {
        assert!(!with(&rig, command, &volumes).exits(1).says("AWS_SECRET_ACCESS_KEY").stderr.contains("wrong-secret"));
    }
    assert!(!rig.store.exists());
}
