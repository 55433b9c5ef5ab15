//! The client against scripted servers on loopback, and against a real one.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::*;
use crate::testing::seeded::Rng;
use crate::volume::contract;

const KEYS: [(&str, &str); 3] =
    [("AWS_ACCESS_KEY_ID", "hush-key"), ("AWS_SECRET_ACCESS_KEY", "hush-secret"), ("AWS_SESSION_TOKEN", "hush-token")];

/// A client that sees only these variables, and that has an endpoint, so that it cannot reach AWS.
fn client(endpoint: &str, bucket: &str, prefix: &str, variables: &[(&str, &str)]) -> S3 {
    assert!(endpoint.contains("//127.0.0.1:"));
    let variables = Variables::of(&[variables, &[("AWS_ENDPOINT_URL", endpoint)]].concat());
    S3 { first_pause: Duration::from_millis(1), ..S3::new(bucket, prefix, variables, Memory::None) }
}

fn read_request(peer: impl Read) -> Option<(String, Vec<u8>)> {
    let mut peer = BufReader::new(peer);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        peer.read_line(&mut head).ok().filter(|&read| read > 0)?;
    }
    let len = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; len.map_or(0, |len| len.parse().unwrap())];
    peer.read_exact(&mut body).ok()?;
    Some((head, body))
}

/// Hands each connection to `answer`, and returns the server's URL.
fn serve(answer: impl FnMut(TcpStream) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || listener.incoming().flatten().for_each(answer));
    url
}

fn reply(status_and_headers: &str, body: &str) -> String {
    format!("HTTP/1.1 {status_and_headers}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}", body.len())
}

fn refusal(status: u16, code: &str) -> String {
    reply(&format!("{status} No"), &format!("<Error><Code>{code}</Code><Message>hush-key</Message></Error>"))
}

/// A client whose server gives these replies in turn and then repeats the last; and the requests.
fn scripted(replies: &[String]) -> (S3, Arc<Mutex<Vec<String>>>) {
    let requests = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&requests);
    let replies = replies.to_vec();
    let url = serve(move |mut peer| {
        let (head, _) = read_request(&peer).unwrap();
        let mut seen = seen.lock();
        seen.push(head);
        peer.write_all(replies[seen.len().min(replies.len()) - 1].as_bytes()).unwrap();
    });
    (client(&url, "b", "p", &KEYS), requests)
}

fn assert_says(result: Result<impl Sized, VolumeError>, words: &str) {
    let error = result.map(drop).unwrap_err();
    let text = format!("{error} {error:?}");
    assert!(text.contains(words), "{text}");
    assert!(!text.contains("hush") && !text.contains("X-Amz"), "{text}");
}

#[test]
fn an_upload_has_a_digest_and_outlasts_busy_replies() {
    let (s3, requests) =
        scripted(&[refusal(503, "SlowDown"), refusal(409, "OperationAborted"), String::new(), reply("200 OK", "")]);
    s3.put("a", b"abc").unwrap();
    let requests = requests.lock();
    assert_eq!(requests.len(), 4);
    for part in ["PUT /b/p/a?", "content-md5: kAFQmDzST7DWlj99KOF/cg==", "Security-Token=hush-token"] {
        assert!(requests[3].contains(part), "{part}");
    }
}

#[test]
fn a_short_or_misplaced_range_is_never_returned() {
    let part = |range: &str, body: &str| reply(&format!("206 Part\r\ncontent-range: bytes {range}/10"), body);
    let (s3, requests) = scripted(&[
        part("2-5", "2345").replace("\n2345", "\n23"),
        part("2-5", "23"),
        part("2-3", "23"),
        part("3-6", "3456"),
        "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n0123".to_owned(),
        reply("200 OK", "0123456789"),
    ]);
    assert_eq!(s3.read_at("a", 2, 4).unwrap(), b"2345");
    assert_eq!(requests.lock().len(), 6);
}

#[test]
fn a_failure_names_its_cause_and_no_secret_after_a_bounded_number_of_tries() {
    let endless = r#"<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/"><IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken></ListBucketResult>"#;
    for (answer, words, tries) in [
        (refusal(403, "SignatureDoesNotMatch"), "keys were refused", 1),
        (refusal(404, "NoSuchBucket"), "no bucket b", 1),
        (refusal(403, "RequestTimeTooSkewed"), "clock", 1),
        (reply("301 Moved\r\nx-amz-bucket-region: eu-west-1\r\nlocation: /x", ""), "AWS_REGION=eu-west-1", 1),
        (reply("404 No", "<html>hush-key</html>"), "AWS_ENDPOINT_URL", 1),
        (reply("200 OK", endless), "does not end", 2),
        (reply("200 OK", &endless[..90]), "not a whole S3 listing", ATTEMPTS),
        (refusal(503, "SlowDown"), "503 SlowDown", ATTEMPTS),
        ("hush-key\r\n\r\n".to_owned(), "not valid HTTP", ATTEMPTS),
    ] {
        let (s3, requests) = scripted(&[answer]);
        assert_says(s3.list(""), words);
        assert_eq!(requests.lock().len(), tries as usize, "{words}");
    }
}

#[test]
fn without_keys_nothing_is_sent() {
    let (s3, requests) = scripted(&[reply("200 OK", "")]);
    let url = s3.variables.get(&["AWS_ENDPOINT_URL"]).unwrap().to_owned();
    assert_says(client(&url, "b", "", &[]).list(""), "no S3 keys");
    assert!(requests.lock().is_empty());
}

#[test]
fn a_dead_or_silent_server_is_named() {
    let mut held = Vec::new();
    let silent = serve(move |peer| held.push(peer));
    let s3 = S3 { stall: Duration::from_millis(20), ..client(&silent, "b", "", &KEYS) };
    assert_says(s3.get("a", 1), &format!("{silent} does not answer: timed out"));

    // The near end of a connection holds a port on which nobody listens.
    let near = TcpStream::connect(silent.trim_start_matches("http://")).unwrap();
    let dead = format!("http://{}", near.local_addr().unwrap());
    assert_says(client(&dead, "b", "", &KEYS).list(""), "does not answer: Connection refused");
}

#[test]
fn keys_that_were_renewed_in_the_file_are_picked_up() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write =
        |key: &str| std::fs::write(&file, format!("[default]\naws_access_key_id={key}\naws_secret_access_key=s"));
    let (s3, requests) = scripted(&[reply("200 OK", ""), refusal(400, "ExpiredToken"), reply("200 OK", "")]);
    let url = s3.variables.get(&["AWS_ENDPOINT_URL"]).unwrap().to_owned();
    let s3 = client(&url, "b", "", &[("AWS_SHARED_CREDENTIALS_FILE", file.path().to_str().unwrap())]);
    for key in ["old", "new"] {
        write(key).unwrap();
        s3.put("a", b"").unwrap();
    }
    assert!(requests.lock()[2].contains("Credential=new"));
}

#[test]
#[ignore = "needs the openssl command"]
fn https_trusts_the_bundle_and_no_stranger() {
    let dir = tempfile::tempdir().unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=test \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    let made = Command::new("openssl").args(request.split_whitespace()).current_dir(&dir).output();
    assert!(made.expect("openssl is installed").status.success());
    let cert = dir.path().join("cert");
    let key = PrivateKeyDer::from_pem_file(dir.path().join("key")).unwrap();
    #[allow(deprecated, reason = "as in the client")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![CertificateDer::from_pem_file(&cert).unwrap()], key)
        .unwrap();
    let config = Arc::new(config);
    let url = serve(move |peer| {
        let mut tls = rustls::StreamOwned::new(rustls::ServerConnection::new(Arc::clone(&config)).unwrap(), peer);
        if read_request(&mut tls).is_some() {
            tls.write_all(reply("200 OK", "abc").as_bytes()).unwrap();
        }
    })
    .replace("http:", "https:");

    assert_says(client(&url, "b", "", &KEYS).get("a", 9), "TLS failed");
    let trusting = [&KEYS[..], &[("AWS_CA_BUNDLE", cert.to_str().unwrap())]].concat();
    assert_eq!(client(&url, "b", "", &trusting).get("a", 9).unwrap(), b"abc");
}

fn from_script(name: &str) -> String {
    assert!(std::env::var("MENDFS_TEST_BUCKET").is_ok(), "run this under scripts/with-s3");
    std::env::var(name).unwrap()
}

/// A client of the real server, by way of `endpoint`.
fn real(endpoint: &str, prefix: &str) -> S3 {
    let [key, secret] = [KEYS[0].0, KEYS[1].0].map(from_script);
    let prefix = format!("{}/{prefix}", std::process::id());
    client(endpoint, &from_script("MENDFS_TEST_BUCKET"), &prefix, &[(KEYS[0].0, &key), (KEYS[1].0, &secret)])
}

#[test]
#[ignore = "needs an S3 server: run under scripts/with-s3"]
fn a_bucket_keeps_the_contract() {
    contract::check(|number| Arc::new(real(&from_script("AWS_ENDPOINT_URL"), &format!("contract {number}"))));
}

#[test]
#[ignore = "needs an S3 server: run under scripts/with-s3"]
fn a_real_server_refuses_bad_keys_and_a_missing_bucket_in_clear_words() {
    let url = from_script("AWS_ENDPOINT_URL");
    let stranger = client(&url, &from_script("MENDFS_TEST_BUCKET"), "", &KEYS[..2]);
    assert_says(stranger.list(""), "keys were refused");
    assert_says(stranger.put("a", b"x"), "keys were refused");
    let lost = S3 { bucket: "never-made".to_owned(), ..real(&url, "x") };
    assert_says(lost.list(""), "no bucket never-made");
    assert_says(lost.get("a", 1), "no bucket never-made");
}

#[test]
#[ignore = "needs an S3 server: run under scripts/with-s3"]
fn a_proxy_that_stalls_cuts_garbles_and_answers_503_loses_nothing() {
    let server = from_script("AWS_ENDPOINT_URL").replace("http://", "");
    let struck = Arc::new(Mutex::new([0; 4]));
    let counts = Arc::clone(&struck);
    let mut rng = Rng::new(1);
    let mut held = Vec::new();
    let mut in_a_row = 0;
    let url = serve(move |mut peer| {
        let Some((head, mut body)) = read_request(&peer) else {
            return;
        };
        let fault = Some(rng.below(10)).filter(|&fault| fault < 4 && in_a_row < 3 && (fault < 3 || !body.is_empty()));
        in_a_row = fault.map_or(0, |_| in_a_row + 1);
        fault.inspect(|&fault| counts.lock()[fault] += 1);
        if fault == Some(0) {
            return drop(peer.write_all(refusal(503, "SlowDown").as_bytes()));
        } else if fault == Some(3) {
            body[0] ^= 1;
        }
        let mut upstream = TcpStream::connect(&server).unwrap();
        let head = head.replacen("\r\n", "\r\nconnection: close\r\n", 1);
        upstream.write_all(&[head.as_bytes(), &body].concat()).unwrap();
        let mut answer = Vec::new();
        // A server that refuses a body may reset the connection after its reply.
        drop(upstream.read_to_end(&mut answer));
        if matches!(fault, Some(1 | 2)) {
            answer.truncate(rng.below(answer.len()));
        }
        drop(peer.write_all(&answer));
        if fault == Some(2) {
            held.push(peer);
        }
    });
    // The pauses let a busy server catch up, as the proxy serves one request at a time.
    let s3 = S3 { stall: Duration::from_secs(1), first_pause: Duration::from_millis(200), ..real(&url, "proxy") };
    for number in 0..25 {
        let name = format!("{number:02}");
        let bytes = Rng::new(number).bytes(200_000);
        s3.put(&name, &bytes).unwrap();
        assert!(s3.get(&name, bytes.len()).unwrap() == bytes);
        assert!(s3.read_at(&name, 1000, 90_000).unwrap() == bytes[1000..91_000]);
        assert_eq!(s3.list("").unwrap().len() as u64, number + 1);
    }
    assert!(struck.lock().iter().all(|&times| times > 0), "{struck:?}");
}
