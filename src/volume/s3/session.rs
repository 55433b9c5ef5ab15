//! One attempt at one request, and what its failure means.
//!
//! A signed URL is as good as a key while it lasts, so neither it nor any text of the server's,
//! which may echo it, leaves this file.

use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use ureq::http::{Request, Response, request};
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy};

use super::settings::{Settings, is_word, read_small_file};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// Ends a reply that trickles too slowly to finish but too fast to stall.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(900);
const IDLE_CONNECTIONS: usize = 16;
const MAX_ERROR_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub(super) enum Failure {
    NoSuchKey,
    /// The range starts after the object's end.
    PastEnd,
    /// Nothing listens there.
    Dead(String),
    /// Another try may succeed.
    Passing(String),
    /// Newer keys may succeed.
    Denied(String),
    Lasting(String),
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        if let Some(tls) = cause.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
            return Self::Lasting(format!(
                "TLS failed: {tls}; check the endpoint, or name its authority's certificate in AWS_CA_BUNDLE"
            ));
        }
        match ureq::Error::from(cause) {
            ureq::Error::Io(cause) => match cause.kind() {
                ErrorKind::ConnectionReset
                | ErrorKind::ConnectionAborted
                | ErrorKind::BrokenPipe
                | ErrorKind::UnexpectedEof
                | ErrorKind::Interrupted => Self::Passing("the connection was cut short".to_owned()),
                _ => Self::Dead(cause.to_string()),
            },
            other => other.into(),
        }
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Io(cause) => cause.into(),
            ureq::Error::Rustls(tls) => io::Error::other(tls).into(),
            ureq::Error::Timeout(ureq::Timeout::Connect | ureq::Timeout::Resolve) | ureq::Error::ConnectionFailed => {
                Self::Dead("cannot connect".to_owned())
            }
            ureq::Error::HostNotFound => Self::Dead("no such host".to_owned()),
            ureq::Error::ConnectProxyFailed(_) => Self::Dead("the proxy refused".to_owned()),
            ureq::Error::Timeout(_) => Self::Passing("timed out".to_owned()),
            // The other errors can quote the URL.
            _ => Self::Passing("the reply is not valid HTTP".to_owned()),
        }
    }
}

pub(super) struct Session {
    pub bucket: Bucket,
    pub keys: Credentials,
    agent: Agent,
}

impl Session {
    pub(super) fn new(settings: Settings, name: &str, stall: Duration) -> Result<Self, String> {
        let bucket: Bucket = locate(&settings, name)
            .ok_or("the endpoint is not a URL like https://HOST:PORT; check AWS_ENDPOINT_URL")?;
        let roots: RootCerts = match &settings.ca_bundle {
            Some(path) if bucket.base_url().scheme() == "https" => read_roots(path)?,
            _ => RootCerts::WebPki,
        };
        #[allow(deprecated, reason = "ring builds without cmake or a system library")]
        let tls: TlsConfig = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(roots)
            .build();
        let is_local: bool = matches!(bucket.base_url().host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        let agent: Agent = Agent::config_builder()
            .tls_config(tls)
            .proxy(Proxy::try_from_env().filter(|_| !is_local))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .timeout_resolve(Some(CONNECT_TIMEOUT))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(Some(stall))
            .timeout_per_write(Some(stall))
            .timeout_global(Some(REQUEST_TIMEOUT))
            .user_agent(concat!("mendfs/", env!("CARGO_PKG_VERSION")))
            .build()
            .new_agent();
        Ok(Self { bucket, keys: settings.keys, agent })
    }

    /// The server, as a message may name it.
    pub(super) fn server(&self) -> String {
        self.bucket.base_url().origin().ascii_serialization()
    }

    /// Signs and sends a request, and returns the reply if it says success.
    pub(super) fn send<'a, A: S3Action<'a>>(
        &self,
        mut action: A,
        headers: &[(&'a str, &'a str)],
        body: Option<&[u8]>,
    ) -> Result<Response<Body>, Failure> {
        let mut request: request::Builder = Request::builder().method(A::METHOD.to_str());
        for &(name, value) in headers {
            action.headers_mut().insert(name, value);
            request = request.header(name, value);
        }
        request = request.uri(action.sign(REQUEST_TIMEOUT).as_str());
        let unfit = |_| Failure::Lasting("the request's URL is too long".to_owned());
        let reply: Response<Body> = match body {
            Some(bytes) => self.agent.run(request.body(bytes).map_err(unfit)?)?,
            None => self.agent.run(request.body(()).map_err(unfit)?)?,
        };
        if reply.status().is_success() { Ok(reply) } else { Err(self.diagnose(reply)?) }
    }

    fn diagnose(&self, reply: Response<Body>) -> Result<Failure, io::Error> {
        let status: u16 = reply.status().as_u16();
        let region: Option<String> = header(&reply, "x-amz-bucket-region").map(str::to_owned);
        let body: Vec<u8> = read_body(reply, MAX_ERROR_BYTES)?;
        let text: &str = &String::from_utf8_lossy(&body);
        let code: &str = element(text, "Code").unwrap_or_default();
        let region: Option<&str> = region
            .as_deref()
            .or_else(|| element(text, "Region"))
            .filter(|region: &&str| is_word(region) && *region != self.bucket.region());
        let said: String = format!("{status} {code}").trim_end().to_owned();
        Ok(match (status, code, region) {
            (404, "NoSuchKey", _) => Failure::NoSuchKey,
            (404, "NoSuchBucket", _) => {
                Failure::Lasting(format!("there is no bucket {}; create it first", self.bucket.name()))
            }
            (416, ..) => Failure::PastEnd,
            (301 | 307 | 400, _, Some(region)) => {
                Failure::Lasting(format!("the bucket is in another region; set AWS_REGION={region}"))
            }
            (_, "RequestTimeTooSkewed", _) => {
                Failure::Lasting("this machine's clock is too far from the server's; set it".to_owned())
            }
            (401 | 403, ..) | (_, "ExpiredToken" | "InvalidToken", _) => Failure::Denied(format!(
                "the keys were refused ({said}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY \
                 or the credentials file, and that they may use this bucket"
            )),
            (408 | 409 | 429 | 500 | 502..=504, ..) | (_, "RequestTimeout" | "BadDigest" | "IncompleteBody", _) => {
                Failure::Passing(format!("the server said {said}"))
            }
            (_, "", _) => {
                Failure::Lasting(format!("the server said {said}; check that AWS_ENDPOINT_URL names an S3 server"))
            }
            _ => Failure::Lasting(format!("the server said {said}")),
        })
    }
}

pub(super) fn header<'a>(reply: &'a Response<Body>, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}

/// The body, or its first `limit` bytes.
pub(super) fn read_body(reply: Response<Body>, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes: Vec<u8> = Vec::new();
    // Asking for a byte more meets the body's end, which frees the connection for another request.
    reply.into_body().into_reader().take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    bytes.truncate(limit as usize);
    Ok(bytes)
}

/// The text of an XML element, if it is a plain word.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let text: &str = xml.split_once(&format!("<{name}>"))?.1.split_once('<')?.0;
    is_word(text).then_some(text)
}

fn locate(settings: &Settings, name: &str) -> Option<Bucket> {
    let region: &str = &settings.region;
    let domain: &str = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
    let aws: String = format!("https://s3.{region}.{domain}");
    // AWS's certificate covers a bucket in the host name only if that is one DNS label.
    let is_label: bool = name.chars().all(|c: char| matches!(c, 'a'..='z' | '0'..='9' | '-'));
    let style: UrlStyle = if settings.endpoint.is_none() && is_label { UrlStyle::VirtualHost } else { UrlStyle::Path };
    let endpoint: &str = settings.endpoint.as_deref().unwrap_or(&aws);
    Bucket::new(endpoint.parse().ok()?, style, name.to_owned(), region.to_owned()).ok()
}

fn read_roots(path: &Path) -> Result<RootCerts, String> {
    let pem: Vec<u8> =
        read_small_file(path).map_err(|cause| format!("cannot read AWS_CA_BUNDLE, {}: {cause}", path.display()))?;
    let roots: Vec<Certificate<'static>> = ureq::tls::parse_pem(&pem)
        .map_while(Result::ok)
        .filter_map(|item: PemItem<'static>| match item {
            PemItem::Certificate(root) => Some(root),
            _ => None,
        })
        .collect();
    if roots.is_empty() {
        return Err(format!("AWS_CA_BUNDLE, {}, holds no PEM certificate", path.display()));
    }
    Ok(RootCerts::new_with_certs(&roots))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_endpoint_the_url_is_that_of_aws() {
        let url = |name: &str, endpoint: Option<&str>| {
            let settings = Settings {
                keys: Credentials::new("k", "s"),
                region: "eu-west-1".to_owned(),
                endpoint: endpoint.map(str::to_owned),
                ca_bundle: None,
            };
            locate(&settings, name).map(|bucket| bucket.base_url().to_string())
        };
        assert_eq!(url("b", None).unwrap(), "https://b.s3.eu-west-1.amazonaws.com/");
        assert_eq!(url("b.c", None).unwrap(), "https://s3.eu-west-1.amazonaws.com/b.c/");
        assert_eq!(url("b", Some("http://u:p@localhost:9")).unwrap(), "http://localhost:9/b/");
        assert_eq!(url("b", Some("localhost:9")), None);
    }
}
