//! Moves the bytes that are in use out of a segment, keeping shared bytes shared.

use std::ops::Range;

use bytes::Bytes;

use super::Volume;
use crate::error::{Error, Result};
use crate::meta::{Extent, Ino, Need, Txn};
use crate::segment::{SegmentId, Span};

/// Extents per round, which bounds memory.
const USERS: usize = 1 << 15;
/// No run crosses a multiple of this, and a transaction moves this much at most.
const WINDOW: usize = 1 << 20;
const RUNS_PER_TXN: usize = 256;
/// Writers only ever shrink what is left, so a round misses something only if it was shared anew.
const ROUNDS: usize = 3;

/// Bytes of the segment, and the parts of files that point at them.
struct Run {
    span: Span,
    users: Vec<(Ino, Extent)>,
}

/// Cuts the extents at windows and around `lost`, and joins those that overlap. The runs come in
/// the order of their files, so that each file's pieces end up side by side.
fn runs(users: Vec<(Ino, Extent)>, lost: &[Range<usize>]) -> Vec<Run> {
    let mut pieces = Vec::new();
    for (ino, extent) in users {
        let Range { start, end } = extent.span.range();
        let mut at = start;
        while at < end {
            let next_lost = lost.get(lost.partition_point(|lost| lost.end <= at));
            if let Some(lost) = next_lost.filter(|lost| lost.start <= at) {
                at = lost.end;
                continue;
            }
            let stop = end.min((at / WINDOW + 1) * WINDOW).min(next_lost.map_or(end, |lost| lost.start));
            let (skip, len) = ((at - start) as u64, (stop - at) as u64);
            pieces.push((ino, Extent { offset: extent.offset + skip, span: extent.span.slice(skip, len) }));
            at = stop;
        }
    }
    pieces.sort_unstable_by_key(|(ino, extent)| (extent.span.offset, *ino, extent.offset));
    let mut runs: Vec<Run> = Vec::new();
    for (ino, extent) in pieces {
        match runs.last_mut().filter(|run| extent.span.range().start < run.span.range().end) {
            Some(run) => {
                run.span.len = run.span.len.max(extent.span.range().end as u32 - run.span.offset);
                run.users.push((ino, extent));
            }
            None => runs.push(Run { span: extent.span, users: vec![(ino, extent)] }),
        }
    }
    runs.sort_by_key(|run| (run.users[0].0, run.users[0].1.offset));
    runs
}

/// Stores a run again, and repoints whatever still points at it.
fn move_run(txn: &mut Txn<'_>, run: &Run, bytes: &[u8]) -> Result<()> {
    let (old, mut current) = (run.span.range(), Vec::new());
    for (ino, user) in &run.users {
        let range = user.offset..user.end();
        for extent in txn.extents(*ino, range.clone())? {
            let inside = |span: Span| {
                span.segment == run.span.segment && old.start <= span.range().start && span.range().end <= old.end
            };
            current.extend(extent?.clip(&range).filter(|extent| inside(extent.span)).map(|extent| (*ino, extent)));
        }
    }
    if current.is_empty() {
        return Ok(());
    }
    let mut start = old.start;
    for new in txn.append(run.users[0].1.offset, bytes) {
        let end = start + new.len as usize;
        for (ino, extent) in &current {
            let (from, to) = (extent.span.range().start.max(start), extent.span.range().end.min(end));
            if from < to {
                let offset = extent.offset + (from - extent.span.range().start) as u64;
                txn.map(*ino, Extent { offset, span: new.slice((from - start) as u64, (to - from) as u64) })?;
            }
        }
        start = end;
    }
    Ok(())
}

impl Volume {
    /// Moves everything but what is known to be lost. Carries on past what it cannot read, and then
    /// returns that error.
    pub(super) fn evacuate(&self, id: SegmentId) -> Result<()> {
        let mut unreadable = None;
        for _ in 0..ROUNDS {
            let (mut after, mut found) = (Some((Ino(0), 0)), false);
            while let Some(from) = after {
                let view = self.store.view()?;
                let users = view.users(id, from)?.take(USERS).collect::<Result<Vec<_>>>()?;
                after = users.last().filter(|_| users.len() == USERS).map(|(ino, extent)| (*ino, extent.end()));
                let runs = runs(users, &view.damage(id)?);
                drop(view);
                found |= !runs.is_empty();
                self.move_runs(&runs, &mut unreadable)?;
            }
            if !found || unreadable.is_some() {
                break;
            }
        }
        unreadable.map_or(Ok(()), Err)
    }

    fn move_runs(&self, mut runs: &[Run], unreadable: &mut Option<Error>) -> Result<()> {
        while !runs.is_empty() {
            let mut len = 0;
            let fits = |run: &&Run| {
                len += run.span.len as usize;
                len <= WINDOW
            };
            let batch;
            (batch, runs) = runs.split_at(runs.iter().take(RUNS_PER_TXN).take_while(fits).count());
            let mut read: Vec<(&Run, Bytes)> = Vec::new();
            for run in batch {
                let view = self.store.view()?;
                if !view.in_use(run.span.segment)? {
                    return Ok(());
                }
                let plan = view.plan_span(run.span)?;
                drop(view);
                match plan.read() {
                    Ok(bytes) => read.push((run, bytes)),
                    Err(error) => *unreadable = Some(error),
                }
            }
            let mut txn = self.store.begin(Need::Moving(read.iter().map(|(_, bytes)| bytes.len()).sum()))?;
            read.iter().try_for_each(|(run, bytes)| move_run(&mut txn, run, bytes))?;
            txn.commit()?;
        }
        Ok(())
    }
}
