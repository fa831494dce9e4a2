//! The segments that the last survey found work for, and the work that has failed since.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::clock::Instant;
use crate::error::Error;
use crate::segment::SegmentId;

/// Work that failed is tried again after this long, if no disk comes or goes before.
const RETRY_FAILED: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct WorkQueue {
    /// The most urgent of the segments with shards to rebuild or move.
    pub repairs: VecDeque<SegmentId>,
    /// Segments whose data has to go into new ones.
    pub rewrites: VecDeque<SegmentId>,
    /// `None` once work has made the last survey out of date.
    pub surveyed: Option<Surveyed>,
    /// Segments on which work has failed, which are left alone until something changes.
    given_up: BTreeSet<SegmentId>,
    /// The last failure that may pass, and when it was.
    failure: Option<(Error, Instant)>,
}

#[derive(Clone, Copy)]
pub struct Surveyed {
    pub ended: Instant,
    pub took: Duration,
}

impl WorkQueue {
    /// Takes the result of a survey that started at `began`.
    pub fn fill(&mut self, repairs: VecDeque<SegmentId>, rewrites: VecDeque<SegmentId>, began: Instant) {
        (self.repairs, self.rewrites) = (repairs, rewrites);
        self.surveyed = Some(Surveyed { ended: Instant::now(), took: began.elapsed() });
    }

    /// The new survey comes once the queued repairs are done. It must not wait for a whole recode.
    pub fn request_survey(&mut self) {
        self.surveyed = None;
        self.rewrites.clear();
    }

    pub fn has_given_up(&self, id: SegmentId) -> bool {
        self.given_up.contains(&id)
    }

    /// Without an error, the segment is beyond repair with the disks that are here.
    pub fn give_up(&mut self, id: SegmentId, error: Option<Error>) {
        self.given_up.insert(id);
        if let Some(error) = error {
            if self.failure.as_ref().is_none_or(|(last, _)| *last != error) {
                log::error!("segment {id}: {error}");
            }
            self.failure = Some((error, Instant::now()));
        }
    }

    /// For a failure that concerns no one segment.
    pub fn note_failure(&mut self, error: Error) {
        log::warn!("{error}");
        self.failure = Some((error, Instant::now()));
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref().map(|(error, _)| error)
    }

    pub fn is_due_for_retry(&self) -> bool {
        self.failure.as_ref().is_some_and(|(_, at)| at.elapsed() >= RETRY_FAILED)
    }
}
