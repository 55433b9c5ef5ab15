//! Whether a bucket keeps what is deleted from it.

use std::sync::atomic::Ordering;

use super::session::{Call, Session};
use super::xml::Element;

/// Whether old versions under `prefix` stay for good. Keys that may not read the bucket's settings
/// go by the version ids in earlier replies.
pub(super) fn are_kept(session: &Session, prefix: &str) -> bool {
    let setting = |name: &str, root: &str| {
        Element::parse(&session.ask(Call::on_bucket(&[(name, "")])).ok()?).filter(|found| found.name == root)
    };
    let are_made = match setting("versioning", "VersioningConfiguration") {
        Some(versioning) => versioning.value("Status") == Some("Enabled"),
        None => session.has_versions.load(Ordering::Relaxed),
    };
    let expire = |rules: Element| rules.all("Rule").any(|rule| expires_versions(rule, prefix));
    are_made && !setting("lifecycle", "LifecycleConfiguration").is_some_and(expire)
}

fn expires_versions(rule: &Element, prefix: &str) -> bool {
    let filter = rule.all("Filter").next().unwrap_or(rule);
    let is_narrower = ["And", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"]
        .into_iter()
        .any(|condition| filter.all(condition).next().is_some());
    // Each object is written once, so a rule that spares some versions of each spares them all.
    let spares_none = |expiry: &Element| matches!(expiry.value("NewerNoncurrentVersions"), None | Some("0"));
    rule.value("Status") == Some("Enabled")
        && rule.all("NoncurrentVersionExpiration").any(spares_none)
        && prefix.starts_with(filter.value("Prefix").unwrap_or_default())
        && !is_narrower
}
