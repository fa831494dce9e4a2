//! Remembers where a segment's shared bytes have been copied to, while its extents are repointed.
//!
//! A segment may have more users than one transaction can change. So the cleaner copies its bytes
//! once, into *forwards*: the extents of a file that has no inode, and whose offsets are those of the
//! old segment. They keep the copies alive whatever programs delete meanwhile, and after a crash the
//! remaining users are pointed at the same copies.

use std::ops::Range;

use super::extents::Extent;
use crate::error::Result;
use crate::meta::keys::{Ino, Key, Tag};
use crate::meta::table::{Txn, View};
use crate::segment::{SegmentId, Span};
use crate::step::Step;

const EVERYTHING: Range<u64> = 0..u64::MAX;

fn holder(segment: SegmentId) -> Ino {
    Ino(Ino::LIMIT | segment.0)
}

fn offsets(span: Span) -> Range<u64> {
    u64::from(span.offset)..span.range().end as u64
}

impl View<'_> {
    /// The ranges of a segment that have been copied, in order.
    pub fn forwarded(&self, id: SegmentId) -> Result<Vec<Range<usize>>> {
        let forwards = self.extents(holder(id), EVERYTHING)?;
        forwards.map(|forward| forward.map(|forward| forward.offset as usize..forward.end() as usize)).collect()
    }

    pub fn has_forwards(&self, id: SegmentId) -> Result<bool> {
        Ok(self.extents(holder(id), EVERYTHING)?.next().transpose()?.is_some())
    }

    /// A segment whose evacuation has begun and not ended.
    pub fn first_forwarded(&self) -> Result<Option<SegmentId>> {
        let first = self.scan(&Key::new(Tag::Extent).u64(Ino::LIMIT), 1)?.next().transpose()?;
        first.map(|(key, _)| Ok(SegmentId(key.u64_at(0)? & !Ino::LIMIT))).transpose()
    }
}

impl Txn<'_> {
    /// Stores the bytes of `old` again, unless that has been done or is no longer needed. They belong
    /// at `offset` of some file.
    pub fn forward(&mut self, old: Span, offset: u64, bytes: &[u8]) -> Result<()> {
        let (ino, mut at) = (holder(old.segment), offsets(old).start);
        if !self.in_use(old.segment)? || self.extents(ino, offsets(old))?.next().is_some() {
            return Ok(());
        }
        for span in self.append(offset, bytes) {
            self.map(ino, Extent { offset: at, span })?;
            at += u64::from(span.len);
        }
        Ok(())
    }

    /// Points an extent of a file at the copies of its bytes, as far as there are any.
    pub fn follow_forwards(&mut self, ino: Ino, extent: Extent) -> Result<Step> {
        let old = offsets(extent.span);
        let forwards = self.extents(holder(extent.span.segment), old.clone())?.collect::<Result<Vec<_>>>()?;
        let mut moved = false;
        for forward in forwards.iter().filter_map(|forward| forward.clip(&old)) {
            // A copy that has been damaged since is worse than the original.
            if self.damage(forward.span.segment)?.is_empty() {
                self.map(ino, Extent { offset: extent.offset + (forward.offset - old.start), ..forward })?;
                moved = true;
            }
        }
        Ok(Step::worked_if(moved))
    }

    /// Removes up to `limit` of a segment's forwards.
    pub fn drop_forwards(&mut self, id: SegmentId, limit: usize) -> Result<Step> {
        Ok(Step::worked_if(self.unmap(holder(id), EVERYTHING, limit)?.mapped != 0))
    }
}
