//! A pool's status as JSON.

use std::path::PathBuf;

use serde::Serialize;

use super::report::Status;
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

fn shown<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(show).serialize(serializer)
}
