//! Moves the bytes that are in use out of a segment, keeping shared bytes shared.
//!
//! Bytes that have one user are stored again and repointed in one transaction. Where bytes are
//! shared, all are first copied to the segment's forwards, and the users then follow in batches.

use super::pieces::{Copier, EXTENTS_PER_TXN, Piece, cut, move_piece};
use crate::error::Result;
use crate::maintain::support::Shutdown;
use crate::meta::recount::count_exactly;
use crate::meta::{Ino, Need, Store};
use crate::pool::Feature;
use crate::segment::SegmentId;
use crate::step::Step;

/// Extents that are listed under one view.
const USERS: usize = 1 << 13;
/// Writers only ever shrink what is left, so a round misses something only if it was shared anew.
const ROUNDS: usize = 4;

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

struct Evacuation<'a> {
    store: &'a Store,
    shutdown: &'a Shutdown,
    id: SegmentId,
    copier: Copier<'a>,
}

/// Moves everything but what is known to be lost. Carries on past what it cannot read, and then
/// returns that error.
pub fn evacuate(store: &Store, shutdown: &Shutdown, id: SegmentId) -> Result<()> {
    count_exactly(store, id)?;
    let mut evacuation = Evacuation { store, shutdown, id, copier: Copier::new(store, Need::Moving) };
    for _ in 0..ROUNDS {
        let view = store.view()?;
        let shared = view.may_share(id)? || view.has_forwards(id)?;
        drop(view);
        let step = if shared { evacuation.move_shared()? } else { evacuation.move_unshared()? };
        if step == Step::Idle || evacuation.copier.unreadable.is_some() {
            break;
        }
    }
    evacuation.drop_forwards()?;
    evacuation.copier.unreadable.map_or(Ok(()), Err)
}

impl Evacuation<'_> {
    fn move_unshared(&mut self) -> Result<Step> {
        let (mut after, mut found) = (Some((Ino(0), 0)), false);
        while let Some(users) = self.next_users(&mut after)? {
            let pieces = cut(&users, &self.store.view()?.damage(self.id)?);
            found |= !pieces.is_empty();
            // Bytes that have been shared since they were listed are left to the next round.
            self.copier.copy(
                &pieces,
                |txn, piece, bytes| if txn.may_share(self.id)? { Ok(0) } else { move_piece(txn, piece, bytes) },
            )?;
        }
        Ok(Step::worked_if(found))
    }

    fn move_shared(&mut self) -> Result<Step> {
        self.store.pool().labels.enable_feature(Feature::SharedCounts)?;
        let pieces = self.list_uncopied()?;
        let copied = self.copier.copy(&pieces, |txn, (_, piece), bytes| {
            txn.forward(piece.span, piece.offset, bytes).map(|()| bytes.len() as u64)
        });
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
