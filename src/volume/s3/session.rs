//! One attempt at one request.
//!
//! A signed URL is as good as a key while it lasts, so it never leaves this file.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use rusty_s3::{Bucket, Credentials, Method};
use ureq::http::Request;
use ureq::http::response::Parts;
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig};
use ureq::{Agent, Body};

use super::failure::Failure;
use super::profile::read_small_file;
use super::proxy;
use super::refusal::{diagnose, header, is_error, not_s3};
use super::settings::Settings;
use crate::volume::Variables;
use crate::volume::server::Server;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// Ends a reply that trickles too slowly to finish but too fast to stall.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(900);
const IDLE_CONNECTIONS: usize = 16;
const MAX_ERROR_BYTES: u64 = 64 << 10;
const MAX_DOCUMENT_BYTES: u64 = 16 << 20;

/// A request on an object, or with no key on the bucket.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub method: Method,
    pub key: &'a str,
    pub query: &'a [(&'a str, &'a str)],
    pub header: Option<(&'a str, &'a str)>,
    pub body: Option<&'a [u8]>,
}

impl<'a> Call<'a> {
    pub(super) fn new(method: Method, key: &'a str) -> Self {
        Self { method, key, query: &[], header: None, body: None }
    }

    pub(super) fn on_bucket(query: &'a [(&'a str, &'a str)]) -> Self {
        Self { query, ..Self::new(Method::Get, "") }
    }
}

pub(super) struct Session {
    pub bucket: Bucket,
    pub keys: Credentials,
    pub server: Server,
    /// Whether a reply has shown that the bucket keeps versions.
    pub has_versions: AtomicBool,
    agent: Agent,
}

impl Session {
    pub(super) fn new(settings: Settings, variables: &Variables, name: &str, stall: Duration) -> Result<Self, String> {
        let Settings { keys, server } = settings;
        let bucket = server.locate(name)?;
        let roots = match &server.ca_bundle {
            Some(path) if bucket.base_url().scheme() == "https" => read_roots(variables, Path::new(path))?,
            _ => RootCerts::WebPki,
        };
        #[allow(deprecated, reason = "ring builds without cmake or a system library")]
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(roots)
            .build();
        let agent = Agent::config_builder()
            .tls_config(tls)
            .proxy(proxy::choose(variables, bucket.base_url())?)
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
        Ok(Self { bucket, keys, server, has_versions: AtomicBool::new(false), agent })
    }

    /// The server, as a message may name it.
    pub(super) fn origin(&self) -> String {
        self.bucket.base_url().origin().ascii_serialization()
    }

    /// Signs and sends a request, and returns the reply if its status says success.
    pub(super) fn send(&self, call: Call<'_>) -> Result<(Parts, Body), Failure> {
        let mut query = call.query.to_vec();
        query.sort_unstable();
        let url = rusty_s3::signing::sign(
            &Timestamp::now(),
            call.method,
            self.bucket.object_url(call.key),
            self.keys.key(),
            self.keys.secret(),
            self.keys.token(),
            self.bucket.region(),
            REQUEST_TIMEOUT.as_secs(),
            query.into_iter(),
            call.header.into_iter(),
        );
        let mut request = Request::builder().method(call.method.to_str()).uri(url.as_str());
        if let Some((name, value)) = call.header {
            request = request.header(name, value);
        }
        let unfit = |_| Failure::Lasting("the request's URL is too long".to_owned());
        let reply = match call.body {
            Some(bytes) => self.agent.run(request.body(bytes).map_err(unfit)?)?,
            None => self.agent.run(request.body(()).map_err(unfit)?)?,
        };
        let (head, body) = reply.into_parts();
        if !head.status.is_success() {
            return Err(diagnose(&self.bucket, call.method, &head, &read_body(body, MAX_ERROR_BYTES)?));
        }
        if header(&head, "x-amz-version-id").is_some_and(|id| !matches!(id, "" | "null")) {
            self.has_versions.store(true, Ordering::Relaxed);
        }
        Ok((head, body))
    }

    /// As [`Session::send`], for a reply that is XML or empty.
    pub(super) fn ask(&self, call: Call<'_>) -> Result<Vec<u8>, Failure> {
        let (head, body) = self.send(call)?;
        let body = read_body(body, MAX_DOCUMENT_BYTES)?;
        self.refuse_error(call, &head, &body)?;
        // A portal or a web server says 200 to anything.
        let start = body.trim_ascii_start().iter().take(16).map(u8::to_ascii_lowercase).collect::<Vec<u8>>();
        if start.starts_with(b"<!doctype html") || start.starts_with(b"<html") {
            return Err(Failure::Lasting(not_s3(head.status.as_u16())));
        }
        Ok(body)
    }

    /// A server that fails after it has sent the status can say so only in the body.
    pub(super) fn refuse_error(&self, call: Call<'_>, head: &Parts, body: &[u8]) -> Result<(), Failure> {
        if is_error(body) { Err(diagnose(&self.bucket, call.method, head, body)) } else { Ok(()) }
    }
}

/// The body, or its first `limit` bytes.
pub(super) fn read_body(body: Body, limit: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    // Asking for a byte more meets the body's end, which frees the connection for another request.
    body.into_reader().take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
    bytes.truncate(limit as usize);
    Ok(bytes)
}

fn read_roots(variables: &Variables, path: &Path) -> Result<RootCerts, String> {
    let pem = read_small_file(variables, path)
        .map_err(|cause| format!("cannot read AWS_CA_BUNDLE, {}: {cause}", path.display()))?;
    let roots: Vec<Certificate<'static>> = ureq::tls::parse_pem(&pem)
        .map_while(Result::ok)
        .filter_map(|item| match item {
            PemItem::Certificate(root) => Some(root),
            _ => None,
        })
        .collect();
    if roots.is_empty() {
        return Err(format!("AWS_CA_BUNDLE, {}, holds no PEM certificate", path.display()));
    }
    Ok(RootCerts::new_with_certs(&roots))
}
