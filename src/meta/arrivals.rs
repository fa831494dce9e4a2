//! Sums up the segments that have entered the table since the last survey, so that one which lacks a
//! shard lowers the pool's health at once.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::code::Params;
use crate::pool::DiskId;
use crate::segment::Segment;

#[derive(Default)]
pub struct Arrivals(Mutex<Arrived>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrived {
    /// How many came without all their shards, or with a code that is no longer the pool's.
    pub incomplete: u64,
    /// The fewest shards that any of those had to spare.
    pub least_spare: Option<usize>,
}

impl Arrivals {
    pub(super) fn note(&self, segments: &[Arc<Segment>], code: Params) {
        let mut arrived = self.0.lock();
        for segment in segments {
            let lacking = segment.shards.iter().filter(|shard| shard.disk == DiskId::NONE).count();
            if lacking > 0 || segment.geometry.code != code {
                let spare = segment.geometry.code.r().saturating_sub(lacking);
                arrived.incomplete += 1;
                arrived.least_spare = Some(arrived.least_spare.map_or(spare, |least| least.min(spare)));
            }
        }
    }

    pub fn get(&self) -> Arrived {
        *self.0.lock()
    }

    /// Starts the sums afresh, unless more has arrived since `seen`.
    pub fn acknowledge(&self, seen: Arrived) {
        let mut arrived = self.0.lock();
        if *arrived == seen {
            *arrived = Arrived::default();
        }
    }
}
