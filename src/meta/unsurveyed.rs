//! Sums up the segments that have entered the table since the last survey, so that one which lacks a
//! shard lowers the pool's health at once.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::code::Params;
use crate::pool::DiskId;
use crate::segment::Segment;

#[derive(Default)]
pub struct UnsurveyedSegments(Mutex<Unsurveyed>);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unsurveyed {
    /// How many came without all their shards, or with a code that is no longer the pool's.
    pub needing_work: u64,
    /// The fewest further shards that any of those could lose.
    pub least_redundancy: Option<usize>,
}

impl UnsurveyedSegments {
    pub(super) fn note(&self, segments: &[Arc<Segment>], code: Params) {
        let mut unsurveyed = self.0.lock();
        for segment in segments {
            let lacking = segment.shards.iter().filter(|shard| shard.disk == DiskId::NONE).count();
            if lacking > 0 || segment.geometry.code != code {
                let redundancy = segment.geometry.code.r().saturating_sub(lacking);
                unsurveyed.needing_work += 1;
                unsurveyed.least_redundancy =
                    Some(unsurveyed.least_redundancy.map_or(redundancy, |least| least.min(redundancy)));
            }
        }
    }

    pub fn get(&self) -> Unsurveyed {
        *self.0.lock()
    }

    /// Starts the sums afresh, unless more has arrived since `seen`.
    pub fn acknowledge(&self, seen: Unsurveyed) {
        let mut unsurveyed = self.0.lock();
        if *unsurveyed == seen {
            *unsurveyed = Unsurveyed::default();
        }
    }
}
