//! What a server means when it says no.
//!
//! Servers answer 403 for a wrong clock, an archived object, a quota and a lock as well as for bad
//! keys. Their text may echo a signed URL, so it is searched and never quoted.

use jiff::fmt::rfc2822::DateTimeParser;
use jiff::{SignedDuration, Timestamp};
use rusty_s3::{Bucket, Method};
use ureq::http::response::Parts;

use super::failure::Failure;
use super::settings::is_word;
use super::xml::Element;

/// Servers allow 15 minutes, of which the request itself may take some.
const FATAL_SKEW: SignedDuration = SignedDuration::from_mins(14);
const HARMLESS_SKEW: SignedDuration = SignedDuration::from_mins(1);

const LATE_OR_EARLY: [&str; 5] =
    ["request has expired", "requestexpired", "signature expired", "not valid yet", "not yet valid"];
const ARCHIVED: [&str; 3] = ["invalidobjectstate", "objectnotinactivetier", "object's storage class"];
const FULL: [&str; 4] = ["quota", "storagefull", "insufficientstorage", "storage cap"];
const LOCKED: [&str; 7] =
    ["object lock", "objectlocked", "worm protected", "retention", "legal hold", "activehold", "immutable"];
const SUSPENDED: [&str; 4] = ["accountproblem", "allaccessdisabled", "usersuspended", "notsignedup"];

pub(super) fn header<'a>(head: &'a Parts, name: &str) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}

/// Whether the body of a reply that claims success is an error all the same.
pub(super) fn is_error(body: &[u8]) -> bool {
    body.trim_ascii_start().starts_with(b"<") && Element::parse(body).is_some_and(|root| root.name == "Error")
}

pub(super) fn diagnose(bucket: &Bucket, method: Method, head: &Parts, body: &[u8]) -> Failure {
    let status = head.status.as_u16();
    let error = Element::parse(body).unwrap_or_default();
    let code = error.value("Code").filter(|code| is_word(&code.replace('.', "-"))).unwrap_or_default();
    let said = format!("{status} {code}").trim_end().to_owned();
    // A bucket, a user or a role may be called `immutable`, and that says nothing of the cause.
    let is_name = |word: &str| {
        word.contains("arn:")
            || word.contains(['/', '@'])
            || word.trim_matches(|c: char| !c.is_alphanumeric()) == bucket.name()
    };
    let words = ["Message", "Details"].into_iter().filter_map(|name| error.value(name)).flat_map(str::split_whitespace);
    let text = Vec::from_iter([code].into_iter().chain(words.filter(|word| !is_name(word))));
    let text = text.join(" ").to_ascii_lowercase();
    let mentions = |signs: &[&str]| signs.iter().any(|sign| text.contains(sign));
    let region = header(head, "x-amz-bucket-region")
        .or_else(|| error.value("Region"))
        .filter(|region| is_word(region) && *region != bucket.region());
    let date = header(head, "date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
    let skew = date.map(|date| Timestamp::now().duration_since(date));
    let is_skewed = |limit: SignedDuration| skew.map(|skew| skew.abs() >= limit);
    let lasting = |why: &str| Failure::Lasting(format!("{why} (the server said {said})"));

    match (status, code, region) {
        (_, "NoSuchKey" | "NoSuchObject", _) => Failure::NoSuchKey,
        (_, "NoSuchBucket", _) => Failure::Lasting(format!("there is no bucket {}; create it first", bucket.name())),
        (416, ..) => Failure::PastEnd,
        (301 | 307 | 400, _, Some(region)) => {
            Failure::Lasting(format!("the bucket is in another region; set AWS_REGION={region}"))
        }
        (408 | 429 | 500 | 502..=504, ..)
        | (_, "RequestTimeout" | "BadDigest" | "IncompleteBody" | "InternalError" | "SlowDown", _)
        | (_, "ServiceUnavailable", _) => Failure::Passing(format!("the server said {said}")),
        (_, "RequestTimeTooSkewed", _) => wrong_clock(skew),
        _ if mentions(&LATE_OR_EARLY) && is_skewed(HARMLESS_SKEW) == Some(false) => {
            Failure::Passing("the request took too long to reach the server".to_owned())
        }
        _ if mentions(&LATE_OR_EARLY) => wrong_clock(skew),
        _ if mentions(&ARCHIVED) => lasting(
            "an object is archived, and cannot be read until it is restored; restore the objects, and end the \
             bucket's rule that archives them",
        ),
        _ if status == 507 || mentions(&FULL) => Failure::Full(format!(
            "the bucket is full or over its quota; raise that, or free space (the server said {said})"
        )),
        _ if mentions(&["cap exceeded"]) => lasting("the account has reached its cap on downloads or calls; raise it"),
        _ if mentions(&LOCKED) => lasting(
            "an object lock or a retention rule keeps an object from being replaced or deleted; use a bucket \
             without one",
        ),
        _ if mentions(&SUSPENDED) => lasting("the account is suspended or has no access to S3; ask its provider"),
        _ if code.starts_with("KMS.") || mentions(&["kms:"]) => {
            lasting("the bucket's KMS key cannot be used; enable it, and let these keys use it")
        }
        (400 | 401 | 403, "" | "AccessDenied" | "ExpiredToken" | "AuthorizationQueryParametersError", _)
            if is_skewed(FATAL_SKEW) == Some(true) =>
        {
            wrong_clock(skew)
        }
        (_, "ExpiredToken" | "TokenRefreshRequired", _) => Failure::Denied(format!(
            "the keys have expired ({said}); renew them, in the credentials file if the store is mounted"
        )),
        (401 | 403, ..) | (_, "InvalidToken", _) => {
            let verb = match method {
                Method::Put => "write to",
                Method::Delete => "delete from",
                _ => "list and read",
            };
            Failure::Denied(format!(
                "the keys were refused ({said}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or the \
                 credentials file, and that they may {verb} this bucket"
            ))
        }
        (409, ..) => Failure::Passing(format!("the server said {said}")),
        (301 | 307, ..) => lasting("the bucket is at another endpoint; check AWS_REGION and AWS_ENDPOINT_URL"),
        (404, ..) => Failure::Unexplained404,
        (501, ..) | (400, "NotImplemented" | "InvalidArgument" | "InvalidRequest", _) => {
            Failure::Unsupported(format!("the server said {said}"))
        }
        (_, "", _) => Failure::Lasting(not_s3(status)),
        _ => Failure::Lasting(format!("the server said {said}")),
    }
}

pub(super) fn not_s3(status: u16) -> String {
    format!("the server said {status}, but not as S3 does; check that AWS_ENDPOINT_URL names an S3 server")
}

/// The clock is not corrected for, as the lease depends on it too.
fn wrong_clock(skew: Option<SignedDuration>) -> Failure {
    let how = skew.map_or_else(
        || "too far from".to_owned(),
        |skew| {
            let side = if skew.is_negative() { "behind" } else { "ahead of" };
            format!("{} minutes {side}", (skew.as_secs().abs() + 30) / 60)
        },
    );
    Failure::Lasting(format!("this machine's clock is {how} the server's; set it"))
}
