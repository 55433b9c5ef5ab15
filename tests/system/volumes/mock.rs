//! An S3 server on loopback that keeps its objects in memory, and answers as a test tells it to.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use percent_encoding::percent_decode_str;

use crate::rig::Rig;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub host: String,
    /// Starts with the bucket, even if the host named it.
    pub path: String,
    pub query: BTreeMap<String, String>,
    range: Option<(usize, usize)>,
}

impl Request {
    /// The id of the keys, and the region.
    pub fn signer(&self) -> String {
        let parts: Vec<&str> = self.query["X-Amz-Credential"].split('/').collect();
        format!("{} {}", parts[0], parts[2])
    }
}

pub struct Reply {
    pub status: u16,
    /// Each ends in CRLF.
    pub headers: String,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into() }
    }

    pub fn error(status: u16, code: &str, message: &str) -> Self {
        Self::new(status, format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>"))
    }
}

/// Keys and sizes.
pub type Listing = Vec<(String, usize)>;
type Rule = Box<dyn Fn(&Request, &Listing) -> Option<Reply> + Send>;

#[derive(Default)]
struct State {
    objects: BTreeMap<String, Vec<u8>>,
    requests: Vec<Request>,
    rule: Option<Rule>,
}

#[derive(Clone)]
pub struct Mock {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let server = mock.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|peer| drop(server.serve(peer))));
        mock
    }

    /// A rig with none of the caller's S3 settings, and with a home of its own. This server is its
    /// proxy, so no request can leave the machine.
    pub fn bare_rig(&self) -> Rig {
        let mut rig = Rig::new();
        let inherited = std::env::vars().map(|(name, _)| name).filter(|name| name.starts_with("AWS_"));
        rig.env.extend(inherited.map(|name| (&*name.leak(), String::new())));
        let proxies = ["all_proxy", "ALL_PROXY", "https_proxy", "HTTPS_PROXY", "http_proxy", "HTTP_PROXY"];
        rig.env.extend(proxies.map(|name| (name, self.url.clone())));
        rig.env.extend([("no_proxy", String::new()), ("NO_PROXY", String::new())]);
        rig.env.push(("HOME", rig.dir.display().to_string()));
        rig
    }

    /// As [`Mock::bare_rig`], with keys and this server in its variables.
    pub fn rig(&self) -> Rig {
        let mut rig = self.bare_rig();
        rig.env.extend([("AWS_ACCESS_KEY_ID", "key".to_owned()), ("AWS_SECRET_ACCESS_KEY", "hush".to_owned())]);
        rig.env.push(("AWS_ENDPOINT_URL", self.url.clone()));
        rig
    }

    /// From now on `rule` answers where it wants to. It is also given the objects under the request's prefix.
    pub fn set(&self, rule: impl Fn(&Request, &Listing) -> Option<Reply> + Send + 'static) {
        self.state.lock().unwrap().rule = Some(Box::new(rule));
    }

    pub fn take_requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.lock().unwrap().requests)
    }

    pub fn objects(&self) -> BTreeMap<String, Vec<u8>> {
        self.state.lock().unwrap().objects.clone()
    }

    pub fn move_objects_to(&self, other: &Self) {
        other.state.lock().unwrap().objects.append(&mut self.state.lock().unwrap().objects);
    }

    fn serve(&self, mut peer: TcpStream) -> std::io::Result<()> {
        let (mut reader, mut head) = (BufReader::new(peer.try_clone()?), String::new());
        while reader.read_line(&mut head)? > 2 {}
        let [method, target, ..] = head.split(' ').collect::<Vec<_>>()[..] else { return Ok(()) };
        if method == "CONNECT" {
            let is_plain = target.ends_with(":80");
            peer.write_all(if is_plain { b"HTTP/1.1 200 OK\r\n\r\n" } else { b"HTTP/1.1 403 No\r\n\r\n" })?;
            return if is_plain { self.serve(peer) } else { Ok(()) };
        }
        let header = |name: &str| head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        let mut body = vec![0; header("content-length").map_or(0, |len| len.parse().unwrap())];
        reader.read_exact(&mut body)?;
        let (path, query) = target.split_once('?').unwrap();
        let host = header("host").unwrap().to_owned();
        let path = percent_decode_str(&path[1..]).decode_utf8().unwrap();
        let range = header("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        let request = Request {
            method: method.to_owned(),
            path: if host.starts_with("b.") { format!("b/{path}") } else { path.into_owned() },
            host,
            query: url::form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
            range: range.map(|(first, last)| (first.parse().unwrap(), last.parse().unwrap())),
        };
        let Reply { status, headers, body } = self.state.lock().unwrap().answer(request, body);
        let head = format!("HTTP/1.1 {status} X\r\n{headers}connection: close\r\ncontent-length: {}", body.len());
        peer.write_all(&[head.as_bytes(), b"\r\n\r\n", &body].concat())
    }
}

impl State {
    fn answer(&mut self, request: Request, body: Vec<u8>) -> Reply {
        self.requests.push(request.clone());
        let Request { method, path, query, range, .. } = &request;
        let in_bucket = self.objects.iter().filter_map(|(key, bytes)| Some((key.strip_prefix(path)?, bytes.len())));
        let wanted = in_bucket.filter(|(key, _)| query.get("prefix").is_some_and(|prefix| key.starts_with(prefix)));
        let listing: Listing = wanted.map(|(key, size)| (key.to_owned(), size)).collect();
        if let Some(reply) = self.rule.as_ref().and_then(|rule| rule(&request, &listing)) {
            return reply;
        }
        match (method.as_str(), self.objects.get(path), *range) {
            ("PUT", ..) => {
                self.objects.insert(path.clone(), body);
                Reply::new(200, "")
            }
            ("DELETE", ..) => {
                self.objects.remove(path);
                Reply::new(204, "")
            }
            _ if query.contains_key("prefix") => Reply::new(200, page(&listing, "<IsTruncated>false</IsTruncated>")),
            (_, _, None) => Reply::error(403, "AccessDenied", ""),
            (_, None, _) => Reply::error(404, "NoSuchKey", ""),
            (_, Some(bytes), Some((first, _))) if first >= bytes.len() => Reply::error(416, "InvalidRange", ""),
            (_, Some(bytes), Some((first, last))) => {
                let last = last.min(bytes.len() - 1);
                let headers = format!("content-range: bytes {first}-{last}/{}\r\n", bytes.len());
                Reply { headers, ..Reply::new(206, &bytes[first..=last]) }
            }
        }
    }
}

/// A listing in no namespace, with `more` among its elements.
pub fn page(objects: &[(String, usize)], more: &str) -> String {
    let entry = |(key, size): &(String, usize)| {
        format!("<Contents><Key>{}</Key><Size>{size}</Size></Contents>", key.replace('&', "&amp;"))
    };
    format!("<ListBucketResult>{more}{}</ListBucketResult>", String::from_iter(objects.iter().map(entry)))
}
