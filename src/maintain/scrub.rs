//! Verifies everything: labels, mirrors, and every shard, parity included. Its place is kept in the
//! metadata, so it carries on after a restart.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::reconcile::Reconciler;
use super::repair::{Survey, Verifier};
use super::support::{Pace, Progress, Published, Subscription, WorkQueue};
use crate::clock;
use crate::error::Result;
use crate::meta::{Key, Store, Tag};
use crate::pool::Scrubbed;
use crate::segment::SegmentId;
use crate::status::{ActivityKind, ScrubTotals};
use crate::step::Step;

#[derive(Clone, Copy)]
struct Scrub {
    /// `MIN` until the labels and mirrors are done.
    next: SegmentId,
    /// Segments from here on were written after it began.
    until: SegmentId,
    totals: ScrubTotals,
}

fn bookmark() -> Key {
    Key::new(Tag::Bookmark).bytes(b"scrub")
}

/// The last scrub that has finished, while another runs.
fn bookmark_of_previous() -> Key {
    Key::new(Tag::Bookmark).bytes(b"previous-scrub")
}

impl Scrub {
    fn encode(&self) -> Vec<u8> {
        let ScrubTotals { bytes_checked, damaged, healed, skipped, finished_at } = self.totals;
        let mut out = Vec::new();
        let fields = [self.next.0, self.until.0, bytes_checked, damaged, healed, finished_at.unwrap_or(0), skipped];
        fields.into_iter().for_each(|field| out.put_u64(field));
        out
    }

    fn decode(mut value: &[u8]) -> Result<Self> {
        let mut field = || value.try_get_u64();
        let (next, until) = (SegmentId(field()?), SegmentId(field()?));
        let (bytes_checked, damaged, healed, finished_at) =
            (field()?, field()?, field()?, Some(field()?).filter(|&at| at != 0));
        let skipped = field().unwrap_or(0);
        Ok(Self { next, until, totals: ScrubTotals { bytes_checked, damaged, healed, skipped, finished_at } })
    }

    fn add(&mut self, found: ScrubTotals) {
        let totals = &mut self.totals;
        totals.bytes_checked = totals.bytes_checked.saturating_add(found.bytes_checked);
        totals.damaged = totals.damaged.saturating_add(found.damaged);
        totals.healed = totals.healed.saturating_add(found.healed);
        totals.skipped = totals.skipped.saturating_add(found.skipped);
    }
}

pub struct Scrubber {
    store: Arc<Store>,
    pace: Arc<Pace>,
    progress: Arc<Progress>,
    running: Option<Scrub>,
    /// The totals of the scrub that is running, or else of the last one.
    totals: Published<Option<ScrubTotals>>,
    /// When a scrub last finished.
    last_finished: Published<Option<u64>>,
    was_cancelled: bool,
}

impl Scrubber {
    pub fn new(store: Arc<Store>, pace: Arc<Pace>, progress: Arc<Progress>) -> Self {
        Self {
            store,
            pace,
            progress,
            running: None,
            totals: Published::default(),
            last_finished: Published::default(),
            was_cancelled: false,
        }
    }

    pub fn subscribe(&self) -> Subscription<Option<ScrubTotals>> {
        self.totals.subscribe()
    }

    pub fn subscribe_to_last_finished(&self) -> Subscription<Option<u64>> {
        self.last_finished.subscribe()
    }

    pub fn was_cancelled(&self) -> bool {
        self.was_cancelled
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// Picks up where an earlier mount left off.
    pub fn load(&mut self) -> Result<()> {
        for key in [bookmark_of_previous(), bookmark()] {
            let stored = self.store.view()?.get(&key)?;
            if let Some(value) = stored {
                self.publish(Scrub::decode(&value)?);
            }
        }
        Ok(())
    }

    /// The scrub covers the segments that have been committed so far.
    pub fn start(&mut self) -> Result<()> {
        self.copy_record(bookmark(), bookmark_of_previous())?;
        self.was_cancelled = false;
        let until = self.store.segments().buffer.first_unrecorded();
        self.save(Scrub { next: SegmentId::MIN, until, totals: ScrubTotals::default() })?;
        self.store.sync()
    }

    /// Goes back to the totals of the last scrub that finished. Says whether one was running.
    pub fn cancel(&mut self) -> Result<bool> {
        if !self.is_running() {
            return Ok(false);
        }
        self.copy_record(bookmark_of_previous(), bookmark())?;
        (self.running, self.was_cancelled) = (None, true);
        self.totals.set(None);
        self.load()?;
        self.store.sync().map(|()| true)
    }

    fn copy_record(&self, from: Key, to: Key) -> Result<()> {
        let mut txn = self.store.begin_background()?;
        match txn.get(&from)? {
            Some(value) => txn.put(to, &value),
            None => txn.delete(to),
        }
        txn.apply()
    }

    /// Checks the labels and the mirrors, or one segment. At the end it has every disk reconciled again.
    pub fn step(
        &mut self,
        queue: &mut WorkQueue,
        verifier: &mut Verifier,
        reconciler: &mut Reconciler,
        survey: &Survey,
    ) -> Result<Step> {
        let Some(mut scrub) = self.running else { return Ok(Step::Idle) };
        self.progress.show(ActivityKind::Scrub, survey.bytes_stored(), scrub.totals.bytes_checked);
        if self.pace.holds_back() {
            return Ok(Step::Worked);
        }
        let next = self.store.view()?.segments(scrub.next)?.next().transpose()?.map(|segment| segment.id);
        if scrub.next == SegmentId::MIN {
            for Scrubbed { damaged, healed } in [self.store.pool().labels.scrub()?, self.store.keeper.scrub()?] {
                scrub.add(ScrubTotals { damaged, healed, ..ScrubTotals::default() });
            }
            scrub.next = SegmentId::MIN.next();
        } else if let Some(id) = next.filter(|&id| id < scrub.until) {
            let found = self.pace.charge(|| verifier.check(queue, id), |found| found.bytes_checked);
            self.progress.add(found.bytes_checked);
            scrub.add(found);
            scrub.next = id.next();
        } else {
            scrub.totals.finished_at = Some(clock::unix_seconds().max(1));
            reconciler.redo_all();
            self.progress.finish(&[ActivityKind::Scrub]);
        }
        self.save(scrub)?;
        Ok(Step::Worked)
    }

    fn save(&mut self, scrub: Scrub) -> Result<()> {
        let mut txn = self.store.begin_background()?;
        txn.put(bookmark(), &scrub.encode());
        txn.apply()?;
        self.publish(scrub);
        Ok(())
    }

    fn publish(&mut self, scrub: Scrub) {
        self.running = Some(scrub).filter(|scrub| scrub.totals.finished_at.is_none());
        self.totals.set(Some(scrub.totals));
        self.last_finished.update(|last| *last = scrub.totals.finished_at.or(*last));
    }
}
