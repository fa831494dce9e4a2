//! Fetches data ahead of programs: further on in a large file, or what lies beside a small one.

use std::ops::Range;
use std::sync::Arc;

use super::streams::{Streams, Subject};
use crate::error::Result;
use crate::meta::{Ino, ReadPlan, Store};
use crate::segment::SegmentRange;

/// Files that were written together lie together. So a walk through files of up to this size is followed
/// by where they lie, and not one file at a time.
const SMALL_FILE: u64 = 2 << 20;
/// The extents that are looked up under one view, and for one prefetch.
const EXTENTS_PER_VIEW: usize = 2048;
const MOST_EXTENTS: usize = 16 * EXTENTS_PER_VIEW;

pub(super) struct Prefetcher {
    store: Arc<Store>,
    streams: Streams,
}

impl Prefetcher {
    pub fn new(store: Arc<Store>) -> Self {
        // Gaps between the wanted bytes, and the inputs for decoding, can take as much again.
        let all_windows = store.pool().options().memory.reading / 2;
        Self { store, streams: Streams::new(all_windows as u64) }
    }

    /// Takes note of a read of a file of `size` bytes, before it is carried out. Waits for no data.
    pub fn follow(&self, ino: Ino, read: Range<u64>, size: u64, plan: &ReadPlan<'_>) {
        if !self.store.pool().options().prefetch {
            return;
        }
        if size > SMALL_FILE {
            if let Some(ahead) = self.streams.note(Subject::File(ino), read, size) {
                // What is wrong further on is for the read that gets there to report.
                let _ = self.prefetch_file(ino, ahead);
            }
        } else if let Some((segment, range)) = plan.first_on_disks() {
            let (read, len) = (range.start as u64..range.end as u64, segment.geometry.len as u64);
            if let Some(ahead) = self.streams.note(Subject::Segment(segment.id), read, len) {
                self.store.segments().reader.prefetch(&[(segment, ahead.start as usize..ahead.end as usize)]);
            }
        }
    }

    fn prefetch_file(&self, ino: Ino, mut range: Range<u64>) -> Result<()> {
        let mut ranges: Vec<SegmentRange> = Vec::new();
        for _ in 0..MOST_EXTENTS / EXTENTS_PER_VIEW {
            let view = self.store.view()?;
            let extents = view.extents(ino, range.clone())?.take(EXTENTS_PER_VIEW).collect::<Result<Vec<_>>>()?;
            ranges.extend(view.locate(extents.iter().filter_map(|extent| Some(extent.clip(&range)?.span)))?);
            match extents.last().filter(|_| extents.len() == EXTENTS_PER_VIEW) {
                Some(last) => range.start = last.end().min(range.end),
                None => break,
            }
        }
        self.store.segments().reader.prefetch(&ranges);
        Ok(())
    }
}
