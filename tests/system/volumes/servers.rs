//! The ways in which S3 servers differ, and in which they say no.

use jiff::fmt::rfc2822::DateTimePrinter;
use jiff::{SignedDuration, Timestamp};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::mock::{Listing, Mock, Reply, Request, page};
use super::*;

const WHOLE: &str = "<IsTruncated>false</IsTruncated>";

fn stored(mock: &Mock, address: &str) -> Rig {
    let rig = mock.rig();
    rig.mendfs(&["init", "store", "--volume", address]).exits(0);
    rig.mount(&[]);
    rig.write("file", &noise(1, MIB));
    rig.unmount();
    rig
}

/// Two objects from where the parameter `cursor` says, and what `more` makes of whether others follow and of the last.
fn paged(request: &Request, all: &Listing, cursor: &str, more: impl Fn(bool, &str) -> String) -> String {
    let rest = &all[all.partition_point(|(key, _)| Some(key) <= request.query.get(cursor))..];
    let some = &rest[..rest.len().min(2)];
    page(some, &more(rest.len() > 2, some.last().map_or("", |(key, _)| key)))
}

fn truncated(is_so: bool, _last: &str) -> String {
    format!("<IsTruncated>{is_so}</IsTruncated>")
}

fn encoded(all: &Listing, encode: impl Fn(String) -> String) -> String {
    let escape = |key: &str| encode(utf8_percent_encode(key, NON_ALPHANUMERIC).to_string());
    let all: Listing = all.iter().map(|(key, size)| (escape(key), *size)).collect();
    page(&all, &format!("{WHOLE}<EncodingType>url</EncodingType>"))
}

#[test]
fn a_store_is_whole_in_every_dialect_of_listing() {
    type Dialect = fn(&Request, &Listing) -> String;
    let dialects: [(&str, Dialect); 11] = [
        ("Google's namespace", |_, all| {
            let root = "<?xml version='1.0'?><ListBucketResult xmlns='http://doc.s3.amazonaws.com/2006-03-01'>";
            page(all, WHOLE).replacen("<ListBucketResult>", root, 1)
        }),
        ("a prefix", |_, all| {
            let prefixed = page(all, WHOLE).replace('<', "<s3:").replace("<s3:/", "</s3:");
            prefixed.replacen('>', " xmlns:s3='http://s3.amazonaws.com/doc/2006-03-01/'>", 1)
        }),
        ("white space", |_, all| format!("\u{feff}\n  {}", page(all, WHOLE).replace("><", ">\n  <"))),
        ("references", |_, all| page(all, WHOLE).replace('@', "&#x40;").replace("label", "<![CDATA[label]]>")),
        ("encoded as a form", |_, all| encoded(all, |key| key.replace("%20", "+"))),
        ("encoded with a bare plus", |_, all| encoded(all, |key| key.replace("%2B", "+"))),
        ("tokens", |request, all| {
            paged(request, all, "continuation-token", |is_more, last| {
                let token = last.replace('&', "&amp;");
                format!("{}<NextContinuationToken>{token}</NextContinuationToken>", truncated(is_more, last))
            })
        }),
        ("no tokens", |request, all| {
            paged(request, all, "start-after", |is_more, last| truncated(is_more, last) + "<KeyCount>2</KeyCount>")
        }),
        ("the first version", |request, all| paged(request, all, "marker", truncated)),
        ("no word of more", |request, all| paged(request, all, "marker", |_, _| String::new())),
        ("no word of more, and one page", |_, all| page(all, "")),
    ];
    let (mock, address) = (Mock::new(), "s3://b/a+b &c");
    let rig = stored(&mock, address);
    for (number, (name, dialect)) in dialects.into_iter().enumerate() {
        mock.set(move |request, all| {
            request.query.contains_key("prefix").then(|| Reply::new(200, dialect(request, all)))
        });
        let store = format!("store{number}");
        assert_eq!(rig.mendfs(&["attach", &store, "--volume", address]).code, 0, "{name}");
        let scrub = rig.mendfs(&["scrub", &store, "--json"]);
        assert!(scrub.code == 0 && scrub.json()["checked_bytes"].as_u64() > Some(MIB as u64), "{name}: {scrub:?}");
    }
}

#[test]
fn a_server_with_only_the_first_listing_and_with_bare_404s_holds_a_mirror() {
    let mock = Mock::new();
    let rig = mock.rig();
    mock.set(|request, all| match request.method.as_str() {
        _ if request.query.contains_key("list-type") => Some(Reply::error(501, "NotImplemented", "")),
        _ if request.query.contains_key("prefix") => Some(Reply::new(200, paged(request, all, "marker", truncated))),
        "GET" if request.path.starts_with("b/empty/") => Some(Reply::new(404, "")),
        _ => None,
    });
    rig.sh("$MENDFS init store; $MENDFS mirror store --volume s3://b/m; $MENDFS attach copy --volume s3://b/m");
    rig.mendfs(&["attach", "other", "--volume", "s3://b/empty"]).exits(10);
    mock.set(|request, _| request.path.contains("label").then(|| Reply::new(404, "")));
    rig.mendfs(&["attach", "other", "--volume", "s3://b/m"]).exits(1).says("lists label, but says 404");
}

#[test]
fn a_listing_that_cannot_be_followed_is_an_error() {
    let mock = Mock::new();
    let rig = stored(&mock, "s3://b/p");
    let before = mock.objects();
    type Answer = fn(&Listing) -> String;
    let answers: [(Answer, &str); 5] = [
        (|all| page(&all[..1], "<IsTruncated>true</IsTruncated>"), "does not end"),
        (|all| page(&all[..1], "<MaxKeys>1</MaxKeys>"), "does not end"),
        (|_| page(&[], "<IsTruncated>true</IsTruncated>"), "cut short"),
        (|_| "<Error><Code>AccessDenied</Code></Error>".to_owned(), "200 AccessDenied"),
        (|_| "<!DOCTYPE html><p>Please log in".to_owned(), "names an S3 server"),
    ];
    for (answer, words) in answers {
        mock.set(move |request, all| (request.query.get("prefix")? == "p/").then(|| Reply::new(200, answer(all))));
        rig.mendfs(&["scrub", "-n", "store"]).exits(8).says(words);
    }
    assert!(mock.objects() == before);
}

#[test]
fn a_refusal_names_its_true_cause() {
    let mock = Mock::new();
    let rig = mock.rig();
    for (minutes_slow, status, code, message, words) in [
        (20, 403, "AccessDenied", "Request has expired", "clock is 20 minutes behind"),
        (-20, 403, "AccessDenied", "Request is not valid yet", "clock is 20 minutes ahead"),
        (20, 403, "AccessDenied", "", "clock is 20 minutes behind"),
        (60, 400, "ExpiredToken", "The provided token has expired.", "clock is 60 minutes behind"),
        (0, 403, "QuotaExceeded", "", "quota"),
        (0, 403, "AccessDenied", "Cannot upload files, storage cap exceeded.", "quota"),
        (0, 507, "XMinioStorageFull", "", "is full"),
        (0, 403, "AccessDenied", "Access Denied because object protected by object lock.", "object lock"),
        (0, 403, "RetentionPolicyNotMet", "", "retention rule"),
        (0, 403, "AllAccessDisabled", "", "suspended"),
        (0, 400, "KMS.DisabledException", "", "KMS key"),
        (0, 200, "QuotaExceeded", "", "quota"),
        (0, 403, "AccessDenied", "hush: arn:aws:iam::1:user/quota on \"arn:aws:s3:::immutable/p\"", "may write to"),
        (0, 403, "AccessDenied", "hush: retention@project has no access", "may write to"),
        (5, 403, "AccessDenied", "hush", "may write to this bucket"),
        (20, 403, "InvalidAccessKeyId", "hush", "keys were refused"),
    ] {
        mock.set(move |request, _| {
            let now = Timestamp::now() + SignedDuration::from_mins(minutes_slow);
            let headers = format!("date: {}\r\n", DateTimePrinter::new().timestamp_to_rfc9110_string(&now).unwrap());
            (request.method == "PUT").then(|| Reply { headers, ..Reply::error(status, code, message) })
        });
        let said = with(&rig, "init store --volume s3://b", &[]).exits(1).says(words).stderr;
        assert_eq!(said.contains("AWS_ACCESS_KEY_ID"), message.starts_with("hush"), "{said}");
        assert!(!said.contains("hush") && !said.contains("X-Amz"), "{said}");
    }
}

#[test]
fn an_archived_object_is_neither_missing_nor_damaged() {
    let mock = Mock::new();
    let rig = stored(&mock, "s3://b/p");
    let archive = |part: &'static str| {
        mock.set(move |request, _| {
            (request.method == "GET" && request.path.contains(part))
                .then(|| Reply::error(403, "InvalidObjectState", ""))
        })
    };
    let packs = || Vec::from_iter(mock.objects().into_iter().filter(|(key, _)| key.contains("/packs/")));
    let before = packs();
    archive(".pack");
    rig.mount(&[]);
    assert_eq!(fs::read(rig.mnt.join("file")).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert!(rig.log().contains("is archived"), "{}", rig.log());
    rig.mendfs(&["scrub", "mnt"]).exits(8).says("is archived");
    assert_eq!(rig.stats()["lost_file_count"], 0);
    rig.unmount();
    for part in [".pack", ".log", ".head", "label"] {
        archive(part);
        with(&rig, "attach other --volume s3://b/p", &[]).exits(1).says("is archived");
        rig.mendfs(&["scrub", "store"]).exits(8).says("is archived");
    }
    mock.set(|_, _| None);
    assert!(packs() == before);
    rig.mendfs(&["scrub", "store"]).exits(0);
}

#[test]
fn a_bucket_that_keeps_versions_gets_a_warning_until_a_rule_expires_them() {
    let mock = Mock::new();
    let rig = mock.rig();
    rig.mendfs(&["init", "plain"]).exits(0);
    let rule = |prefix: &str| {
        format!(
            "<Rule><Filter><Prefix>{prefix}</Prefix></Filter><Status>Enabled</Status>\
             <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration></Rule>"
        )
    };
    let cases = [("Enabled", rule("other/"), true), ("Enabled", rule("p"), false), ("Suspended", String::new(), false)];
    for (number, (status, rules, is_kept)) in cases.into_iter().enumerate() {
        mock.set(move |request, _| {
            let versioning = format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>");
            let lifecycle = format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>");
            let settings = [("versioning", versioning), ("lifecycle", lifecycle)];
            settings
                .into_iter()
                .find(|(name, _)| request.query.contains_key(*name))
                .map(|(_, xml)| Reply::new(200, xml))
        });
        for command in [
            "init store# --volume s3://b/p#",
            "reclaim store#",
            "volume replace store# s3://b/p# s3://b/pnew#",
            "mirror plain --volume s3://b/pcopy#",
            "mirror plain --volume s3://b/pcopy#",
        ] {
            let said = with(&rig, &command.replace('#', &number.to_string()), &[]).exits(0).stderr;
            assert_eq!(said.contains("frees nothing") && said.contains("lifecycle rule"), is_kept, "{command}: {said}");
        }
    }

    // Keys that may not read the bucket's settings still see the ids of versions.
    let label = mock.objects().remove("b/pnew0/label").unwrap();
    mock.set(move |request, _| {
        let headers = "x-amz-version-id: 4_z27\r\n".to_owned();
        (request.path == "b/pnew0/label").then(|| Reply { headers, ..Reply::new(200, label.clone()) })
    });
    rig.mendfs(&["reclaim", "store0"]).exits(0).says("frees nothing");
}
