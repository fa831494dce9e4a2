//! Gives exact counts to the segments that have only an estimate: those that the first release
//! wrote to, and those whose count has turned out to be wrong or was given up on full disks.
//!
//! A segment is first searched for shared bytes, which writes nothing, so a pool that shares nothing
//! needs no feature flag. One that has some is then counted extent by extent. Its usage record says
//! how far that has got, so programs go on changing the segment, and a crash loses no ground.
//!
//! Counting adds records, and an estimate is always safe. So it waits while the disks are short of room.

use std::ops::Range;

use super::keys::Ino;
use super::records::extents::Extent;
use super::records::references::net_steps;
use super::records::usage::{Count, Usage, usage_key};
use super::store::Store;
use super::table::{BEFORE_ALL_USERS, Event, Reference, User, View};
use crate::error::Result;
use crate::pool::Feature;
use crate::segment::{SegmentId, Span};
use crate::step::Step;

/// The records that one transaction reads or deletes.
const BATCH: usize = 512;
/// The batches in one step.
const BATCHES: usize = 8;

/// A pass over all segments. Every mount makes one, since the first release may have had the pool.
pub struct Recount {
    /// `None` once the pass is over.
    next: Option<SegmentId>,
    search: Option<Search>,
}

impl Default for Recount {
    fn default() -> Self {
        Self { next: Some(SegmentId::MIN), search: None }
    }
}

/// A search of one closed segment for shared bytes. Its extents can only shrink meanwhile, because
/// sharing one takes the segment out of [`Count::Estimated`].
struct Search {
    id: SegmentId,
    /// The segment's count when the search began.
    referenced: u64,
    after: User,
    ranges: Vec<Range<u32>>,
    sum: u64,
}

impl Search {
    /// Looks at some more extents. It can stop early once they add up to more than the segment's length.
    fn advance(&mut self, view: &View, len: u32) -> Result<Outcome> {
        let users = next_users(view, self.id, self.after)?;
        for (ino, extent) in &users {
            self.ranges.push(extent.span.offset..extent.span.offset + extent.span.len);
            self.sum += u64::from(extent.span.len);
            self.after = (*ino, extent.end());
        }
        Ok(if users.len() < BATCH || self.sum > len.into() { Outcome::Finished } else { Outcome::Unfinished })
    }

    /// Whether no bytes are shared, and the sum of the extents is right as far as can be told.
    fn confirms(mut self, usage: Usage) -> bool {
        self.ranges.sort_unstable_by_key(|range| range.start);
        let apart = self.sum <= usage.len.into() && self.ranges.is_sorted_by(|a, b| a.end <= b.start);
        apart && (usage.referenced..=self.referenced).contains(&self.sum)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Finished,
    Unfinished,
    /// The segment is still open, or the disks have no room for its count. It is counted later.
    Postponed,
}

fn next_users(view: &View, id: SegmentId, after: User) -> Result<Vec<(Ino, Extent)>> {
    view.users(id, after)?.take(BATCH).collect()
}

impl Recount {
    /// One bounded step of the pass. A segment that cannot be
    /// counted keeps its estimate until the next mount.
    pub fn step(&mut self, store: &Store) -> Result<Step> {
        self.next = self.next.into_iter().chain(store.space().take_doubted()).min();
        let mut counted = false;
        for _ in 0..BATCHES {
            let Some(from) = self.next.filter(|_| store.space().has_headroom_to_spare()) else { break };
            // If this fails, the pass is over: trying again would hold up the cleaner for good.
            self.next = None;
            self.next = store.view()?.next_to_count(from)?;
            let Some(id) = self.next else { break };
            match count_batch(store, id, &mut self.search) {
                Ok(Outcome::Postponed) => return Ok(Step::worked_if(counted)),
                Ok(Outcome::Unfinished) => {}
                Ok(Outcome::Finished) => self.next = id.0.checked_add(1).map(SegmentId),
                Err(error) if !store.pool().is_writable() => return Err(error),
                Err(error) => {
                    log::warn!("cannot count the bytes in use in segment {id}: {error}");
                    self.next = id.0.checked_add(1).map(SegmentId);
                }
            }
            counted = true;
        }
        Ok(Step::worked_if(counted))
    }
}

/// Counts one segment now, if it needs it. Without room to spare, one that shares bytes keeps its estimate.
pub fn count_exactly(store: &Store, id: SegmentId) -> Result<()> {
    let mut search = None;
    while count_batch(store, id, &mut search)? == Outcome::Unfinished {}
    Ok(())
}

fn count_batch(store: &Store, id: SegmentId, search: &mut Option<Search>) -> Result<Outcome> {
    let usage = store.view()?.usage(id)?;
    match usage.count {
        Count::Unshared | Count::Shared { .. } => Ok(Outcome::Finished),
        _ if usage.len == 0 && store.segments().buffer.holds(id) => Ok(Outcome::Postponed),
        _ if usage.len == 0 => Ok(Outcome::Finished),
        Count::Estimated => search_batch(store, id, usage, search),
        Count::Recounting { .. } if !store.space().has_headroom_to_spare() => Ok(Outcome::Postponed),
        Count::Recounting { .. } => recount_batch(store, id),
    }
}

fn search_batch(store: &Store, id: SegmentId, usage: Usage, slot: &mut Option<Search>) -> Result<Outcome> {
    let fresh = Search { id, referenced: usage.referenced, after: BEFORE_ALL_USERS, ranges: Vec::new(), sum: 0 };
    let mut search = slot.take().filter(|search| search.id == id).unwrap_or(fresh);
    let view = store.view()?;
    let (outcome, usage) = (search.advance(&view, usage.len)?, view.usage(id)?);
    drop(view);
    if outcome == Outcome::Unfinished {
        *slot = Some(search);
        return Ok(Outcome::Unfinished);
    }
    let count = if search.confirms(usage) { Count::Unshared } else { Count::RECOUNT_FROM_START };
    if count != Count::Unshared {
        if !store.space().has_headroom_to_spare() {
            return Ok(Outcome::Postponed);
        }
        store.pool().labels.enable_feature(Feature::SharedCounts)?;
    }
    let mut txn = store.begin_background()?;
    let old = txn.usage(id)?;
    // A count that was wrong may have left coverage records behind.
    if old.count == Count::Estimated {
        let had_leftovers = count == Count::Unshared && txn.drop_coverage(id, BATCH)?.worked();
        if !had_leftovers {
            txn.set_usage(id, old, Usage { count, ..old });
        }
    }
    txn.apply().map(|()| Outcome::Unfinished)
}

fn recount_batch(store: &Store, id: SegmentId) -> Result<Outcome> {
    let mut txn = store.begin_background()?;
    let old = txn.usage(id)?;
    let Count::Recounting { mut after, mut referenced, mut live } = old.count else {
        return Ok(Outcome::Unfinished);
    };
    let mut references = Vec::new();
    if after == BEFORE_ALL_USERS {
        if txn.drop_coverage(id, BATCH)?.worked() {
            return txn.apply().map(|()| Outcome::Unfinished);
        }
        // All bytes start out dead, as if they had just been stored.
        references.push(Reference { span: Span { segment: id, offset: 0, len: old.len }, event: Event::Appended });
        (referenced, live) = (0, old.len.into());
    }
    let users = next_users(&txn, id, after)?;
    for (ino, extent) in &users {
        (after, referenced) = ((*ino, extent.end()), referenced.saturating_add(extent.span.len.into()));
        references.push(Reference { span: extent.span, event: Event::Added(after) });
    }
    let live = txn.cover(id, &net_steps(&references))?.and_then(|died| live.checked_add_signed(-died));
    let new = live.map(|live| match users.len() {
        BATCH => Usage { count: Count::Recounting { after, referenced, live }, ..old },
        _ => Usage { count: Count::Shared { live }, referenced, ..old },
    });
    // The count ends even if the records make no sense, since starting again might never end.
    let new = new.filter(|usage| usage.is_plausible()).unwrap_or(Usage { count: Count::Estimated, ..old });
    txn.set_usage(id, old, new);
    txn.apply()?;
    Ok(if matches!(new.count, Count::Recounting { .. }) { Outcome::Unfinished } else { Outcome::Finished })
}

/// Leaves the counts as the first release would have made them.
#[cfg(test)]
pub fn imitate_first_release(store: &Store) -> Result<()> {
    let mut txn = store.begin_background()?;
    let records = txn.scan(&usage_key(SegmentId::MIN), 1)?.collect::<Result<Vec<_>>>()?;
    for (key, value) in records {
        let (id, old) = (SegmentId(key.u64_at(0)?), Usage::decode(&value)?);
        txn.drop_coverage(id, usize::MAX)?;
        txn.set_usage(id, old, Usage { count: Count::Estimated, ..old });
    }
    txn.apply()?;
    store.committer.checkpoint()?;
    store.pool().labels.disable_feature(Feature::SharedCounts)
}

impl View<'_> {
    /// The first segment from `from` on that has no exact count, or else where a batch of records ends.
    fn next_to_count(&self, from: SegmentId) -> Result<Option<SegmentId>> {
        for (index, record) in self.scan(&usage_key(from), 1)?.enumerate() {
            let (key, value) = record?;
            let id = SegmentId(key.u64_at(0)?).max(from);
            if index + 1 == BATCH || !Usage::decode(&value).is_ok_and(Usage::is_exact) {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }
}
