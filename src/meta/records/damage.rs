//! Remembers the parts of segments that could not be mended.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::error::Result;
use crate::meta::keys::{Key, Tag};
use crate::meta::table::{Txn, View};
use crate::segment::SegmentId;

fn damage_key(id: SegmentId) -> Key {
    Key::new(Tag::Damage).u64(id.0)
}

fn decode(mut value: &[u8]) -> Result<Vec<Range<usize>>> {
    (0..value.len() / 8).map(|_| Ok(value.try_get_u32()? as usize..value.try_get_u32()? as usize)).collect()
}

impl View<'_> {
    /// Each damaged segment, with the ranges of its data that cannot be read.
    pub fn damaged_segments(&self) -> Result<impl Iterator<Item = Result<(SegmentId, Vec<Range<usize>>)>>> {
        let records = self.scan(&Key::new(Tag::Damage), 1)?;
        Ok(records.map(|record| record.and_then(|(key, value)| Ok((SegmentId(key.u64_at(0)?), decode(&value)?)))))
    }

    pub fn damage(&self, id: SegmentId) -> Result<Vec<Range<usize>>> {
        decode(&self.get(&damage_key(id))?.unwrap_or_default())
    }
}

impl Txn<'_> {
    pub fn set_damage(&mut self, id: SegmentId, ranges: &[Range<usize>]) -> Result<()> {
        if self.damage(id)? == ranges {
            return Ok(());
        }
        let mut value = Vec::new();
        ranges.iter().flat_map(|range| [range.start, range.end]).for_each(|bound| value.put_u32(bound as u32));
        if value.is_empty() {
            self.delete(damage_key(id))
        } else {
            self.put(damage_key(id), &value)
        }
        Ok(())
    }
}
