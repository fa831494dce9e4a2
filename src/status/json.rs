//! A pool's status as JSON.

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::report::Status;
use crate::error::Error;
use crate::text::show;

/// What `--json` prints. Without a daemon, `mountpoint` and `pid` are null.
#[derive(Serialize)]
pub struct Snapshot {
    #[serde(serialize_with = "shown")]
    pub mountpoint: Option<PathBuf>,
    pub pid: Option<i32>,
    #[serde(flatten)]
    pub status: Status,
}

/// What `list` and a bare `status` print.
#[derive(Default, Serialize)]
pub struct Pools {
    pub pools: Vec<Snapshot>,
    pub unanswered: Vec<Unanswered>,
}

/// A mount whose daemon is dead, stopped or somebody else's.
#[derive(Serialize)]
pub struct Unanswered {
    pub mountpoint: String,
    pub error: String,
}

impl Unanswered {
    pub fn new(mount_point: &Path, error: &Error) -> Self {
        Self { mountpoint: show(mount_point), error: error.to_string() }
    }
}

fn shown<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(show).serialize(serializer)
}
