//! How long work reports on itself, and learns that it is to stop.

use serde::{Deserialize, Serialize};

use crate::error::Result;

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

/// Is told how long work is getting on, and ends it by returning an error.
pub type Watch<'a> = &'a mut dyn FnMut(Progress) -> Result<()>;

/// Asked now and then during long work, which it ends by returning an error.
pub type GoOn<'a> = &'a mut dyn FnMut() -> Result<()>;
