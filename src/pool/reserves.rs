//! Sets space aside on nearly full disks, so that data which has been accepted can be stored even if
//! another program fills them.

use std::sync::Arc;

use super::member::Member;
use super::members::Members;
use crate::disk::Lane;

/// A reserve of this many shards is held while writing to a disk with less than `NEARLY_FULL_SHARDS` left.
const RESERVE_SHARDS: u64 = 3;
const NEARLY_FULL_SHARDS: u64 = 256;

pub struct Reserves {
    members: Arc<Members>,
}

impl Reserves {
    pub(super) fn new(members: Arc<Members>) -> Self {
        Self { members }
    }

    pub fn any_nearly_full(&self) -> bool {
        let threshold = NEARLY_FULL_SHARDS * u64::from(self.members.label().shard_size);
        self.members.active().iter().any(|member| member.space().free < threshold)
    }

    /// Sets space aside on the disks that are nearly full, for as long as writing goes on.
    pub fn hold(&self) {
        let shard = u64::from(self.members.label().shard_size);
        for member in self.members.active().iter().filter(|member| member.reserved() == 0) {
            if (2 * RESERVE_SHARDS * shard..NEARLY_FULL_SHARDS * shard).contains(&member.space().free) {
                member.hold_reserve(RESERVE_SHARDS * shard);
            }
        }
    }

    /// Gives the reserves back. `all` also looks for those that a crash has left. This is the
    /// last chance before the disks may sleep, so missing ballast is taken again as well.
    pub fn release(&self, all: bool) {
        let holders = self.members.present().into_iter().filter(|member| all || member.reserved() > 0);
        let release = |member: Member| member.clone().write(Lane::Bulk, move |disk| Ok(member.drop_reserve(disk)));
        holders.map(release).collect::<Vec<_>>().into_iter().for_each(|done| _ = done.wait());
        let refills: Vec<_> = self.members.present().iter().filter_map(Member::refill_ballast).collect();
        refills.into_iter().for_each(|done| _ = done.wait());
    }
}
