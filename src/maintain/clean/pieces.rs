//! Copies pieces of files from their segments into the open one, for the cleaner and for defragmenting.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::{Extent, Ino, Need, Store, Txn};
use crate::segment::Span;

/// No piece crosses a multiple of this, and a transaction moves this much at most.
const WINDOW: usize = 1 << 20;
pub const EXTENTS_PER_TXN: usize = 256;
/// The pieces are fetched ahead in batches of this fraction of the memory for reading, and of this many at most.
const SHARE_OF_CACHE: usize = 8;
const EXTENTS_PER_PREFETCH: usize = 8192;

/// Bytes of a segment, and where they lie in a file that points at them.
pub type Piece = (Ino, Extent);

/// Cuts pieces at windows, and leaves out `skipped`, which is in order.
pub fn cut(whole: &[Piece], skipped: &[Range<usize>]) -> Vec<Piece> {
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

/// Stores a piece again, and repoints whatever part of its file still points at it. The caller has made sure
/// that no other extent does. Returns the length of that part.
pub fn move_piece(txn: &mut Txn<'_>, &(ino, piece): &Piece, bytes: &[u8]) -> Result<u64> {
    let (old, in_file) = (piece.span.range(), piece.offset..piece.end());
    let inside = |span: Span| {
        span.segment == piece.span.segment && old.start <= span.range().start && span.range().end <= old.end
    };
    let mut current = Vec::new();
    for extent in txn.extents(ino, in_file.clone())? {
        current.extend(extent?.clip(&in_file).filter(|extent| inside(extent.span)));
    }
    if current.is_empty() {
        return Ok(0);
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
    Ok(current.iter().map(|extent| u64::from(extent.span.len)).sum())
}

/// Splits the pieces into batches of up to `bytes` and `count`, or of one piece if that is larger.
fn batches(mut pieces: &[Piece], bytes: usize, count: usize) -> impl Iterator<Item = &[Piece]> {
    std::iter::from_fn(move || {
        let mut len = 0;
        let fits = |(_, extent): &&Piece| {
            len += extent.span.len as usize;
            len <= bytes
        };
        let batch;
        (batch, pieces) = pieces.split_at_checked(pieces.iter().take(count).take_while(fits).count().max(1))?;
        Some(batch)
    })
}

pub struct Copier<'a> {
    store: &'a Store,
    /// Makes the need of a transaction that stores so many bytes.
    need: fn(usize) -> Need,
    /// Why some bytes could not be read.
    pub unreadable: Option<Error>,
    /// The sum of what `put` has returned, in the transactions that were applied.
    pub bytes_moved: u64,
}

impl<'a> Copier<'a> {
    pub fn new(store: &'a Store, need: fn(usize) -> Need) -> Self {
        Self { store, need, unreadable: None, bytes_moved: 0 }
    }

    /// Reads the pieces, and hands each to `put` in a transaction that has room for it. It passes over
    /// those that cannot be read, and those whose segments are no longer in use.
    pub fn copy(
        &mut self,
        pieces: &[Piece],
        mut put: impl FnMut(&mut Txn<'_>, &Piece, &[u8]) -> Result<u64>,
    ) -> Result<()> {
        let lookahead = self.store.pool().options().memory.reading / SHARE_OF_CACHE;
        let stretches: Vec<_> = batches(pieces, lookahead, EXTENTS_PER_PREFETCH).collect();
        stretches.first().inspect(|first| self.prefetch(first));
        for (index, stretch) in stretches.iter().enumerate() {
            stretches.get(index + 1).inspect(|next| self.prefetch(next));
            batches(stretch, WINDOW, EXTENTS_PER_TXN).try_for_each(|batch| self.copy_batch(batch, &mut put))?;
        }
        Ok(())
    }

    /// What goes wrong here is for the reads to report.
    fn prefetch(&self, pieces: &[Piece]) {
        if let Ok(ranges) = self.store.view().and_then(|view| view.locate(pieces.iter().map(|(_, extent)| extent.span)))
        {
            self.store.segments().reader.prefetch(&ranges);
        }
    }

    fn copy_batch(
        &mut self,
        batch: &[Piece],
        put: &mut impl FnMut(&mut Txn<'_>, &Piece, &[u8]) -> Result<u64>,
    ) -> Result<()> {
        let mut read = Vec::new();
        for piece in batch {
            let view = self.store.view()?;
            if !view.in_use(piece.1.span.segment)? {
                continue;
            }
            let plan = view.plan_span(piece.1.span)?;
            drop(view);
            match plan.read() {
                Ok(bytes) => read.push((piece, bytes)),
                Err(error) => self.unreadable = Some(error),
            }
        }
        if read.is_empty() {
            return Ok(());
        }
        let mut txn = self.store.begin((self.need)(read.iter().map(|(_, bytes)| bytes.len()).sum()))?;
        let moved = read.iter().map(|(piece, bytes)| put(&mut txn, piece, bytes)).sum::<Result<u64>>()?;
        txn.apply().map(|()| self.bytes_moved += moved)
    }
}
