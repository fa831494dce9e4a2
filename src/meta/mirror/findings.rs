//! What is known about the copies of the metadata. Health counts a mirror only on the strength of this.

use std::collections::{BTreeMap, BTreeSet};

use crate::pool::{DiskId, MemberStatus};

/// Pages that healing could find no right copy of. Most are free pages that an unfinished commit
/// overwrote, but only a walk of the tree can tell.
#[derive(Clone, Debug, Default)]
pub struct Gaps {
    /// The groups that they lie in, each with its pages as a sorted list.
    pub pages: BTreeMap<u64, Vec<u64>>,
    /// The disks that lack them.
    pub disks: BTreeSet<DiskId>,
}

impl Gaps {
    pub fn absorb(&mut self, other: Self) {
        for (group, pages) in other.pages {
            let all = self.pages.entry(group).or_default();
            all.extend(pages);
            all.sort_unstable();
            all.dedup();
        }
        self.disks.extend(other.disks);
    }
}

/// Why there are fewer than r + 1 mirrors, with none being filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    NoRoom,
    NoDisk,
}

#[derive(Default)]
pub struct Findings {
    /// Each disk's attach count when its copy was last known to be right.
    pub verified: BTreeMap<DiskId, u64>,
    /// Mirrors on which a read has gone wrong since.
    pub misread: BTreeSet<DiskId>,
    /// Mirrors that are right unless one of their gaps is in use.
    pub unproven: BTreeSet<DiskId>,
    /// The gaps that no walk of the tree has taken up yet.
    pub gaps: Gaps,
    /// Whether a read has found no right copy of a page, since the last walk ended.
    pub read_failed: bool,
    /// Whether a walk has confirmed that a page in use has no right copy.
    pub lost: bool,
    /// The size of the copy on each disk that has one and is not listed.
    pub unlisted: BTreeMap<DiskId, u64>,
    pub shortfall: Option<Shortfall>,
}

impl Findings {
    /// Whether the copy has to be compared with the root.
    pub fn doubts(&self, status: &MemberStatus) -> bool {
        self.verified.get(&status.id) != Some(&status.attach_count) || self.misread.contains(&status.id)
    }

    pub fn vouches_for(&self, status: &MemberStatus) -> bool {
        !self.doubts(status) && !self.unproven.contains(&status.id)
    }
}

/// The mirrors' part of the pool's health.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MirrorHealth {
    /// Listed mirrors that can be read.
    pub readable: usize,
    /// Those of them that work and are known to be right.
    pub verified: usize,
    /// Whether part of the metadata cannot be read from any disk.
    pub lost: bool,
    pub shortfall: Option<Shortfall>,
}
