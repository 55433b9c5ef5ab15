//! A bucket, or a prefix in one, as a volume.
//!
//! Every call ends: requests time out, and passing failures are retried a bounded number of times.
//! A reply that is not all of what was asked for is a failure, never a result.

mod session;
mod settings;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use rusty_s3::actions::{ListObjectsV2, ListObjectsV2Response};
use ureq::Body;
use ureq::http::{Response, StatusCode};

use self::session::{Failure, Session, header, read_body};
#[cfg(any(test, feature = "fuzz"))]
pub use self::settings::parse_profile;
use self::settings::{Environment, Settings};
use super::error::VolumeError;
use super::object::{Object, Volume, check_name};

const ATTEMPTS: u32 = 8;
const ATTEMPTS_WHEN_DEAD: u32 = 3;
/// No attempt starts later than this after the first.
const RETRY_WINDOW: Duration = Duration::from_secs(60);
const MAX_PAGE_BYTES: u64 = 16 << 20;
const MAX_PAGES: usize = 20_000;

// ureq logs whole URLs at the trace level.
const _: () = assert!((log::STATIC_MAX_LEVEL as usize) < log::LevelFilter::Trace as usize);

pub(super) struct S3 {
    bucket: String,
    /// Empty, or ends in a slash.
    prefix: String,
    environment: Box<Environment>,
    /// How long a connection may be silent.
    stall: Duration,
    /// Doubles with each retry.
    first_pause: Duration,
    session: Mutex<Option<Arc<Session>>>,
}

impl S3 {
    pub(super) fn new(bucket: &str, prefix: &str) -> Self {
        Self {
            bucket: bucket.to_owned(),
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}/") },
            environment: Box::new(|name: &str| std::env::var(name).ok()),
            stall: Duration::from_secs(20),
            first_pause: Duration::from_millis(100),
            session: Mutex::default(),
        }
    }

    pub(super) fn with_environment(self, environment: Box<Environment>) -> Self {
        Self { environment, ..self }
    }

    fn key(&self, name: &str) -> Result<String, VolumeError> {
        check_name(name)?;
        Ok(format!("{}{name}", self.prefix))
    }

    fn address(&self) -> String {
        format!("s3://{}/{}", self.bucket, self.prefix).trim_end_matches('/').to_owned()
    }

    fn refused(&self, reason: String) -> VolumeError {
        VolumeError::Refused { volume: self.address(), reason }
    }

    fn session(&self) -> Result<Arc<Session>, VolumeError> {
        let slot: &mut Option<Arc<Session>> = &mut self.session.lock();
        if let Some(session) = slot {
            return Ok(Arc::clone(session));
        }
        let session: Session = Settings::find(&*self.environment)
            .and_then(|settings: Settings| Session::new(settings, &self.bucket, self.stall))
            .map_err(|reason: String| self.refused(reason))?;
        Ok(Arc::clone(slot.insert(Arc::new(session))))
    }

    fn retry<T>(&self, name: &str, mut attempt: impl FnMut(&Session) -> Result<T, Failure>) -> Result<T, VolumeError> {
        let started: Instant = Instant::now();
        let mut tries: u32 = 0;
        loop {
            let session: Arc<Session> = self.session()?;
            tries += 1;
            let (reason, allowed): (String, u32) = match attempt(&session) {
                Ok(value) => return Ok(value),
                Err(Failure::NoSuchKey) => return Err(VolumeError::NotFound(name.to_owned())),
                Err(Failure::PastEnd) => return Err(self.refused("the server said 416".to_owned())),
                Err(Failure::Lasting(reason)) => return Err(self.refused(reason)),
                Err(Failure::Denied(reason)) => {
                    // The credentials file may hold newer keys by now.
                    *self.session.lock() = None;
                    if tries > 1 || self.session()?.keys == session.keys {
                        return Err(self.refused(reason));
                    }
                    continue;
                }
                Err(Failure::Dead(reason)) => (reason, ATTEMPTS_WHEN_DEAD),
                Err(Failure::Passing(reason)) => (reason, ATTEMPTS),
            };
            let volume: String = format!("{} at {}", self.address(), session.server());
            if tries >= allowed || started.elapsed() > RETRY_WINDOW {
                return Err(VolumeError::Unreachable { volume, reason });
            }
            log::debug!("{volume}: {reason}; trying again");
            // The clock's low digits keep callers that failed together from returning together.
            let jitter: f64 = 0.5 + f64::from(started.elapsed().subsec_nanos() % 1000) / 2000.0;
            std::thread::sleep((self.first_pause * (1 << (tries - 1))).mul_f64(jitter));
        }
    }
}

impl Volume for S3 {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        let key: String = self.key(name)?;
        let digest: String = BASE64_STANDARD.encode(Md5::digest(bytes));
        self.retry(name, |session: &Session| {
            let action = session.bucket.put_object(Some(&session.keys), &key);
            read_body(session.send(action, &[("content-md5", &digest)], Some(bytes))?, MAX_PAGE_BYTES)?;
            Ok(())
        })
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        let key: String = self.key(name)?;
        // HTTP has no empty range, and servers count in signed numbers.
        let offset: u64 = offset.min(1 << 61);
        let asked: u64 = (len as u64).clamp(1, 1 << 61);
        let range: String = format!("bytes={offset}-{}", offset + asked - 1);
        let mut bytes: Vec<u8> = self.retry(name, |session: &Session| {
            let action = session.bucket.get_object(Some(&session.keys), &key);
            match session.send(action, &[("range", &range)], None) {
                Err(Failure::PastEnd) => Ok(Vec::new()),
                reply => read_range(reply?, offset, asked),
            }
        })?;
        bytes.truncate(len);
        Ok(bytes)
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        let full: String = format!("{}{prefix}", self.prefix);
        let mut found: Vec<Object> = Vec::new();
        let mut token: Option<String> = None;
        for _ in 0..MAX_PAGES {
            let page: ListObjectsV2Response = self.retry(prefix, |session: &Session| {
                let mut action: ListObjectsV2<'_> = session.bucket.list_objects_v2(Some(&session.keys));
                action.with_prefix(full.as_str());
                if let Some(token) = &token {
                    action.with_continuation_token(token.as_str());
                }
                let xml: Vec<u8> = read_body(session.send(action, &[], None)?, MAX_PAGE_BYTES)?;
                ListObjectsV2::parse_response(&String::from_utf8_lossy(&xml))
                    .map_err(|_| Failure::Passing("the reply is not a whole S3 listing".to_owned()))
            })?;
            // A key that ends in a slash is some tool's mark for a folder.
            for entry in page.contents.into_iter().filter(|entry| !entry.key.ends_with('/')) {
                if entry.key.starts_with(&full) {
                    let name: String = entry.key[self.prefix.len()..].to_owned();
                    found.push(Object { name, size: entry.size.unwrap_or(0) });
                }
            }
            if page.next_continuation_token.is_none() {
                found.sort_unstable();
                found.dedup_by(|later, earlier| later.name == earlier.name);
                return Ok(found);
            }
            if !prefix.is_empty() && !prefix.ends_with('/') {
                // SeaweedFS 4.18 drops keys from the later pages if such a prefix names a folder.
                let folder: &str = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
                found = self.list(folder)?;
                found.retain(|object: &Object| object.name.starts_with(prefix));
                return Ok(found);
            }
            if page.next_continuation_token == token {
                break;
            }
            token = page.next_continuation_token;
        }
        Err(self.refused("the server's listing does not end".to_owned()))
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        let key: String = self.key(name)?;
        self.retry(name, |session: &Session| {
            match session.send(session.bucket.delete_object(Some(&session.keys), &key), &[], None) {
                Err(Failure::NoSuchKey) => Ok(()),
                reply => reply.map(drop),
            }
        })
    }
}

/// The `asked` bytes at `offset`, from a reply with that range or, if it was ignored, with everything.
fn read_range(reply: Response<Body>, offset: u64, asked: u64) -> Result<Vec<u8>, Failure> {
    let short = || Failure::Passing("the reply is not the whole range".to_owned());
    let (start, size): (u64, u64) = extent(&reply).filter(|&(start, _)| start <= offset).ok_or_else(short)?;
    let due: u64 = size.min(offset + asked).saturating_sub(start);
    let mut bytes: Vec<u8> = read_body(reply, due)?;
    if (bytes.len() as u64) < due {
        return Err(short());
    }
    bytes.drain(..due.min(offset - start) as usize);
    Ok(bytes)
}

/// Where in the object a reply starts, and the object's size.
fn extent(reply: &Response<Body>) -> Option<(u64, u64)> {
    if reply.status() != StatusCode::PARTIAL_CONTENT {
        return Some((0, reply.body().content_length()?));
    }
    let (range, size): (&str, &str) = header(reply, "content-range")?.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}
