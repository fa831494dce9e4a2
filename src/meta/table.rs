//! The segment table: where the shards of each sealed segment lie.

use std::sync::Arc;

use super::Store;
use super::keys::{Ino, Key, Tag};
use super::usage::Usage;
use super::view::{Txn, View};
use crate::code::Params;
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::segment::{Segment, SegmentId};

/// Sums up the segments that have entered the table, for those who keep track of its health.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrivals {
    /// How many came without all their shards, or with a code that is no longer the pool's.
    pub incomplete: u64,
    /// The fewest shards that any of those had to spare.
    pub least_spare: Option<usize>,
}

impl Arrivals {
    pub(super) fn note(&mut self, segments: &[Arc<Segment>], code: Params) {
        for segment in segments {
            let lacking = segment.shards.iter().filter(|shard| shard.disk == DiskId::NONE).count();
            if lacking > 0 || segment.layout.code != code {
                let spare = segment.layout.code.r().saturating_sub(lacking);
                *self = Self {
                    incomplete: self.incomplete + 1,
                    least_spare: Some(self.least_spare.map_or(spare, |least| least.min(spare))),
                };
            }
        }
    }
}

impl Store {
    /// Fails with `ENOSPC` while data of this file, or of any, has less parity than it should because
    /// a disk was full. Such data is committed, but fsync must not vouch for it.
    pub fn check_parity(&self, ino: Option<Ino>) -> Result<()> {
        for id in self.segments.cramped() {
            let view = self.view()?;
            let lacking = self.segments.holds(id) || view.segment(id)?.as_ref().is_some_and(lacks_shards);
            if !lacking || !view.in_use(id)? {
                self.segments.forget_cramped(id);
            } else if let Some((user, _)) = view.users(id, (ino.unwrap_or(Ino(0)), 0))?.next().transpose()?
                && ino.is_none_or(|ino| ino == user)
            {
                return Err(Error::new(
                    libc::ENOSPC,
                    "a disk is too full for its share of the data; free some space on it",
                ));
            }
        }
        Ok(())
    }

    pub fn arrivals(&self) -> Arrivals {
        *self.recorded.lock()
    }

    /// Starts the sums afresh, unless more has arrived since `seen`.
    pub fn acknowledge(&self, seen: Arrivals) {
        let mut arrivals = self.recorded.lock();
        if *arrivals == seen {
            *arrivals = Arrivals::default();
        }
    }
}

pub(super) fn segment_key(id: SegmentId) -> Key {
    Key::new(Tag::Segment).u64(id.0)
}

/// Present while any row may name no disk for a shard, so that a mount knows before it has read them all.
pub(super) fn lacking_key() -> Key {
    Key::new(Tag::Bookmark).bytes(b"lacking")
}

pub(super) fn lacks_shards(segment: &Segment) -> bool {
    segment.shards.iter().any(|shard| shard.disk == DiskId::NONE)
}

impl View<'_> {
    pub fn may_lack_shards(&self) -> Result<bool> {
        Ok(self.get(&lacking_key())?.is_some())
    }

    pub fn segment(&self, id: SegmentId) -> Result<Option<Segment>> {
        self.get(&segment_key(id))?.map(|row| Segment::decode(id, &row)).transpose()
    }

    /// In the order of their ids.
    pub fn segments(&self, from: SegmentId) -> Result<impl Iterator<Item = Result<Segment>>> {
        let rows = self.scan(&segment_key(from), 1)?;
        Ok(rows.map(|record| record.and_then(|(key, row)| Segment::decode(SegmentId(key.u64_at(0)?), &row))))
    }

    /// Whether any extent points into the segment.
    pub fn in_use(&self, id: SegmentId) -> Result<bool> {
        Ok(self.usage(id)?.referenced > 0 || self.has_users(id)?)
    }
}

impl Txn<'_> {
    /// Records where a segment's shards lie now. Those that are new must be durable already.
    pub fn put_segment(&mut self, segment: &Segment) {
        self.put(segment_key(segment.id), &segment.encode());
        if lacks_shards(segment) {
            self.put(lacking_key(), &[]);
        }
    }

    /// Notes that a survey found every segment whole, unless an incomplete one has arrived since.
    pub fn note_all_whole(&mut self) {
        if self.store.arrivals().incomplete == 0 {
            self.delete(lacking_key());
        }
    }

    /// Drops a segment if nothing points into it, and returns its row if it was ever sealed. Its
    /// shards may be deleted once this is durable.
    pub(super) fn free_segment(&mut self, id: SegmentId) -> Result<Option<Segment>> {
        let usage = self.usage(id)?;
        if usage.rank() != Some(0) || self.store.segments.holds(id) || self.has_users(id)? {
            return Ok(None);
        }
        let segment = self.segment(id)?;
        self.set_usage(id, usage, Usage::default());
        self.set_damage(id, &[])?;
        self.delete(segment_key(id));
        Ok(segment)
    }
}
