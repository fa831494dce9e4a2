//! What a pool says about itself. Serialised, this is `pbfs status --json`, so fields only get added.
//! Paths are text, as `text::show` writes them.

use serde::{Deserialize, Serialize};

use crate::code::{ParamError, Params};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// The pool's id, in hex.
    pub pool: String,
    pub health: Health,
    /// How many more disks the worst-off data can lose.
    pub can_lose: usize,
    /// Whether writes are taken at the moment.
    pub writable: bool,
    pub code: CodeStatus,
    pub space: SpaceStatus,
    pub disks: Vec<DiskStatus>,
    /// The background work in progress.
    pub activity: Option<Activity>,
    pub repair: RepairTotals,
    /// The scrub in progress, or else the last one.
    pub scrub: Option<ScrubTotals>,
    /// When a scrub last finished, in seconds since 1970.
    #[serde(default)]
    pub scrubbed_at: Option<u64>,
    /// What the code could not mend; reading these ranges gives EIO.
    pub damaged: Vec<Damage>,
    /// Files on the disks that no record explains, if there are any.
    #[serde(default)]
    pub kept: Option<KeptFiles>,
    /// The defragmenting in progress, or else the last one since the mount.
    #[serde(default)]
    pub defrag: Option<DefragTotals>,
    pub warnings: Vec<String>,
    /// The next thing to do, if there is one.
    pub advice: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    #[default]
    Healthy,
    Degraded,
    Repairing,
    Failed,
}

/// The code that new data gets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CodeStatus {
    pub name: String,
    pub data: usize,
    pub parity: usize,
    pub m: usize,
    pub subsets: usize,
}

impl From<Params> for CodeStatus {
    fn from(code: Params) -> Self {
        Self { name: code.family().to_string(), data: code.k(), parity: code.r(), m: code.m(), subsets: code.subsets() }
    }
}

impl CodeStatus {
    pub fn params(&self) -> Result<Params, ParamError> {
        Params::new(self.name.parse()?, self.data, self.parity, self.m, self.subsets)
    }
}

/// Bytes of file data, after parity, as `df` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SpaceStatus {
    pub total: u64,
    pub used: u64,
    pub available: u64,
    /// Overwritten or deleted, and not yet returned to the disks.
    pub dead: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskStatus {
    pub id: String,
    pub path: String,
    pub state: DiskState,
    /// Whether it holds a copy of the metadata.
    pub mirror: bool,
    /// The size of the filesystem that the disk lies on.
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// These three count from the last `pbfs clear`.
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    /// Why it is in this state, when there is more to say.
    pub note: Option<String>,
    /// The drive that it lies on or was last seen on. Each is a list with commas if there are several.
    #[serde(default)]
    pub device: Option<String>,
    #[serde(default)]
    pub model: Option<String>,
    #[serde(default)]
    pub serial: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DiskState {
    Online,
    /// Online, and still being given the shards that it lacks.
    Rebuilding,
    /// Being emptied by `remove` or `replace`.
    Draining,
    Spare,
    Slow,
    Full,
    ReadOnly,
    Failed,
    Hung,
    Missing,
    /// Let go of by `pbfs offline`.
    Offline,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activity {
    pub kind: ActivityKind,
    pub bytes_done: u64,
    pub bytes_total: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ActivityKind {
    Repair,
    Drain,
    Recode,
    Rebalance,
    Scrub,
    Defrag,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DefragTotals {
    pub files_checked: u64,
    pub files_rewritten: u64,
    pub bytes_rewritten: u64,
    /// Scattered bytes that were left where they are, since moving them would unshare them.
    pub bytes_shared: u64,
    /// Scattered bytes that were passed over, since their file kept being copied.
    pub bytes_skipped: u64,
}

/// Totals since the mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RepairTotals {
    /// Read from helpers, checksums included.
    pub bytes_read: u64,
    pub bytes_rebuilt: u64,
    /// What Reed-Solomon would have read.
    pub rs_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScrubTotals {
    pub bytes_checked: u64,
    /// Shards, mirrors and labels found damaged.
    pub damaged: u64,
    pub healed: u64,
    /// Segments that could not be checked, as for lack of permission.
    #[serde(default)]
    pub skipped: u64,
    /// Seconds since 1970; `None` while it runs.
    pub finished_at: Option<u64>,
}

/// They are deleted once their time is up, or earlier if their space is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeptFiles {
    pub files: u64,
    pub bytes: u64,
    /// When the last of them goes, in seconds since 1970.
    pub until: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// From the top of the mount.
    pub path: String,
    pub offset: u64,
    pub length: u64,
}

/// What a change of the disks or the code would lead to. Serialised, this is what `--dry-run --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Forecast {
    /// The bytes of shards that would be written, parity included.
    pub bytes_to_move: u64,
    pub code: CodeStatus,
    /// Bytes of file data, as `df` shows them now and would show them afterwards.
    pub total_before: u64,
    pub total: u64,
    pub available: u64,
    /// Why there is less to do than was asked for, if there is.
    pub remark: Option<String>,
    pub warnings: Vec<String>,
}
