//! Decodes lost data for a reader that goes through a segment in order, from the neighbours that the cache
//! holds for that reader anyway.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::{Afterwards, Content};
use super::cached::CachedShards;
use super::fetch::{GiveUp, decode};
use crate::code::{Cell, Code, Schedule};
use crate::lock::{Mutex, Rank};
use crate::segment::geometry::ShardName;
use crate::segment::geometry::{Geometry, Segment};

/// Lost cells are decoded in slices of this length.
pub(super) const SLICE: usize = 256 << 10;
/// The inputs of one slice may take this fraction of the cache.
const SHARE_OF_CACHE: usize = 3;

/// One slice of one cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slice {
    pub cell: Cell,
    pub index: usize,
}

impl Slice {
    /// Within its cell.
    pub fn range(&self, geometry: &Geometry) -> Range<usize> {
        self.index * SLICE..((self.index + 1) * SLICE).min(geometry.symbol)
    }

    /// Where the same slice of `cell` lies.
    pub fn place_in(&self, segment: &Segment, cell: Cell) -> (ShardName, Range<usize>) {
        (segment.shard_name(cell.node), segment.geometry.in_body(cell, &self.range(&segment.geometry)))
    }
}

/// How to decode a lost slice, and the lost data that is cheapest to decode along with it.
pub(super) struct Band {
    pub schedule: Arc<Schedule>,
    /// The nodes that are not read. Inputs on these are earlier columns, which have to be decoded already.
    pub avoided: Vec<usize>,
}

/// Whether the lost data of the earlier columns can be counted on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Earlier {
    Decoded,
    Unknown,
}

pub(super) struct BandDecoder {
    shards: Arc<CachedShards>,
    /// Keep two readers from decoding the same part of a segment.
    turns: [Mutex<()>; 8],
}

impl BandDecoder {
    pub fn new(shards: Arc<CachedShards>) -> Self {
        Self { shards, turns: std::array::from_fn(|_| Mutex::new(Rank::Decoding, ())) }
    }

    /// `None` if too much is lost, or if the cache is too small for the inputs.
    pub fn band(&self, segment: &Segment, slice: Slice, earlier: Earlier) -> Option<Band> {
        let Geometry { code: params, .. } = segment.geometry;
        let (code, avoided) = (Code::new(params), self.shards.fetcher.to_avoid(segment, &[slice.cell.node]));
        let lost_data = |columns: Range<usize>| -> Vec<_> {
            let nodes = avoided.iter().filter(|&&node| node < params.k());
            columns.flat_map(|column| nodes.clone().map(move |&node| Cell { node, column })).collect()
        };
        let column = slice.cell.column;
        let mut schedule = code.decoder(&lost_data(column..column + 1), &avoided).ok()?;
        if schedule.inputs().len() > params.k() {
            // The column leans on others, so decoding them one by one would repeat the work.
            let columns = code.band(column);
            let known = if earlier == Earlier::Decoded { columns.start } else { 0 };
            schedule = code.decoder_knowing(&lost_data(known..columns.end), &avoided, known).ok()?;
        }
        let memory = schedule.inputs().len() * slice.range(&segment.geometry).len();
        (memory <= self.shards.cache.budget / SHARE_OF_CACHE).then_some(Band { schedule, avoided })
    }

    /// Returns the whole slice, and leaves the rest of its band in the cache. `None` if anything else goes wrong.
    pub fn decode(&self, segment: &Segment, slice: Slice) -> Option<Bytes> {
        let _turn = self.turns[segment.id.0 as usize % self.turns.len()].lock();
        if let Some(bytes) = self.decoded(segment, slice, slice.cell) {
            return Some(bytes);
        }
        let has_earlier_columns = |band: &Band| {
            let mut earlier = band.schedule.inputs().iter().filter(|cell| band.avoided.contains(&cell.node));
            earlier.all(|&cell| self.decoded(segment, slice, cell).is_some())
        };
        let in_order = self.band(segment, slice, Earlier::Decoded).filter(has_earlier_columns);
        let Band { schedule, avoided } = in_order.or_else(|| self.band(segment, slice, Earlier::Unknown))?;

        let places: Vec<_> = schedule.inputs().iter().map(|&cell| slice.place_in(segment, cell)).collect();
        let inputs = self.shards.read_all(segment, &places, GiveUp::on_helper(segment, avoided.len()))?;
        let outputs = decode(&schedule, &inputs, slice.range(&segment.geometry).len());
        for (shard, range) in places.iter().filter(|(shard, _)| shard.node >= segment.geometry.code.k()) {
            self.shards.cache.note_read(*shard, range, Afterwards::Drop);
        }
        let mut wanted = None;
        for (&cell, bytes) in schedule.outputs().iter().zip(outputs) {
            wanted = wanted.or_else(|| (cell == slice.cell).then(|| bytes.clone()));
            let (shard, range) = slice.place_in(segment, cell);
            self.shards.cache.put(shard, &range, bytes);
        }
        wanted
    }

    /// The same slice of a lost `cell`, if it has been decoded and is still here.
    fn decoded(&self, segment: &Segment, slice: Slice, cell: Cell) -> Option<Bytes> {
        let (shard, range) = slice.place_in(segment, cell);
        let run = self.shards.cache.look_up(shard, &range).pop()?.1.filter(|run| run.range == range)?;
        match &*run.content.try_lock()? {
            Content::Ready(bytes) => Some(bytes.clone()),
            _ => None,
        }
    }
}
