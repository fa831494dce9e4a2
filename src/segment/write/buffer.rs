//! The segments that the segment table does not list yet: the open one, those waiting to be sealed,
//! and those sealed since the last commit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Condvar;
use smallvec::SmallVec;

use super::sizing::Sizing;
use crate::code::Params;
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::pool::Pool;
use crate::segment::geometry::{Geometry, Segment, SegmentId, Span};

/// A segment below this fraction of the modest size is worth merging with others.
const SHORT: usize = 8;
/// A segment is nearly full if it lacks no more than this fraction.
const NEARLY_FULL: usize = 16;

pub struct WriteBuffer {
    pool: Arc<Pool>,
    sizing: Arc<Sizing>,
    state: Mutex<State>,
    closed: Condvar,
}

struct State {
    next: SegmentId,
    open: Option<Open>,
    unsealed: VecDeque<Unsealed>,
    sealed: Vec<Arc<Segment>>,
    /// Closings that the table has not been told of.
    closings: Vec<Closed>,
}

struct Open {
    id: SegmentId,
    code: Params,
    buffer: Buffer,
    /// It is closed when `len` reaches this.
    capacity: usize,
    len: usize,
    /// How much of it the journal holds.
    journaled: usize,
}

#[derive(Clone)]
pub(super) struct Unsealed {
    pub id: SegmentId,
    pub geometry: Geometry,
    /// Padded to whole symbols.
    pub data: Bytes,
    pub short: bool,
    /// Nothing points at it any more, so it need not be written.
    pub dead: bool,
}

/// A segment that takes no more data.
#[derive(Clone, Copy, Debug)]
pub struct Closed {
    pub id: SegmentId,
    pub len: u32,
    pub short: bool,
}

/// Bytes of the open segment, for the journal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tail {
    pub segment: SegmentId,
    pub offset: u32,
    pub bytes: Vec<u8>,
}

/// Where a span's bytes are.
#[derive(Clone)]
pub enum Source {
    Memory(Bytes),
    Sealed(Arc<Segment>),
}

impl WriteBuffer {
    /// Segment ids follow from the epoch of the pool's label.
    pub fn new(pool: Arc<Pool>, sizing: Arc<Sizing>) -> Self {
        let first = SegmentId::first_of(pool.label().epoch);
        let state =
            State { next: first, open: None, unsealed: VecDeque::new(), sealed: Vec::new(), closings: Vec::new() };
        Self { pool, sizing, state: Mutex::new(Rank::WriteBuffer, state), closed: Condvar::new() }
    }

    /// The oldest segment still to be sealed, if it is below `before`.
    pub(super) fn oldest(&self, before: SegmentId) -> Option<Unsealed> {
        self.state.lock().unsealed.front().filter(|oldest| oldest.id < before).cloned()
    }

    /// Records what became of the oldest segment: its row, or `None` if it was discarded.
    pub(super) fn finish(&self, sealed: Option<Segment>) {
        let mut state = self.state.lock();
        let data = state.unsealed.pop_front();
        state.sealed.extend(sealed.map(Arc::new));
        drop(state);
        drop(data);
    }

    fn close(&self, state: &mut State) {
        let Some(Open { id, code, mut buffer, len, .. }) = state.open.take() else { return };
        let (geometry, short) = (Geometry::fit(code, len), len < self.sizing.modest(code) / SHORT);
        buffer[len..geometry.padded_len()].fill(0);
        let data = Bytes::from_owner(buffer).slice(..geometry.padded_len());
        state.unsealed.push_back(Unsealed { id, geometry, data, short, dead: false });
        state.closings.push(Closed { id, len: len as u32, short });
        self.closed.notify_all();
    }

    fn open(&self, id: SegmentId, at_least: usize) -> Open {
        let code = self.pool.label().code;
        let capacity = self.sizing.next(code).max(Geometry::fit(code, at_least).padded_len());
        // Buffers of one size can be reused, and the part that is never touched takes no memory.
        let buffer = Buffer::new(capacity.max(self.sizing.usual(code)));
        Open { id, code, buffer, capacity, len: 0, journaled: 0 }
    }

    /// Carries on with the segment that the journal holds.
    pub fn resume(&self, id: SegmentId, bytes: &[u8]) {
        let mut open = self.open(id, bytes.len());
        open.buffer[..bytes.len()].copy_from_slice(bytes);
        self.state.lock().open = Some(Open { len: bytes.len(), journaled: bytes.len(), ..open });
    }

    /// Gives the open segment the next id, under which the journal has none of it.
    pub fn renumber_open(&self) -> SegmentId {
        let mut state = self.state.lock();
        let id = state.next;
        state.next = id.next();
        state.open = state.open.take().map(|open| Open { id, journaled: 0, ..open });
        id
    }

    /// Copies `data` in and says where it went; never waits. With `align` it starts on a block, so
    /// that reading one block of a file reads one block of a disk.
    pub fn append(&self, mut data: &[u8], align: bool) -> SmallVec<[Span; 2]> {
        let (mut state, mut spans) = (self.state.lock(), SmallVec::new());
        while !data.is_empty() {
            let State { open, next, .. } = &mut *state;
            let open = open.get_or_insert_with(|| self.open(std::mem::replace(next, next.next()), 0));
            let start = if align { open.len.next_multiple_of(BLOCK).min(open.capacity) } else { open.len };
            let (part, rest) = data.split_at(data.len().min(open.capacity - start));
            open.buffer[open.len..start].fill(0);
            open.buffer[start..][..part.len()].copy_from_slice(part);
            (open.len, data) = (start + part.len(), rest);
            if !part.is_empty() {
                spans.push(Span { segment: open.id, offset: start as u32, len: part.len() as u32 });
            }
            if open.len == open.capacity {
                self.close(&mut state);
            }
        }
        spans
    }

    /// The segment up to which sealing has to get before `len` more bytes fit. There is memory for one
    /// segment that fills while one is sealed.
    pub(super) fn must_seal_for(&self, len: usize) -> Option<SegmentId> {
        let state = self.state.lock();
        let room = state.open.as_ref().map_or(usize::MAX, |open| open.capacity - open.len);
        let closes_open_segment = len + BLOCK >= room;
        let waiting = state.unsealed.len() + usize::from(closes_open_segment);
        state.unsealed.get(waiting.checked_sub(2)?).map(|segment| segment.id)
    }

    /// Waits a while for a segment to be closed, and says whether one is waiting to be sealed.
    pub fn wait_for_unsealed(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        if state.unsealed.is_empty() {
            state.wait_for(&self.closed, patience);
        }
        !state.unsealed.is_empty()
    }

    /// Whether closing the open segment now would leave it hardly any shorter than a full one.
    pub fn is_open_segment_nearly_full(&self) -> bool {
        self.state.lock().open.as_ref().is_some_and(|open| open.len >= open.capacity - open.capacity / NEARLY_FULL)
    }

    /// The data in memory that still needs room on the disks.
    pub fn unsealed_bytes(&self) -> u64 {
        let state = self.state.lock();
        let waiting = state.unsealed.iter().map(|segment| segment.data.len());
        waiting.chain(state.open.as_ref().map(|open| open.len)).sum::<usize>() as u64
    }

    /// Prepares a commit. If at most `journal` bytes of the open segment are not in the journal, they
    /// are returned; otherwise it is closed. Every segment below the id must be sealed first.
    pub fn cut(&self, journal: Option<usize>) -> (SegmentId, Option<Tail>) {
        let mut state = self.state.lock();
        match &state.open {
            Some(open) if journal.is_some_and(|limit| open.len - open.journaled <= limit) => {
                let bytes = open.buffer[open.journaled..open.len].to_vec();
                (open.id, Some(Tail { segment: open.id, offset: open.journaled as u32, bytes }))
            }
            _ => {
                self.close(&mut state);
                (state.next, None)
            }
        }
    }

    /// The journal now holds `tail`.
    pub fn confirm(&self, tail: &Tail) {
        if let Some(open) = self.state.lock().open.as_mut().filter(|open| open.id == tail.segment) {
            open.journaled = tail.offset as usize + tail.bytes.len();
        }
    }

    /// The closings since the last [`forget_closings`](Self::forget_closings).
    pub fn closings(&self) -> Vec<Closed> {
        self.state.lock().closings.clone()
    }

    pub fn forget_closings(&self) {
        self.state.lock().closings.clear();
    }

    pub fn unsealed(&self) -> Vec<SegmentId> {
        self.state.lock().unsealed.iter().map(|segment| segment.id).collect()
    }

    /// Spares a closed segment that nothing points at from being written.
    pub fn discard(&self, id: SegmentId) {
        if let Some(segment) = self.state.lock().unsealed.iter_mut().find(|segment| segment.id == id) {
            segment.dead = true;
        }
    }

    /// Hands over the sealed segments below `before`, to be entered in the table.
    pub fn take_sealed(&self, before: SegmentId) -> Vec<Arc<Segment>> {
        self.state.lock().sealed.extract_if(.., |segment| segment.id < before).collect()
    }

    /// Segments below this are in the table, if anywhere. Of those above it, only the ones that
    /// [`holds`](Self::holds) names, and those still to come, are not.
    pub fn first_unrecorded(&self) -> SegmentId {
        let state = self.state.lock();
        Self::unrecorded(&state).min().unwrap_or(state.next)
    }

    pub fn holds(&self, id: SegmentId) -> bool {
        Self::unrecorded(&self.state.lock()).any(|held| held == id)
    }

    fn unrecorded(state: &State) -> impl Iterator<Item = SegmentId> {
        let closed =
            state.unsealed.iter().map(|segment| segment.id).chain(state.sealed.iter().map(|segment| segment.id));
        closed.chain(state.open.as_ref().map(|open| open.id))
    }

    /// Finds a span whose segment the table does not list yet.
    pub fn find(&self, span: Span) -> Result<Option<Source>> {
        let state = self.state.lock();
        let outside = || Error::malformed("extent: it reaches past its segment");
        if let Some(open) = state.open.as_ref().filter(|open| open.id == span.segment) {
            let bytes = open.buffer[..open.len].get(span.range()).ok_or_else(outside)?;
            return Ok(Some(Source::Memory(Bytes::copy_from_slice(bytes))));
        }
        if let Some(closed) = state.unsealed.iter().find(|closed| closed.id == span.segment) {
            let bytes = closed.data.get(span.range()).ok_or_else(outside)?;
            return Ok(Some(Source::Memory(closed.data.slice_ref(bytes))));
        }
        Ok(state.sealed.iter().find(|sealed| sealed.id == span.segment).cloned().map(Source::Sealed))
    }
}
