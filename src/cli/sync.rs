//! `mendfs sync`.

use std::path::Path;

use super::output::warn;
use super::target::Target;
use crate::daemon::{Client, Request};
use crate::error::Result;
use crate::meta::Settings;
use crate::volume::Caller;

pub fn run(target: &Path) -> Result<u8> {
    let target = Target::find(target)?;
    let request = if daemon_needs_keys(&target) { Request::SyncFor(Caller::this_process()) } else { Request::Sync };
    warn(&target.ask::<Vec<String>>(request)?);
    Ok(0)
}

/// A daemon may be another user's, so it is sent the keys only if it publishes to a bucket.
fn daemon_needs_keys(target: &Target) -> bool {
    let ask = |daemon: Client| daemon.perform(Request::Settings, &mut |_| Ok(()), &mut |_| Ok(())).ok()??.read();
    let settings: Option<Settings> = target.daemon().ok().flatten().and_then(ask);
    settings.is_some_and(|settings| settings.publish.iter().any(|to| to.catalog.is_bucket()))
}
