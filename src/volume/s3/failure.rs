//! How one attempt at a request can fail, sorted by what is worth trying next.

use std::io::{self, ErrorKind};

#[derive(Debug)]
pub(super) enum Failure {
    NoSuchKey,
    /// A 404 that does not say what is missing: the key, the bucket, or any S3 server at that address.
    Unexplained404,
    /// The range starts after the object's end.
    PastEnd,
    /// No connection to the server can be made.
    Dead(String),
    /// Another try may succeed.
    Passing(String),
    /// Newer keys may succeed.
    Denied(String),
    Full(String),
    /// The server does not know this form of the request.
    Unsupported(String),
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
            // The text of the remaining errors can quote the signed URL, so it is dropped.
            _ => Self::Passing("the reply is not valid HTTP".to_owned()),
        }
    }
}
