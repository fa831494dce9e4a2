//! What an operator can ask of a running pool.

use std::path::PathBuf;

use crate::code::Params;

/// Each is safe to ask twice, and carries on after a restart. Paths are absolute.
#[derive(Clone, Debug)]
pub enum Task {
    /// Rebuild what can be rebuilt, without waiting out the grace period.
    Repair,
    /// Verify and heal everything, or join the scrub that is under way.
    Scrub,
    /// Add disks and even out the data.
    Add(Vec<PathBuf>),
    AddSpares(Vec<PathBuf>),
    /// Drain a member and drop it, or drop a spare. Named by its path or its id.
    Remove(PathBuf),
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
    Recode(Params),
}
