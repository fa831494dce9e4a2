//! The tasks, and what came of one.

use std::path::PathBuf;

use crate::code::Params;
use crate::meta::Ino;

/// Each is safe to ask twice, and all but `Defrag` and `Offline` carry on after a restart. Paths are absolute.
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
    /// Rewrite these files in order, and those below these directories.
    Defrag(Vec<Ino>),
    /// Let go of a member's disk, and neither take it back nor replace it.
    Offline(PathBuf),
    Online(PathBuf),
    /// Stop the work that the pool can do without.
    Cancel,
    /// Set the disks' counts of errors to zero.
    Clear,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Achieved {
    AsAsked,
    /// Repeating the request would not describe it, as when it had been done before. This sentence does.
    Described(String),
}
