//! Finds out which bytes of a segment have more than one extent, so that moving one of them would unshare them.

use std::collections::btree_map::{BTreeMap, Entry};

use rangemap::RangeSet;

use crate::error::Result;
use crate::meta::{Ino, Store};
use crate::segment::{SegmentId, Span};

/// Extents that are listed under one view.
const USERS: usize = 1 << 13;

/// What has been found out about some segments.
#[derive(Default)]
pub struct Sharing(BTreeMap<SegmentId, RangeSet<usize>>);

impl Sharing {
    /// Whether any byte of the span is shared.
    pub fn includes(&mut self, store: &Store, span: Span) -> Result<bool> {
        let shared = match self.0.entry(span.segment) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(list_shared(store, span.segment)?),
        };
        Ok(shared.overlaps(&span.range()))
    }
}

fn list_shared(store: &Store, id: SegmentId) -> Result<RangeSet<usize>> {
    let may_share = store.view()?.may_share(id)?;
    let (mut covered, mut ranges) = (RangeSet::new(), RangeSet::new());
    let mut after = Some((Ino(0), 0)).filter(|_| may_share);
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
    // The other users of these bytes may have followed the cleaner's copy already.
    ranges.extend(store.view()?.forwarded(id)?);
    Ok(ranges)
}
