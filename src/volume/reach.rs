//! How volumes are reached: with whose keys, or in tests through twins.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::s3::S3;
use super::stripe::{Placed, Timing, Warning};
use super::{Address, Stripe, Volume, VolumeError};
use crate::codes::erasure::Code;

/// The part of a process's environment that says how to reach S3.
#[derive(Clone, Serialize, Deserialize)]
pub struct Variables(BTreeMap<String, String>);

impl Variables {
    pub fn of_this_process() -> Self {
        let all = std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        // A daemon has another working folder.
        let anchor = |(name, value): (String, String)| -> (String, String) {
            let is_path: bool = name.ends_with("_FILE") || name == "AWS_CA_BUNDLE";
            let absolute = std::path::absolute(&value).ok().filter(|_| is_path);
            (name, absolute.map_or(value, |path| path.to_string_lossy().into_owned()))
        };
        Self(all.filter(|(name, _)| name.starts_with("AWS_") || name == "HOME").map(anchor).collect())
    }
}

/// It holds keys.
impl fmt::Debug for Variables {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Variables(..)")
    }
}

/// Where and how a new stripe is made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scheme {
    pub volumes: Vec<Address>,
    /// By default 1, or 0 for one volume.
    pub tolerate: Option<usize>,
    pub code: Option<Code>,
}

pub type Connect = dyn Fn(&Address) -> Arc<dyn Volume> + Send + Sync;

#[derive(Clone)]
pub struct Reach {
    pub connect: Arc<Connect>,
    pub timing: Timing,
}

impl Default for Reach {
    fn default() -> Self {
        Variables::of_this_process().into()
    }
}

impl From<Variables> for Reach {
    fn from(variables: Variables) -> Self {
        let connect = move |address: &Address| -> Arc<dyn Volume> {
            let Address::S3 { bucket, prefix } = address else { return address.connect() };
            let Variables(known): Variables = variables.clone();
            Arc::new(S3::new(bucket, prefix).with_environment(Box::new(move |name: &str| known.get(name).cloned())))
        };
        Self { connect: Arc::new(connect), timing: Timing::default() }
    }
}

impl Reach {
    pub fn place(&self, address: &Address) -> Placed {
        (address.clone(), (self.connect)(address))
    }

    pub fn create(&self, scheme: &Scheme, store: [u8; 16]) -> Result<(Stripe, Vec<Warning>), VolumeError> {
        let volumes: Vec<Placed> = scheme.volumes.iter().map(|address| self.place(address)).collect();
        let tolerate: usize = scheme.tolerate.unwrap_or(usize::from(volumes.len() > 1));
        Stripe::create(volumes, store, tolerate, scheme.code.unwrap_or_default(), self.timing.clone())
    }

    pub fn open(&self, volumes: &[Address], store: Option<[u8; 16]>) -> Result<Stripe, VolumeError> {
        Stripe::open(volumes.iter().map(|address| self.place(address)).collect(), store, self.timing.clone())
    }
}
