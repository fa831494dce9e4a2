//! Which bytes of which segments make up a file. Several extents may point at the same bytes.
//!
//! An extent is keyed by where it ends, so the one that holds an offset is the next key after it.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::meta::keys::{Ino, Key, Tag};
use crate::meta::table::{Event, Txn, View};
use crate::segment::{SegmentId, Span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// In the file.
    pub offset: u64,
    pub span: Span,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.span.len)
    }

    /// The part of it within `range`, if any.
    pub fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.offset.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self { offset: start, span: self.span.slice(start - self.offset, end - start) })
    }

    pub(in crate::meta) fn decode(end: u64, mut value: &[u8]) -> Result<Self> {
        let span =
            Span { segment: SegmentId(value.try_get_u64()?), offset: value.try_get_u32()?, len: value.try_get_u32()? };
        let offset =
            end.checked_sub(span.len.into()).filter(|_| span.len > 0 && span.offset.checked_add(span.len).is_some());
        Ok(Self { offset: offset.ok_or_else(|| Error::malformed("extent"))?, span })
    }
}

/// How far a change got that handles a limited number of extents per transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RangeDone {
    /// The range is done up to here.
    pub reached: u64,
    /// By how much the file's mapped bytes changed.
    pub mapped: i64,
}

fn extent_key(ino: Ino, end: u64) -> Key {
    Key::new(Tag::Extent).u64(ino.0).u64(end)
}

fn backref_key(segment: SegmentId, ino: Ino, end: u64) -> Key {
    Key::new(Tag::Backref).u64(segment.0).u64(ino.0).u64(end)
}

impl View<'_> {
    /// The whole extents that overlap `range`, in order.
    pub fn extents(&self, ino: Ino, range: Range<u64>) -> Result<impl Iterator<Item = Result<Extent>>> {
        let records = self.scan(&extent_key(ino, range.start.saturating_add(1)), 1 + 8)?;
        let extents = records.map(|record| record.and_then(|(key, value)| Extent::decode(key.u64_at(8)?, &value)));
        let mut covered = range.start;
        // Stopping once the range is covered saves looking at, and perhaps loading, the next record.
        let mut extents =
            extents.take_while(move |extent| extent.as_ref().map_or(true, |extent| extent.offset < range.end));
        Ok(std::iter::from_fn(move || {
            let extent = (covered < range.end).then(|| extents.next())??;
            covered = extent.as_ref().map_or(u64::MAX, Extent::end);
            Some(extent)
        }))
    }

    fn extent_ending(&self, ino: Ino, end: u64) -> Result<Option<Extent>> {
        self.get(&extent_key(ino, end))?.map(|value| Extent::decode(end, &value)).transpose()
    }

    /// Goes by the back references, and so holds whatever the segment's count says.
    pub(in crate::meta) fn has_users(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.scan(&Key::new(Tag::Backref).u64(segment.0), 1 + 8)?.next().transpose()?.is_some())
    }

    /// The extents that point into a segment, by file and offset, from after `(ino, end)` on.
    pub fn users(&self, segment: SegmentId, after: (Ino, u64)) -> Result<impl Iterator<Item = Result<(Ino, Extent)>>> {
        let backrefs = self.scan(&backref_key(segment, after.0, after.1.saturating_add(1)), 1 + 8)?;
        Ok(backrefs.map(move |record| {
            let (key, _) = record?;
            let ino = Ino(key.u64_at(8)?);
            let extent = self.extent_ending(ino, key.u64_at(16)?)?.filter(|extent| extent.span.segment == segment);
            Ok((ino, extent.ok_or_else(|| Error::malformed("back reference"))?))
        }))
    }
}

impl Txn<'_> {
    /// Leaves the back reference and the segment's count to the caller.
    pub(in crate::meta) fn put_extent_record(&mut self, ino: Ino, extent: Extent) {
        let mut value = [0; 16];
        let mut out = &mut value[..];
        out.put_u64(extent.span.segment.0);
        out.put_u32(extent.span.offset);
        out.put_u32(extent.span.len);
        self.put(extent_key(ino, extent.end()), &value);
    }

    fn insert_extent(&mut self, ino: Ino, extent: Extent) {
        self.put_extent_record(ino, extent);
        self.put(backref_key(extent.span.segment, ino, extent.end()), &[]);
        self.refer(extent.span, Event::Added((ino, extent.end())));
    }

    fn remove_extent(&mut self, ino: Ino, extent: Extent) {
        self.delete(extent_key(ino, extent.end()));
        self.delete(backref_key(extent.span.segment, ino, extent.end()));
        self.refer(extent.span, Event::Removed((ino, extent.end())));
    }

    /// Maps a hole, growing the extent before it where the bytes follow on.
    fn fill(&mut self, ino: Ino, mut extent: Extent) -> Result<()> {
        let before = if extent.offset > 0 { self.extent_ending(ino, extent.offset)? } else { None };
        if let Some(before) = before
            && before.span.segment == extent.span.segment
            && before.span.range().end == extent.span.range().start
        {
            self.remove_extent(ino, before);
            extent = Extent { span: Span { len: before.span.len + extent.span.len, ..before.span }, ..before };
        }
        self.insert_extent(ino, extent);
        Ok(())
    }

    /// Makes a hole of `range`, or of as much of its start as `limit` extents cover.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<RangeDone> {
        let extents = self.extents(ino, range.clone())?.take(limit).collect::<Result<Vec<_>>>()?;
        let mut progress = RangeDone { reached: range.end, mapped: 0 };
        for extent in &extents {
            self.remove_extent(ino, *extent);
            let kept = [extent.clip(&(0..range.start)), extent.clip(&(range.end..u64::MAX))];
            kept.into_iter().flatten().for_each(|kept| self.insert_extent(ino, kept));
            progress.mapped -= extent.clip(&range).map_or(0, |gone| i64::from(gone.span.len));
        }
        if let Some(last) = extents.last().filter(|_| extents.len() == limit) {
            progress.reached = last.end().min(range.end);
        }
        Ok(progress)
    }

    /// Points part of a file at `span`; returns the change in its mapped bytes.
    pub fn map(&mut self, ino: Ino, extent: Extent) -> Result<i64> {
        let removed = self.unmap(ino, extent.offset..extent.end(), usize::MAX)?.mapped;
        self.fill(ino, extent)?;
        Ok(removed + i64::from(extent.span.len))
    }

    /// Stores `data` at `offset` of a file that has no extent beyond `size`; returns the change in
    /// its mapped bytes. The transaction must have been begun with room for the data.
    pub fn write(&mut self, ino: Ino, mut offset: u64, data: &[u8], size: u64) -> Result<i64> {
        let end = offset + data.len() as u64;
        let removed = if offset < size { self.unmap(ino, offset..end.min(size), usize::MAX)?.mapped } else { 0 };
        for span in self.append(offset, data) {
            self.fill(ino, Extent { offset, span })?;
            offset += u64::from(span.len);
        }
        Ok(removed + data.len() as i64)
    }

    /// Adds bytes that belong at `offset` of some file to the open segment; nothing points at them yet.
    pub fn append(&mut self, offset: u64, data: &[u8]) -> impl Iterator<Item = Span> + use<> {
        // Whole blocks start on a block, and so does anything large; small files are packed tightly.
        let align =
            offset.is_multiple_of(BLOCK as u64) && (data.len().is_multiple_of(BLOCK) || data.len() >= 32 * BLOCK);
        let spans = self.table.segments.buffer.append(data, align);
        spans.iter().for_each(|&span| self.refer(span, Event::Appended));
        spans.into_iter()
    }

    /// Makes `to` share `range` of `from`, holes included, starting at `offset`; or as much of its
    /// start as `limit` extents on either side cover. Within one file the ranges must not overlap.
    /// The pool must have [`Feature::SharedCounts`](crate::pool::Feature).
    pub fn share(&mut self, from: Ino, range: Range<u64>, to: Ino, offset: u64, limit: usize) -> Result<RangeDone> {
        let extents = self.extents(from, range.clone())?.take(limit).collect::<Result<Vec<_>>>()?;
        let end = extents.last().filter(|_| extents.len() == limit).map_or(range.end, |last| last.end().min(range.end));
        let cleared = self.unmap(to, offset..offset + (end - range.start), limit)?;
        let done = range.start..range.start + (cleared.reached - offset);
        let mut mapped = cleared.mapped;
        for extent in extents.iter().filter_map(|extent| extent.clip(&done)) {
            self.fill(to, Extent { offset: offset + (extent.offset - range.start), ..extent })?;
            mapped += i64::from(extent.span.len);
        }
        Ok(RangeDone { reached: done.end, mapped })
    }
}
