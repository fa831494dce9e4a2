//! Moves a segment's data into new segments, which get the pool's code and its working disks. That
//! recodes the data, and drains a disk whose shards have nowhere else to go.

use std::sync::Arc;

use super::cleaner::Cleaner;
use super::evacuate::evacuate;
use crate::error::{Error, Result};
use crate::maintain::support::{Pace, Progress, Shutdown, WorkQueue};
use crate::meta::Store;
use crate::segment::SegmentId;
use crate::status::ActivityKind;
use crate::step::Step;

pub struct Recoder {
    store: Arc<Store>,
    cleaner: Arc<Cleaner>,
    pace: Arc<Pace>,
    progress: Arc<Progress>,
    shutdown: Arc<Shutdown>,
}

impl Recoder {
    pub fn new(
        store: Arc<Store>,
        cleaner: Arc<Cleaner>,
        pace: Arc<Pace>,
        progress: Arc<Progress>,
        shutdown: Arc<Shutdown>,
    ) -> Self {
        Self { store, cleaner, pace, progress, shutdown }
    }

    /// Rewrites one queued segment. `bytes_left` is what the survey has found to rewrite in all.
    pub fn step(&self, queue: &mut WorkQueue, bytes_left: u64) -> Result<Step> {
        // With disks missing, the new segments would have less redundancy than either code.
        if queue.rewrites.is_empty() || !self.store.pool().writes_whole_stripes() {
            self.progress.finish(&[ActivityKind::Recode]);
            return Ok(Step::Idle);
        }
        if self.pace.holds_back() {
            return Ok(Step::Worked);
        }
        let Some(id) = queue.rewrites.pop_front() else { return Ok(Step::Idle) };
        // The next survey comes once the other queued rewrites are done.
        queue.surveyed = None;
        let len = self.store.view()?.segment(id)?.map_or(0, |segment| segment.geometry.len as u64);
        self.progress.show(ActivityKind::Recode, bytes_left, 0);
        log::debug!("recode: rewriting segment {id}");
        if let Err(error) = self.pace.charge(|| self.rewrite(id), |_| len) {
            queue.give_up(id, Some(error));
        }
        self.progress.add(len);
        Ok(Step::Worked)
    }

    /// Empties a segment, making room as it goes.
    fn rewrite(&self, id: SegmentId) -> Result<()> {
        let segment = self.store.segments().capacity() as u64;
        while self.store.room().free < segment && self.cleaner.reclaim_for_writer().worked() {}
        let no_room = Error::new(libc::ENOSPC, "no room to move data; delete files or add a disk");
        // Unlike repacking, this may not give back what it borrows from the margin.
        if self.store.room().tight {
            return Err(no_room);
        }
        evacuate(&self.store, &self.shutdown, id)
            .map_err(|error| if error.errno() == libc::ENOSPC { no_room } else { error })?;
        if self.store.view()?.in_use(id)? {
            return Err(Error::io("part of it is lost; delete or restore the files that `pbfs status` lists"));
        }
        Ok(())
    }
}
