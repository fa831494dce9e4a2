//! Verifies everything: labels, mirrors, and every shard, parity included. Its place is kept in the
//! metadata, so it carries on after a restart.

use bytes::{Buf, BufMut};

use super::Volume;
use super::report::{ActivityKind, ScrubTotals};
use super::work::Work;
use crate::clock;
use crate::error::Result;
use crate::meta::{Key, Tag};
use crate::segment::SegmentId;

#[derive(Clone, Copy)]
pub(super) struct Scrub {
    /// `MIN` until the labels and mirrors are done.
    next: SegmentId,
    /// Segments from here on were written after it began.
    until: SegmentId,
    totals: ScrubTotals,
}

fn bookmark() -> Key {
    Key::new(Tag::Bookmark).bytes(b"scrub")
}

impl Scrub {
    fn encode(&self) -> Vec<u8> {
        let ScrubTotals { bytes_checked, damaged, healed, finished_at } = self.totals;
        let mut out = Vec::new();
        let fields = [self.next.0, self.until.0, bytes_checked, damaged, healed, finished_at.unwrap_or(0)];
        fields.into_iter().for_each(|field| out.put_u64(field));
        out
    }

    fn decode(mut value: &[u8]) -> Result<Self> {
        let mut field = || value.try_get_u64();
        let (next, until) = (SegmentId(field()?), SegmentId(field()?));
        let (bytes_checked, damaged, healed, finished_at) =
            (field()?, field()?, field()?, Some(field()?).filter(|&at| at != 0));
        Ok(Self { next, until, totals: ScrubTotals { bytes_checked, damaged, healed, finished_at } })
    }

    fn add(&mut self, found: ScrubTotals) {
        let totals = &mut self.totals;
        totals.bytes_checked = totals.bytes_checked.saturating_add(found.bytes_checked);
        totals.damaged = totals.damaged.saturating_add(found.damaged);
        totals.healed = totals.healed.saturating_add(found.healed);
    }
}

impl Volume {
    pub(super) fn resume_scrub(&self, work: &mut Work) -> Result<()> {
        let scrub = self.store.view()?.get(&bookmark())?.map(|value| Scrub::decode(&value)).transpose()?;
        scrub.inspect(|&scrub| self.show_scrub(work, scrub));
        Ok(())
    }

    /// Does nothing if one is under way.
    pub(super) fn start_scrub(&self, work: &mut Work) -> Result<()> {
        if work.scrub.is_some() {
            return Ok(());
        }
        self.store.sync()?;
        self.retry(work);
        let until = self.store.segments().first_unrecorded();
        self.save_scrub(work, Scrub { next: SegmentId::MIN, until, totals: ScrubTotals::default() })?;
        self.store.sync()
    }

    fn show_scrub(&self, work: &mut Work, scrub: Scrub) {
        work.scrub = Some(scrub).filter(|scrub| scrub.totals.finished_at.is_none());
        self.board.lock().scrub = Some(scrub.totals);
    }

    fn save_scrub(&self, work: &mut Work, scrub: Scrub) -> Result<()> {
        let mut txn = self.store.begin_upkeep()?;
        txn.put(bookmark(), &scrub.encode());
        txn.commit().map(|()| self.show_scrub(work, scrub))
    }

    pub(super) fn scrub_step(&self, work: &mut Work) -> Result<bool> {
        let Some(mut scrub) = work.scrub else { return Ok(false) };
        self.board.lock().advance(ActivityKind::Scrub, 0);
        if self.held_back(&self.scrub_pace) {
            return Ok(true);
        }
        let next = self.store.view()?.segments(scrub.next)?.next().transpose()?.map(|segment| segment.id);
        if scrub.next == SegmentId::MIN {
            for (damaged, healed) in [self.pool().scrub_labels()?, self.store.scrub_mirrors()?] {
                scrub.add(ScrubTotals { damaged, healed, ..ScrubTotals::default() });
            }
            scrub.next = SegmentId::MIN.next();
        } else if let Some(id) = next.filter(|&id| id < scrub.until) {
            self.paced(&self.scrub_pace, || {
                let found = self.check(work, id);
                scrub.add(found);
                self.board.lock().advance(ActivityKind::Scrub, found.bytes_checked);
                found.bytes_checked
            });
            scrub.next = id.next();
        } else {
            scrub.totals.finished_at = Some(clock::unix_seconds().max(1));
            work.sweeps.all_again();
            self.board.lock().finish(&[ActivityKind::Scrub]);
        }
        self.save_scrub(work, scrub).map(|()| true)
    }
}
