//! Finds out which bytes of a segment have more than one extent, so that moving one of them would unshare them.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use crate::error::Result;
use crate::meta::recount::count_exactly;
use crate::meta::{Ino, Store, View};
use crate::segment::{SegmentId, Span};

/// Extents that are listed under one view.
const USERS: usize = 1 << 13;

/// What has been found out about some segments.
#[derive(Default)]
pub struct Sharing(BTreeMap<SegmentId, Shared>);

struct Shared {
    /// The bytes that sharing saved in the segment before it was listed. `None` if it has no exact count.
    saved: Option<u64>,
    ranges: RangeSet<usize>,
}

impl Sharing {
    /// Whether any byte of the span is shared, or might be.
    pub fn includes(&mut self, store: &Store, span: Span) -> Result<bool> {
        if !self.0.contains_key(&span.segment) {
            self.0.insert(span.segment, list_shared(store, span.segment)?);
        }
        let shared = &self.0[&span.segment];
        Ok(shared.saved.is_none() || shared.ranges.overlaps(&span.range()))
    }

    /// False if more of the segment may have been shared since [`includes`](Self::includes) looked at it.
    pub fn still_holds(&self, view: &View<'_>, id: SegmentId) -> Result<bool> {
        let (then, now) = (self.0.get(&id).and_then(|shared| shared.saved), view.bytes_saved_by_sharing(id)?);
        Ok(now == Some(0) || (now.is_some() && now == then))
    }
}

fn list_shared(store: &Store, id: SegmentId) -> Result<Shared> {
    count_exactly(store, id)?;
    let saved = store.view()?.bytes_saved_by_sharing(id)?;
    let (mut covered, mut ranges) = (RangeSet::new(), RangeSet::new());
    let mut after = Some((Ino(0), 0)).filter(|_| saved > Some(0));
    while let Some(from) = after {
        let users = store.view()?.users(id, from)?.take(USERS).collect::<Result<Vec<_>>>()?;
        after = users.last().filter(|_| users.len() == USERS).map(|(ino, extent)| (*ino, extent.end()));
        for range in users.iter().map(|(_, extent)| extent.span.range()) {
            ranges.extend(
                covered.overlapping(&range).map(|other| other.start.max(range.start)..other.end.min(range.end)),
            );
            covered.insert(range);
        }
    }
    Ok(Shared { saved, ranges })
}
