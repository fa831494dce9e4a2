//! The segment table: where the shards of each sealed segment lie.

use bytes::Buf;

use super::usage::Usage;
use crate::error::Result;
use crate::meta::keys::{Key, Tag, Value};
use crate::meta::table::{Txn, View};
use crate::pool::DiskId;
use crate::segment::{Segment, SegmentId};

pub fn segment_key(id: SegmentId) -> Key {
    Key::new(Tag::Segment).u64(id.0)
}

/// Present while any row may name no disk for a shard, so that a mount knows before it has read them all.
pub fn lacking_key() -> Key {
    Key::new(Tag::Bookmark).bytes(b"lacking")
}

pub fn lacks_shards(segment: &Segment) -> bool {
    segment.shards.iter().any(|shard| shard.disk == DiskId::NONE)
}

fn last_sealed_key(epoch: u64) -> Key {
    Key::new(Tag::Bookmark).bytes(b"sealed").u64(epoch)
}

/// The record that makes `id` the last segment of its epoch to have entered the table.
pub fn last_sealed_row(id: SegmentId) -> (Key, Value) {
    (last_sealed_key(id.epoch()), Value::from_slice(&id.0.to_be_bytes()))
}

impl View<'_> {
    /// Whether this history has got past the segment. If such a segment has no row, it was freed. Any
    /// other may be from commits that the metadata has lost.
    pub fn has_passed(&self, id: SegmentId) -> Result<bool> {
        let Some(value) = self.get(&last_sealed_key(id.epoch()))? else { return Ok(false) };
        Ok(id.0 <= (&value[..]).try_get_u64()?)
    }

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

    /// The segment's row, unless nothing points into it any more.
    pub fn live_segment(&self, id: SegmentId) -> Result<Option<Segment>> {
        if self.in_use(id)? { self.segment(id) } else { Ok(None) }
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
        if self.table.unsurveyed.get().needing_work == 0 {
            self.delete(lacking_key());
        }
    }

    /// Drops a segment if nothing points into it, and returns its row if it was ever sealed. Its
    /// shards may be deleted once this is durable.
    pub(in crate::meta) fn free_segment(&mut self, id: SegmentId) -> Result<Option<Segment>> {
        let usage = self.usage(id)?;
        if usage.rank() != Some(0) || self.table.segments.buffer.holds(id) || self.has_users(id)? {
            return Ok(None);
        }
        let segment = self.segment(id)?;
        self.set_usage(id, usage, Usage::default());
        self.set_damage(id, &[])?;
        self.delete(segment_key(id));
        Ok(segment)
    }
}
