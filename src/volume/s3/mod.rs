//! A bucket, or a prefix in one, as a volume.
//!
//! Every call ends: requests time out, and passing failures are retried a bounded number of times.
//! A reply that is not all of what was asked for is a failure, never a result.

mod failure;
mod ini;
mod listing;
mod profile;
mod proxy;
mod refusal;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod versions;
mod xml;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use parking_lot::Mutex;
use rusty_s3::Method;
use ureq::Body;
use ureq::http::StatusCode;
use ureq::http::response::Parts;

use self::failure::Failure;
#[cfg(any(test, feature = "fuzz"))]
pub use self::ini::parse as parse_ini;
pub use self::listing::Page;
use self::listing::{Cursor, Paging};
use self::refusal::header;
use self::session::{Call, Session, read_body};
pub use self::settings::Memory;
use self::settings::Settings;
use super::Variables;
use super::error::VolumeError;
use super::object::{Object, Site, Volume, check_name};

const ATTEMPTS: u32 = 8;
const ATTEMPTS_WHEN_DEAD: u32 = 3;
/// No attempt starts later than this after the first.
const RETRY_WINDOW: Duration = Duration::from_secs(60);
/// At least this much of a reply is read in any case, to see whether it is an error.
const ERROR_BYTES: u64 = 4096;

// ureq logs whole signed URLs at the trace level, so that level must be compiled out.
const _: () = assert!((log::STATIC_MAX_LEVEL as usize) < log::LevelFilter::Trace as usize);

pub(super) struct S3 {
    bucket: String,
    /// Empty, or ends in a slash.
    prefix: String,
    variables: Variables,
    memory: Memory,
    /// How long a connection may be silent.
    stall: Duration,
    /// Doubles with each retry.
    first_pause: Duration,
    session: Mutex<Option<Arc<Session>>>,
    /// Whether the server has only the first version of the call that lists.
    lists_by_marker: AtomicBool,
}

impl S3 {
    pub(super) fn new(bucket: &str, prefix: &str, variables: Variables, memory: Memory) -> Self {
        Self {
            bucket: bucket.to_owned(),
            prefix: if prefix.is_empty() { String::new() } else { format!("{prefix}/") },
            variables,
            memory,
            stall: Duration::from_secs(20),
            first_pause: Duration::from_millis(100),
            session: Mutex::default(),
            lists_by_marker: AtomicBool::new(false),
        }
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
        let slot = &mut *self.session.lock();
        if let Some(session) = slot {
            return Ok(Arc::clone(session));
        }
        let session = Settings::find(&self.variables, &self.memory)
            .and_then(|settings| Session::new(settings, &self.variables, &self.bucket, self.stall))
            .map_err(|reason| self.refused(reason))?;
        Ok(Arc::clone(slot.insert(Arc::new(session))))
    }

    fn retry<T>(&self, mut attempt: impl FnMut(&Session) -> Result<T, Failure>) -> Result<T, VolumeError> {
        let started = Instant::now();
        let mut tries = 0;
        loop {
            let session = self.session()?;
            tries += 1;
            let (reason, allowed) = match attempt(&session) {
                Ok(value) => return Ok(value),
                Err(Failure::NoSuchKey | Failure::Unexplained404) => return Err(self.refused(refusal::not_s3(404))),
                Err(Failure::PastEnd) => return Err(self.refused(refusal::not_s3(416))),
                Err(Failure::Full(reason)) => return Err(VolumeError::Full { volume: self.address(), reason }),
                Err(Failure::Lasting(reason) | Failure::Unsupported(reason)) => return Err(self.refused(reason)),
                Err(Failure::Denied(reason)) => {
                    // Dropping the session makes the next try read the credentials file again, which may hold newer
                    // keys by now.
                    *self.session.lock() = None;
                    if tries > 1 || self.session()?.keys == session.keys {
                        return Err(self.refused(reason));
                    }
                    continue;
                }
                Err(Failure::Dead(reason)) => (reason, ATTEMPTS_WHEN_DEAD),
                Err(Failure::Passing(reason)) => (reason, ATTEMPTS),
            };
            let volume = format!("{} at {}", self.address(), session.origin());
            if tries >= allowed || started.elapsed() > RETRY_WINDOW {
                return Err(VolumeError::Unreachable { volume, reason });
            }
            log::debug!("{volume}: {reason}; trying again");
            // The clock's low digits keep callers that failed together from returning together.
            let jitter = 0.5 + f64::from(started.elapsed().subsec_nanos() % 1000) / 2000.0;
            std::thread::sleep((self.first_pause * (1 << (tries - 1))).mul_f64(jitter));
        }
    }

    /// As [`S3::retry`], with `None` if the object is not there.
    fn if_there<T>(
        &self,
        name: &str,
        attempt: impl Fn(&Session) -> Result<T, Failure>,
    ) -> Result<Option<T>, VolumeError> {
        let mut is_in_doubt = false;
        let found = self.retry(|session| match attempt(session) {
            Err(missing @ (Failure::NoSuchKey | Failure::Unexplained404)) => {
                is_in_doubt = matches!(missing, Failure::Unexplained404);
                Ok(None)
            }
            outcome => outcome.map(Some),
        })?;
        if is_in_doubt && self.list(name)?.iter().any(|object| object.name == name) {
            return Err(self.refused(format!("the server lists {name}, but says 404 when it is asked for it")));
        }
        Ok(found)
    }

    fn page(&self, prefix: &str, cursor: &Cursor) -> Result<Page, VolumeError> {
        self.retry(|session| {
            let ask = |cursor: &Cursor| session.ask(Call::on_bucket(&cursor.query(prefix)));
            let by_marker =
                || ask(&Cursor::Marker(String::new())).inspect(|_| self.lists_by_marker.store(true, Ordering::Relaxed));
            let reply = match cursor {
                Cursor::Start if self.lists_by_marker.load(Ordering::Relaxed) => by_marker(),
                Cursor::Start => ask(cursor).or_else(|failure| match failure {
                    Failure::Unsupported(_) => by_marker(),
                    other => Err(other),
                }),
                _ => ask(cursor),
            };
            Page::parse(&reply?, prefix)
                .ok_or_else(|| Failure::Passing("the reply is not a whole S3 listing".to_owned()))
        })
    }
}

impl Volume for S3 {
    fn site(&self) -> Site {
        self.session().map_or(Site::Unknown, |session| Site::Bucket(session.server.clone()))
    }

    fn keeps_deleted(&self) -> bool {
        self.session().is_ok_and(|session| versions::are_kept(&session, &self.prefix))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<(), VolumeError> {
        let key = self.key(name)?;
        let digest = BASE64_STANDARD.encode(Md5::digest(bytes));
        let call = Call { header: Some(("content-md5", &digest)), body: Some(bytes), ..Call::new(Method::Put, &key) };
        self.retry(|session| session.ask(call).map(drop))
    }

    fn read_at(&self, name: &str, offset: u64, len: usize) -> Result<Vec<u8>, VolumeError> {
        let key = self.key(name)?;
        // HTTP has no empty range, and servers count in signed numbers.
        let offset = offset.min(1 << 61);
        let asked = (len as u64).clamp(1, 1 << 61);
        let range = format!("bytes={offset}-{}", offset + asked - 1);
        let call = Call { header: Some(("range", &range)), ..Call::new(Method::Get, &key) };
        let found = self.if_there(name, |session| match read_range(session, call, offset, asked) {
            Err(Failure::PastEnd) => Ok(Vec::new()),
            read => read,
        })?;
        let mut bytes = found.ok_or_else(|| VolumeError::NotFound(name.to_owned()))?;
        bytes.truncate(len);
        Ok(bytes)
    }

    fn list(&self, prefix: &str) -> Result<Vec<Object>, VolumeError> {
        let full = format!("{}{prefix}", self.prefix);
        let mut found = Vec::new();
        let mut paging = Paging::default();
        let mut next = Some(Cursor::Start);
        while let Some(cursor) = next {
            if matches!(cursor, Cursor::Token(_)) && !prefix.is_empty() && !prefix.ends_with('/') {
                // SeaweedFS 4.18 drops keys from the later pages if a prefix without a final slash names a folder.
                let folder = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
                found = self.list(folder)?;
                found.retain(|object| object.name.starts_with(prefix));
                return Ok(found);
            }
            let page = self.page(&full, &cursor)?;
            next = paging.after(&page).map_err(|why| self.refused(why.to_owned()))?;
            // A key that ends in a slash is some tool's mark for a folder.
            let ours = page.objects.into_iter().filter(|(key, _)| key.starts_with(&full) && !key.ends_with('/'));
            found.extend(ours.map(|(key, size)| Object { name: key[self.prefix.len()..].to_owned(), size }));
        }
        found.sort_unstable();
        found.dedup_by(|later, earlier| later.name == earlier.name);
        Ok(found)
    }

    fn delete(&self, name: &str) -> Result<(), VolumeError> {
        let key = self.key(name)?;
        self.if_there(name, |session| session.ask(Call::new(Method::Delete, &key))).map(drop)
    }
}

/// The `asked` bytes at `offset`, from a reply with that range or, if it was ignored, with everything.
fn read_range(session: &Session, call: Call<'_>, offset: u64, asked: u64) -> Result<Vec<u8>, Failure> {
    let short = || Failure::Passing("the reply is not the whole range".to_owned());
    let (head, body) = session.send(call)?;
    let (start, size) = extent(&head, &body).filter(|&(start, _)| start <= offset).ok_or_else(short)?;
    let due = size.min(offset + asked).saturating_sub(start);
    let mut bytes = read_body(body, due.max(ERROR_BYTES))?;
    if head.status != StatusCode::PARTIAL_CONTENT {
        session.refuse_error(call, &head, &bytes)?;
    }
    if (bytes.len() as u64) < due {
        return Err(short());
    }
    bytes.truncate(due as usize);
    bytes.drain(..due.min(offset - start) as usize);
    Ok(bytes)
}

/// Where in the object a reply starts, and the object's size.
fn extent(head: &Parts, body: &Body) -> Option<(u64, u64)> {
    if head.status != StatusCode::PARTIAL_CONTENT {
        return Some((0, body.content_length()?));
    }
    let (range, size) = header(head, "content-range")?.strip_prefix("bytes ")?.split_once('/')?;
    Some((range.split_once('-')?.0.parse().ok()?, size.parse().ok()?))
}
