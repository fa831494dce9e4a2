//! Moves the bytes that are in use out of a segment, keeping shared bytes shared.
//!
//! Bytes that have one user are stored again and repointed in one transaction. Where bytes are
//! shared, all are first copied to the segment's forwards, and the users then follow in batches.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::maintain::support::Shutdown;
use crate::meta::recount::count_exactly;
use crate::meta::{Extent, Ino, Need, Store, Txn};
use crate::pool::Feature;
use crate::segment::{SegmentId, Span};
use crate::step::Step;

/// Extents that are listed under one view.
const USERS: usize = 1 << 13;
/// No piece crosses a multiple of this, and a transaction moves this much at most.
const WINDOW: usize = 1 << 20;
const EXTENTS_PER_TXN: usize = 256;
/// Writers only ever shrink what is left, so a round misses something only if it was shared anew.
const ROUNDS: usize = 4;

/// Bytes of the segment, and where they lie in a file that points at them.
type Piece = (Ino, Extent);

/// Cuts pieces at windows, and leaves out `skipped`, which is in order.
fn cut(whole: &[Piece], skipped: &[Range<usize>]) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for (ino, extent) in whole {
        let Range { start, end } = extent.span.range();
        let mut at = start;
        while at < end {
            let next_omitted = skipped.get(skipped.partition_point(|omitted| omitted.end <= at));
            if let Some(omitted) = next_omitted.filter(|omitted| omitted.start <= at) {
                at = omitted.end.max(at + 1);
                continue;
            }
            let stop = end.min((at / WINDOW + 1) * WINDOW).min(next_omitted.map_or(end, |omitted| omitted.start));
            let (skip, len) = ((at - start) as u64, (stop - at) as u64);
            let offset = extent.offset.saturating_add(skip);
            pieces.push((*ino, Extent { offset, span: extent.span.slice(skip, len) }));
            at = stop;
        }
    }
    pieces
}

/// Joins the pieces that overlap. Each that is left is placed by its first user.
fn join_overlapping(pieces: &mut Vec<Piece>) {
    pieces.sort_unstable_by_key(|(ino, extent)| (extent.span.offset, *ino, extent.offset));
    pieces.dedup_by(|(_, next), (_, run)| {
        let overlaps = next.span.range().start < run.span.range().end;
        if overlaps {
            run.span.len = run.span.len.max(next.span.range().end as u32 - run.span.offset);
        }
        overlaps
    });
}

/// Stores a piece again, and repoints whatever part of its file still points at it.
fn move_piece(txn: &mut Txn<'_>, &(ino, piece): &Piece, bytes: &[u8]) -> Result<()> {
    let (old, in_file) = (piece.span.range(), piece.offset..piece.end());
    let inside = |span: Span| {
        span.segment == piece.span.segment && old.start <= span.range().start && span.range().end <= old.end
    };
    let mut current = Vec::new();
    for extent in txn.extents(ino, in_file.clone())? {
        current.extend(extent?.clip(&in_file).filter(|extent| inside(extent.span)));
    }
    // Bytes that have been shared since they were listed are left to the next round.
    if current.is_empty() || txn.may_share(piece.span.segment)? {
        return Ok(());
    }
    let mut start = old.start;
    for new in txn.append(piece.offset, bytes) {
        let end = start + new.len as usize;
        for extent in &current {
            let (from, to) = (extent.span.range().start.max(start), extent.span.range().end.min(end));
            if from < to {
                let offset = extent.offset + (from - extent.span.range().start) as u64;
                txn.map(ino, Extent { offset, span: new.slice((from - start) as u64, (to - from) as u64) })?;
            }
        }
        start = end;
    }
    Ok(())
}

struct Evacuation<'a> {
    store: &'a Store,
    shutdown: &'a Shutdown,
    id: SegmentId,
    /// Why some bytes could not be read.
    unreadable: Option<Error>,
}

/// Moves everything but what is known to be lost. Carries on past what it cannot read, and then
/// returns that error.
pub fn evacuate(store: &Store, shutdown: &Shutdown, id: SegmentId) -> Result<()> {
    count_exactly(store, id)?;
    let mut evacuation = Evacuation { store, shutdown, id, unreadable: None };
    for _ in 0..ROUNDS {
        let view = store.view()?;
        let shared = view.may_share(id)? || view.has_forwards(id)?;
        drop(view);
        let step = if shared { evacuation.move_shared()? } else { evacuation.move_unshared()? };
        if step == Step::Idle || evacuation.unreadable.is_some() {
            break;
        }
    }
    evacuation.drop_forwards()?;
    evacuation.unreadable.map_or(Ok(()), Err)
}

impl Evacuation<'_> {
    fn move_unshared(&mut self) -> Result<Step> {
        let (mut after, mut found) = (Some((Ino(0), 0)), false);
        while let Some(users) = self.next_users(&mut after)? {
            let pieces = cut(&users, &self.store.view()?.damage(self.id)?);
            found |= !pieces.is_empty();
            self.copy(&pieces, move_piece)?;
        }
        Ok(Step::worked_if(found))
    }

    fn move_shared(&mut self) -> Result<Step> {
        self.store.pool().labels.enable_feature(Feature::SharedCounts)?;
        let pieces = self.list_uncopied()?;
        let copied = self.copy(&pieces, |txn, (_, piece), bytes| txn.forward(piece.span, piece.offset, bytes));
        // What was copied before space ran out is still put to use, so that it is not held twice.
        let repointed = self.repoint_users()?;
        if let Err(error) = copied {
            return self.drop_forwards().and(Err(error));
        }
        Ok(Step::worked_if(repointed.worked() || !pieces.is_empty()))
    }

    /// The bytes in use that have no forward yet, each once. They come in the order of their files,
    /// so that each file's pieces end up side by side.
    fn list_uncopied(&self) -> Result<Vec<Piece>> {
        let (mut after, mut runs) = (Some((Ino(0), 0)), Vec::new());
        while let Some(users) = self.next_users(&mut after)? {
            runs.extend(users);
            join_overlapping(&mut runs);
        }
        runs.sort_unstable_by_key(|(ino, extent)| (*ino, extent.offset));
        let view = self.store.view()?;
        Ok(cut(&cut(&runs, &view.damage(self.id)?), &view.forwarded(self.id)?))
    }

    /// Lists some more users, and moves `after` past them.
    fn next_users(&self, after: &mut Option<(Ino, u64)>) -> Result<Option<Vec<Piece>>> {
        let Some(from) = *after else { return Ok(None) };
        let users = self.store.view()?.users(self.id, from)?.take(USERS).collect::<Result<Vec<_>>>()?;
        *after = users.last().filter(|_| users.len() == USERS).map(|(ino, extent)| (*ino, extent.end()));
        Ok(Some(users))
    }

    /// Reads the pieces, and hands each to `put` in a transaction that has room for it.
    fn copy(&mut self, mut pieces: &[Piece], put: impl Fn(&mut Txn<'_>, &Piece, &[u8]) -> Result<()>) -> Result<()> {
        while !pieces.is_empty() {
            let mut len = 0;
            let fits = |(_, extent): &&Piece| {
                len += extent.span.len as usize;
                len <= WINDOW
            };
            let batch;
            (batch, pieces) = pieces.split_at(pieces.iter().take(EXTENTS_PER_TXN).take_while(fits).count());
            let mut read = Vec::new();
            for piece in batch {
                let view = self.store.view()?;
                if !view.in_use(self.id)? {
                    return Ok(());
                }
                let plan = view.plan_span(piece.1.span)?;
                drop(view);
                match plan.read() {
                    Ok(bytes) => read.push((piece, bytes)),
                    Err(error) => self.unreadable = Some(error),
                }
            }
            let mut txn = self.store.begin(Need::Moving(read.iter().map(|(_, bytes)| bytes.len()).sum()))?;
            read.iter().try_for_each(|(piece, bytes)| put(&mut txn, piece, bytes))?;
            txn.apply()?;
        }
        Ok(())
    }

    /// Points the users at the copies. An unmount does not wait for this: the forwards stay.
    fn repoint_users(&self) -> Result<Step> {
        let (mut after, mut repointed) = ((Ino(0), 0), false);
        loop {
            self.shutdown.check_open()?;
            let mut txn = self.store.begin_background()?;
            let users = txn.users(self.id, after)?.take(EXTENTS_PER_TXN).collect::<Result<Vec<_>>>()?;
            for &(ino, extent) in &users {
                repointed |= txn.follow_forwards(ino, extent)?.worked();
                after = (ino, extent.end());
            }
            txn.apply()?;
            if users.len() < EXTENTS_PER_TXN {
                return Ok(Step::worked_if(repointed));
            }
        }
    }

    fn drop_forwards(&self) -> Result<()> {
        while self.store.view()?.has_forwards(self.id)? {
            let mut txn = self.store.begin_background()?;
            txn.drop_forwards(self.id, EXTENTS_PER_TXN)?;
            txn.apply()?;
        }
        Ok(())
    }
}
