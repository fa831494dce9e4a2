//! Counts how much of each segment is in use, and ranks the segments that are worth cleaning.

use bytes::{Buf, BufMut};

use super::keys::{Key, Tag};
use super::view::{Txn, View};
use crate::error::{Error, Result};
use crate::segment::{Closed, SegmentId};

/// Ranks are 0 for a dead segment, then 1 to `STEPS` by the share in use.
const STEPS: u64 = 64;
/// Short segments have their own ranks, in the same steps, from this one on.
const SHORT: u8 = 128;
/// More than any pool holds, and little enough that sums of damaged totals cannot overflow.
const MAX_TOTAL: u64 = 1 << 56;

/// Over all segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Bytes in use. Shared bytes count for each user, up to their segment's length.
    pub live: u64,
    /// Bytes of closed segments that are not in use.
    pub dead: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    /// The sum of the extents that point into it.
    pub referenced: u64,
    /// Zero while it is open.
    pub len: u32,
    pub short: bool,
}

impl Usage {
    pub fn totals(self) -> Totals {
        let live = self.referenced.min(if self.len == 0 { u32::MAX } else { self.len }.into());
        Totals { live, dead: u64::from(self.len).saturating_sub(live) }
    }

    pub fn rank(self) -> Option<u8> {
        let step = (1 + (self.totals().live * STEPS).checked_div(self.len.into())?) as u8;
        match (self.referenced, self.short) {
            (0, _) => Some(0),
            (_, true) => Some(SHORT + step),
            (_, false) => (u64::from(step) <= STEPS).then_some(step),
        }
    }

    pub fn decode(mut value: &[u8]) -> Result<Self> {
        Ok(Self { referenced: value.try_get_u64()?, len: value.try_get_u32()?, short: value.try_get_u8()? != 0 })
    }
}

/// A segment that cleaning would gain from.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub id: SegmentId,
    pub live: u64,
    pub dead: u64,
}

fn usage_key(id: SegmentId) -> Key {
    Key::new(Tag::Usage).u64(id.0)
}

pub(super) fn rank_key(rank: u8, id: SegmentId) -> Key {
    Key::new(Tag::Rank).bytes(&[rank]).u64(id.0)
}

impl View<'_> {
    pub(super) fn stored_totals(&self) -> Result<Totals> {
        let Some(value) = self.get(&Key::new(Tag::Totals))? else { return Ok(Totals::default()) };
        let mut value = &value[..];
        Ok(Totals { live: value.try_get_u64()?.min(MAX_TOTAL), dead: value.try_get_u64()?.min(MAX_TOTAL) })
    }

    pub(super) fn usage(&self, id: SegmentId) -> Result<Usage> {
        self.get(&usage_key(id))?.map_or(Ok(Usage::default()), |value| Usage::decode(&value))
    }

    /// Dead segments, then the others with dead bytes, emptiest first.
    pub fn sparse_segments(&self) -> Result<impl Iterator<Item = Result<Candidate>>> {
        self.ranked(0..SHORT)
    }

    /// Short segments that are in use, emptiest first.
    pub fn short_segments(&self) -> Result<impl Iterator<Item = Result<Candidate>>> {
        self.ranked(SHORT..u8::MAX)
    }

    fn ranked(&self, ranks: std::ops::Range<u8>) -> Result<impl Iterator<Item = Result<Candidate>>> {
        let records = self.scan(&rank_key(ranks.start, SegmentId::MIN), 1)?;
        let records =
            records.take_while(move |record| record.as_ref().map_or(true, |(key, _)| key.get(1) < Some(&ranks.end)));
        Ok(records.map(|record| {
            let id = SegmentId(record?.0.u64_at(1)?);
            let Totals { live, dead } = self.usage(id)?.totals();
            Ok(Candidate { id, live, dead })
        }))
    }
}

impl Txn<'_> {
    pub(super) fn refer(&mut self, segment: SegmentId, bytes: i64) {
        match self.references.iter_mut().rev().take(4).find(|(id, _)| *id == segment) {
            Some((_, sum)) => *sum += bytes,
            None => self.references.push((segment, bytes)),
        }
    }

    pub(super) fn settle_references(&mut self) -> Result<()> {
        let mut references = std::mem::take(&mut self.references);
        references.sort_unstable();
        for same in references.chunk_by(|a, b| a.0 == b.0) {
            let (id, bytes) = (same[0].0, same.iter().map(|(_, bytes)| bytes).sum());
            let old = self.usage(id)?;
            let referenced = old.referenced.checked_add_signed(bytes).ok_or_else(|| Error::malformed("usage count"))?;
            self.set_usage(id, old, Usage { referenced, ..old });
        }
        Ok(())
    }

    pub(super) fn note_closing(&mut self, closed: Closed) -> Result<()> {
        let old = self.usage(closed.id)?;
        self.set_usage(closed.id, old, Usage { len: closed.len, short: closed.short, ..old });
        Ok(())
    }

    pub(super) fn set_usage(&mut self, id: SegmentId, old: Usage, new: Usage) {
        if old.rank() != new.rank() {
            old.rank().inspect(|&rank| self.delete(rank_key(rank, id)));
            new.rank().inspect(|&rank| self.put(rank_key(rank, id), &[]));
        }
        let (minus, plus, totals) = (old.totals(), new.totals(), &mut self.totals);
        totals.live = totals.live.saturating_add(plus.live).saturating_sub(minus.live);
        totals.dead = totals.dead.saturating_add(plus.dead).saturating_sub(minus.dead);
        if new == Usage::default() {
            return self.delete(usage_key(id));
        }
        let mut value = [0; 13];
        let mut out = &mut value[..];
        out.put_u64(new.referenced);
        out.put_u32(new.len);
        out.put_u8(new.short.into());
        self.put(usage_key(id), &value);
    }

    /// Totals change with every write, so they become a record only once per commit.
    pub(super) fn store_totals(&mut self) -> Result<()> {
        if self.stored_totals()? != self.totals {
            self.put(
                Key::new(Tag::Totals),
                [self.totals.live.to_be_bytes(), self.totals.dead.to_be_bytes()].as_flattened(),
            );
        }
        Ok(())
    }
}
