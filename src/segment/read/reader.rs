//! Reads data from sealed segments: small reads straight from the disk, streams through the cache.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::{CHUNK, Chunk, ChunkCache, Content, Slot};
use super::fetch::{Fetch, Fetcher, Miss, decode};
use super::recover::recover;
use crate::code::{Cell, Code, Schedule};
use crate::error::{Error, Result};
use crate::segment::geometry::{Geometry, Segment, cut};

/// How far to read past a read that continues another.
const LOOKAHEAD: usize = 2 * CHUNK;
/// A prefetch passes over a chunk of which it wants less than this fraction.
const WORTHWHILE: usize = 8;

/// Part of a read that has been started. It lies within one chunk.
pub struct Piece {
    segment: Arc<Segment>,
    chunk: Chunk,
    /// Within the cell.
    range: Range<usize>,
    via: Via,
}

enum Via {
    Cache(Slot),
    Disk(Fetch),
    Decoding,
}

fn chunks(segment: &Segment, range: Range<usize>) -> impl Iterator<Item = (Chunk, Range<usize>)> {
    let (id, geometry) = (segment.id, segment.geometry);
    cut(range, geometry.symbol).flat_map(move |in_cell| {
        let (cell, start) = geometry.locate(in_cell.start);
        cut(start..start + in_cell.len(), CHUNK)
            .map(move |range| (Chunk { segment: id, cell, slice: range.start / CHUNK }, range))
    })
}

pub struct Reader {
    fetcher: Arc<Fetcher>,
    cache: ChunkCache,
}

impl Reader {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { fetcher, cache: ChunkCache::default() }
    }

    /// Returns cached data to the system.
    pub fn release_memory(&self) {
        self.cache.clear();
        crate::disk::Buffer::release_spare();
    }

    /// Starts reading `range` of a segment's data; the pieces are in order.
    pub fn start_read(&self, segment: &Arc<Segment>, range: Range<usize>, pieces: &mut Vec<Piece>) -> Result<()> {
        if range.end > segment.geometry.len {
            return Err(Error::malformed("extent: it reaches past its segment"));
        }
        let streaming = self.cache.continues(segment.id, &range);
        for (chunk, range) in chunks(segment, range.clone()) {
            let slot = if streaming { Some(self.load(segment, chunk)) } else { self.cache.get(&chunk) };
            let via = match slot {
                Some(slot) => Via::Cache(slot),
                None if self.avoids(segment, chunk.cell.node) => Via::Decoding,
                None => self.fetcher.fetch(segment, chunk.cell, &range).map_or(Via::Decoding, Via::Disk),
            };
            pieces.push(Piece { segment: segment.clone(), chunk, range, via });
        }
        if streaming {
            let ahead = range.end..(range.end + LOOKAHEAD.min(2 * segment.geometry.symbol)).min(segment.geometry.len);
            chunks(segment, ahead).for_each(|(chunk, _)| _ = self.load(segment, chunk));
        }
        Ok(())
    }

    pub fn finish_read(&self, piece: Piece) -> Result<Bytes> {
        let Piece { segment, chunk, range, via } = piece;
        let first_try = match via {
            Via::Disk(fetch) => {
                fetch.linger();
                self.fetcher.collect(&segment, &fetch, false).ok()
            }
            Via::Cache(slot) => {
                let start = chunk.range(&segment.geometry).start;
                let whole =
                    self.await_slot(&segment, chunk, &slot, false).ok().or_else(|| self.decode_band(&segment, chunk));
                whole.map(|bytes| bytes.slice(range.start - start..range.end - start))
            }
            Via::Decoding => None,
        };
        first_try.map_or_else(|| recover(&self.fetcher, &segment, chunk.cell, &range), Ok)
    }

    /// Starts reading ranges that will be asked for soon. Never waits.
    pub fn prefetch(&self, ranges: &[(Arc<Segment>, Range<usize>)]) {
        let mut wanted = HashMap::new();
        for (segment, range) in ranges.iter().filter(|(segment, range)| range.end <= segment.geometry.len) {
            for (chunk, range) in chunks(segment, range.clone()) {
                let bytes = wanted.entry(chunk).or_insert(0);
                *bytes += range.len();
                if *bytes * WORTHWHILE >= chunk.range(&segment.geometry).len() {
                    self.load(segment, chunk);
                }
            }
        }
    }

    fn avoids(&self, segment: &Segment, node: usize) -> bool {
        self.fetcher
            .holder(segment, node)
            .is_none_or(|member| member.drive().slow() && self.fetcher.to_avoid(segment, &[]).contains(&node))
    }

    /// Gets a chunk under way: its own bytes, or else those that decode it.
    fn load(&self, segment: &Segment, chunk: Chunk) -> Slot {
        if let Some(slot) = self.cache.get(&chunk) {
            return slot;
        }
        if !self.avoids(segment, chunk.cell.node) {
            return self.load_from_disk(segment, chunk);
        }
        if let Some((schedule, avoid)) = self.band(segment, chunk, true) {
            for &cell in schedule.inputs() {
                let input = Chunk { cell, ..chunk };
                // Looking at a decoded chunk keeps it in the cache until it is needed.
                _ = if avoid.contains(&cell.node) {
                    self.cache.get(&input)
                } else {
                    Some(self.load_from_disk(segment, input))
                };
            }
            for &cell in schedule.outputs() {
                self.cache.get_or_start(Chunk { cell, ..chunk }, &segment.geometry, || Content::ToDecode);
            }
        }
        self.cache.get_or_start(chunk, &segment.geometry, || Content::ToDecode)
    }

    fn load_from_disk(&self, segment: &Segment, chunk: Chunk) -> Slot {
        let start = || {
            self.fetcher
                .fetch(segment, chunk.cell, &chunk.range(&segment.geometry))
                .map_or(Content::ToDecode, Content::Coming)
        };
        self.cache.get_or_start(chunk, &segment.geometry, start)
    }

    /// Waits for a slot's bytes.
    fn await_slot(&self, segment: &Segment, chunk: Chunk, slot: &Slot, patient: bool) -> Result<Bytes, Miss> {
        let mut content = slot.lock();
        let result = match &*content {
            Content::Ready(bytes) => return Ok(bytes.clone()),
            Content::Coming(fetch) => self.fetcher.collect(segment, fetch, patient),
            Content::ToDecode => return Err(Miss::Failed),
        };
        match &result {
            Ok(bytes) => *content = Content::Ready(bytes.clone()),
            Err(Miss::Failed) => {
                *content = Content::ToDecode;
                self.cache.remove(&chunk);
            }
            Err(Miss::Slow) => {}
        }
        result
    }

    fn ready(&self, chunk: Chunk) -> Option<Bytes> {
        match &*self.cache.get(&chunk)?.try_lock()? {
            Content::Ready(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }

    /// The schedule for a lost chunk and the lost data that is cheapest to decode along with it, and
    /// the nodes that it avoids. With `in_order`, it counts on the earlier columns being decoded.
    fn band(&self, segment: &Segment, chunk: Chunk, in_order: bool) -> Option<(Arc<Schedule>, Vec<usize>)> {
        let Geometry { code: params, .. } = segment.geometry;
        let (code, avoid) = (Code::new(params), self.fetcher.to_avoid(segment, &[chunk.cell.node]));
        let lost_data = |columns: Range<usize>| {
            let nodes = avoid.iter().filter(|&&node| node < params.k());
            columns.flat_map(move |column| nodes.clone().map(move |&node| Cell { node, column }))
        };
        let column = chunk.cell.column..chunk.cell.column + 1;
        let mut schedule = code.decoder(&lost_data(column).collect::<Vec<_>>(), &avoid).ok()?;
        if schedule.inputs().len() > params.k() {
            // The column leans on others, so decoding them one by one would repeat the work.
            let band = code.band(chunk.cell.column);
            let known = if in_order { band.start } else { 0 };
            schedule = code.decoder_knowing(&lost_data(known..band.end).collect::<Vec<_>>(), &avoid, known).ok()?;
        }
        Some((schedule, avoid))
    }

    /// Decodes a lost chunk and its band from the cache, which a sequential reader has filled with
    /// the neighbours anyway. `None` if anything else goes wrong.
    fn decode_band(&self, segment: &Segment, chunk: Chunk) -> Option<Bytes> {
        let _turn = self.cache.turn_to_decode(segment.id);
        if let Some(bytes) = self.ready(chunk) {
            return Some(bytes);
        }
        let at_hand = |(schedule, avoid): &(Arc<Schedule>, Vec<usize>)| {
            let mut decoded = schedule.inputs().iter().filter(|cell| avoid.contains(&cell.node));
            decoded.all(|&cell| self.ready(Chunk { cell, ..chunk }).is_some())
        };
        let (schedule, avoid) =
            self.band(segment, chunk, true).filter(at_hand).or_else(|| self.band(segment, chunk, false))?;
        let inputs: Vec<_> = schedule.inputs().iter().map(|&cell| Chunk { cell, ..chunk }).collect();
        let slots: Vec<_> = inputs.iter().map(|&input| self.load_from_disk(segment, input)).collect();
        let patient = avoid.len() >= segment.geometry.code.r();
        let inputs =
            inputs.iter().zip(&slots).map(|(&input, slot)| self.await_slot(segment, input, slot, patient).ok());
        let outputs = decode(&schedule, &inputs.collect::<Option<Vec<_>>>()?, chunk.range(&segment.geometry).len());
        let parity = schedule.inputs().iter().filter(|cell| cell.node >= segment.geometry.code.k());
        parity.for_each(|&cell| self.cache.remove(&Chunk { cell, ..chunk }));
        let mut wanted = None;
        for (&cell, bytes) in schedule.outputs().iter().zip(outputs) {
            wanted = wanted.or_else(|| (cell == chunk.cell).then(|| bytes.clone()));
            self.cache.put(Chunk { cell, ..chunk }, &segment.geometry, bytes);
        }
        wanted
    }
}
