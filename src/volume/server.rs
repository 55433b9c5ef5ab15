//! Where a bucket is, as a store remembers it. `s3/settings.rs` works it out.

use serde::{Deserialize, Serialize};

/// All that it takes to find a bucket again. It holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Server {
    /// `None` is Amazon.
    pub(super) endpoint: Option<String>,
    pub(super) region: String,
    /// Whether the bucket goes in the host name.
    pub(super) virtual_host: bool,
    pub(super) fips: bool,
    pub(super) dualstack: bool,
    pub(super) ca_bundle: Option<String>,
    /// The AWS profile that was named, or that gave the keys or the endpoint.
    pub(super) profile: Option<String>,
    /// Whether the endpoint is the profile's, and so changes with it.
    pub(super) follows_profile: bool,
}
