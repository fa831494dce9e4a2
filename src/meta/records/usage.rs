//! Counts how much of each segment is in use, and ranks the segments that are worth cleaning.

use bytes::Buf;

use crate::error::Result;
use crate::meta::keys::{Ino, Key, Tag, Value};
use crate::meta::space::Totals;
use crate::meta::table::{BEFORE_ALL_USERS, Txn, User, View};
use crate::segment::{Closed, Segment, SegmentId};

/// Ranks are 0 for a dead segment, then 1 to `STEPS` by the share in use.
const STEPS: u64 = 64;
/// Short segments have their own ranks, in the same steps, from this one on.
const SHORT: u8 = 128;
/// More than any pool holds, and little enough that sums of damaged totals cannot overflow.
const MAX_TOTAL: u64 = 1 << 56;
/// The records of a dead segment that one transaction removes.
const REMAINS_PER_TXN: usize = 256;

/// How the bytes in use follow from the sum of the extents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Count {
    /// No two extents overlap, so it is that sum.
    #[default]
    Unshared,
    /// Extents overlap or once did, and the segment's coverage records keep `live` exact.
    Shared { live: u64 },
    /// It is at most that sum. The first release leaves every record that it writes in this state.
    Estimated,
    /// Still estimated, but the coverage records and these figures are right for the users up to `after`.
    Recounting { after: User, referenced: u64, live: u64 },
}

impl Count {
    pub const RECOUNT_FROM_START: Self = Self::Recounting { after: BEFORE_ALL_USERS, referenced: 0, live: 0 };

    /// An estimate is never wrong, so that is what anything unreadable stands for.
    fn decode(mut value: &[u8]) -> Self {
        let kind = value.try_get_u8().ok();
        let fields: Vec<_> = std::iter::from_fn(|| value.try_get_u64().ok()).collect();
        match (kind, &fields[..]) {
            (Some(1), []) => Self::Unshared,
            (Some(2), &[live]) => Self::Shared { live },
            (Some(3), &[ino, end, referenced, live]) => Self::Recounting { after: (Ino(ino), end), referenced, live },
            _ => Self::Estimated,
        }
    }

    fn encode(self, out: &mut Value) {
        let (kind, fields): (u8, &[u64]) = match self {
            Self::Estimated => return,
            Self::Unshared => (1, &[]),
            Self::Shared { live } => (2, &[live]),
            Self::Recounting { after: (ino, end), referenced, live } => (3, &[ino.0, end, referenced, live]),
        };
        out.push(kind);
        fields.iter().for_each(|field| out.extend_from_slice(&field.to_be_bytes()));
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The sum of the extents that point into it.
    pub referenced: u64,
    /// Zero while it is open.
    pub len: u32,
    pub short: bool,
    pub count: Count,
}

impl Usage {
    pub fn is_exact(self) -> bool {
        matches!(self.count, Count::Unshared | Count::Shared { .. })
    }

    /// False if an exact count cannot be right.
    pub fn is_plausible(self) -> bool {
        match self.count {
            Count::Shared { live } => live == self.live() && (live == 0) == (self.referenced == 0),
            _ => true,
        }
    }

    pub fn live(self) -> u64 {
        let most = self.referenced.min(if self.len == 0 { u32::MAX } else { self.len }.into());
        match self.count {
            Count::Shared { live } => live.min(most),
            _ => most,
        }
    }

    pub fn totals(self) -> Totals {
        Totals { live: self.live(), dead: u64::from(self.len).saturating_sub(self.live()) }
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
        let (referenced, len, short) = (value.try_get_u64()?, value.try_get_u32()?, value.try_get_u8()? != 0);
        Ok(Self { referenced, len, short, count: Count::decode(value) })
    }

    fn encode(self) -> Value {
        let mut value = Value::from_slice(&self.referenced.to_be_bytes());
        value.extend_from_slice(&self.len.to_be_bytes());
        value.push(self.short.into());
        self.count.encode(&mut value);
        value
    }
}

/// A segment that cleaning would gain from.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub id: SegmentId,
    pub live: u64,
    pub dead: u64,
}

pub fn usage_key(id: SegmentId) -> Key {
    Key::new(Tag::Usage).u64(id.0)
}

pub fn rank_key(rank: u8, id: SegmentId) -> Key {
    Key::new(Tag::Rank).bytes(&[rank]).u64(id.0)
}

impl View<'_> {
    pub(in crate::meta) fn stored_totals(&self) -> Result<Totals> {
        let Some(value) = self.get(&Key::new(Tag::Totals))? else { return Ok(Totals::default()) };
        let mut value = &value[..];
        Ok(Totals { live: value.try_get_u64()?.min(MAX_TOTAL), dead: value.try_get_u64()?.min(MAX_TOTAL) })
    }

    pub(in crate::meta) fn usage(&self, id: SegmentId) -> Result<Usage> {
        self.get(&usage_key(id))?.map_or(Ok(Usage::default()), |value| Usage::decode(&value))
    }

    /// False only if it is known that no two extents overlap in the segment.
    pub fn may_share(&self, id: SegmentId) -> Result<bool> {
        let usage = self.usage(id)?;
        Ok(!usage.is_exact() || usage.live() < usage.referenced)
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
    pub(in crate::meta) fn note_closing(&mut self, closed: Closed) -> Result<()> {
        let old = self.usage(closed.id)?;
        self.set_usage(closed.id, old, Usage { len: closed.len, short: closed.short, ..old });
        self.space_changes.closed.push(closed.id);
        Ok(())
    }

    /// What to record for a segment whose count is wrong: it passes for full until it is counted again.
    pub(in crate::meta) fn doubt(&mut self, id: SegmentId, old: Usage) -> Usage {
        log::warn!("the count of the bytes in use in segment {id} is wrong; it will be counted again");
        self.space_changes.needs_recount(id);
        Usage { referenced: old.referenced.max(old.len.into()).max(1), count: Count::Estimated, ..old }
    }

    /// One step of taking a dead segment out of the table. The last step returns its row, if it was
    /// ever sealed. Once that is durable, the row goes to `Deleter::delete_freed`.
    pub fn free_dead(&mut self, id: SegmentId) -> Result<Option<Segment>> {
        let usage = self.usage(id)?;
        if usage.totals().live > 0 || usage.len == 0 || self.table.segments.buffer.holds(id) {
            return Ok(None);
        }
        if usage.referenced > 0 || self.has_users(id)? {
            let doubted = self.doubt(id, usage);
            self.set_usage(id, usage, doubted);
            return Ok(None);
        }
        if self.drop_forwards(id, REMAINS_PER_TXN)?.worked() {
            return Ok(None);
        }
        // What is left of a large tree goes in the next step.
        if self.drop_coverage(id, REMAINS_PER_TXN)?.worked() && self.drop_coverage(id, 1)?.worked() {
            return Ok(None);
        }
        let row = self.free_segment(id)?;
        self.space_changes.freed += row.as_ref().map_or(0, |row| row.geometry.len as u64);
        Ok(row)
    }

    pub(in crate::meta) fn set_usage(&mut self, id: SegmentId, old: Usage, new: Usage) {
        if old.rank() != new.rank() {
            old.rank().inspect(|&rank| self.delete(rank_key(rank, id)));
            new.rank().inspect(|&rank| self.put(rank_key(rank, id), &[]));
        }
        let (minus, plus, totals) = (old.totals(), new.totals(), &mut self.totals);
        totals.live = totals.live.saturating_add(plus.live).saturating_sub(minus.live);
        totals.dead = totals.dead.saturating_add(plus.dead).saturating_sub(minus.dead);
        self.space_changes.gain += plus.gain() as i64 - minus.gain() as i64;
        if new == Usage::default() {
            return self.delete(usage_key(id));
        }
        self.put(usage_key(id), &new.encode());
    }

    /// Totals change with every write, so they become a record only once per commit.
    pub(in crate::meta) fn store_totals(&mut self) -> Result<()> {
        if self.stored_totals()? != self.totals {
            self.put(
                Key::new(Tag::Totals),
                [self.totals.live.to_be_bytes(), self.totals.dead.to_be_bytes()].as_flattened(),
            );
        }
        Ok(())
    }
}
