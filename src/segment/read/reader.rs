//! Reads data from sealed segments: what has been prefetched from the cache, and the rest straight from the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::band::{BandDecoder, Earlier, SLICE, Slice};
use super::cache::{Afterwards, Content, Run};
use super::cached::{CachedShards, Lack};
use super::fetch::{Fetch, Fetcher, GiveUp};
use super::recover::recover;
use super::runs::plan_runs;
use crate::code::Cell;
use crate::disk::{Buffer, Lane};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::segment::geometry::ShardName;
use crate::segment::geometry::{Segment, SegmentId, cut};

/// A lost slice is decoded as a whole only if at least this fraction of it is wanted.
const WORTHWHILE: usize = 8;

/// A range of a segment's data.
pub type SegmentRange = (Arc<Segment>, Range<usize>);

/// Part of a read that has been started. It lies within one cell.
pub struct Piece {
    segment: Arc<Segment>,
    cell: Cell,
    /// Within the cell.
    range: Range<usize>,
    via: Via,
}

enum Via {
    Cache(Arc<Run>),
    Disk(Fetch),
    Decoding,
}

/// Cuts a range of a segment's data into ranges of cells.
fn cells(segment: &Segment, range: Range<usize>) -> impl Iterator<Item = (Cell, Range<usize>)> + use<> {
    let geometry = segment.geometry;
    cut(range, geometry.symbol).map(move |part| {
        let (cell, start) = geometry.locate(part.start);
        (cell, start..start + part.len())
    })
}

pub struct Reader {
    fetcher: Arc<Fetcher>,
    shards: Arc<CachedShards>,
    decoder: BandDecoder,
    /// Held while a prefetch is put in the disks' queues, so that no other comes between its runs.
    queueing: Mutex<()>,
}

impl Reader {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        let shards = Arc::new(CachedShards::new(fetcher.clone()));
        Self { fetcher, decoder: BandDecoder::new(shards.clone()), shards, queueing: Mutex::new(Rank::Queueing, ()) }
    }

    /// Returns cached data to the system.
    pub fn release_memory(&self) {
        self.shards.cache.clear();
        Buffer::release_spare();
    }

    /// Starts reading `range` of a segment's data; the pieces are in order.
    pub fn start_read(&self, segment: &Arc<Segment>, range: Range<usize>, pieces: &mut Vec<Piece>) -> Result<()> {
        if range.end > segment.geometry.len {
            return Err(Error::malformed("extent: it reaches past its segment"));
        }
        for (cell, range) in cells(segment, range) {
            let in_body = segment.geometry.in_body(cell, &range);
            let cell_start = in_body.start - range.start;
            for (part, run) in self.shards.cache.look_up(segment.shard_name(cell.node), &in_body) {
                let range = part.start - cell_start..part.end - cell_start;
                let via = match run {
                    Some(run) => Via::Cache(run),
                    None if self.fetcher.avoids(segment, cell.node) => Via::Decoding,
                    None => self.fetcher.fetch(segment, cell, &range).map_or(Via::Decoding, Via::Disk),
                };
                pieces.push(Piece { segment: segment.clone(), cell, range, via });
            }
        }
        Ok(())
    }

    pub fn finish_read(&self, piece: Piece) -> Result<Bytes> {
        let Piece { segment, cell, range, via } = piece;
        let first_try = match via {
            Via::Disk(fetch) => {
                fetch.linger();
                self.fetcher.collect(&segment, &fetch, GiveUp::IfSlowOrStalled).ok()
            }
            Via::Cache(run) => self.read_cached(&segment, &run, cell, &range),
            Via::Decoding => None,
        };
        first_try.map_or_else(|| recover(&self.fetcher, &segment, cell, &range), Ok)
    }

    fn read_cached(&self, segment: &Segment, run: &Arc<Run>, cell: Cell, range: &Range<usize>) -> Option<Bytes> {
        let in_body = segment.geometry.in_body(cell, range);
        let bytes = match self.shards.await_run(segment, run, &in_body, GiveUp::IfSlowOrStalled) {
            Ok(bytes) => bytes,
            Err(Lack::NotRead) => return None,
            Err(Lack::NotDecodedYet) => {
                let slice = Slice { cell, index: range.start / SLICE };
                let start = slice.range(&segment.geometry).start;
                self.decoder.decode(segment, slice)?.slice(range.start - start..range.end - start)
            }
        };
        let is_whole = self.fetcher.to_avoid(segment, &[]).iter().all(|&node| node >= segment.geometry.code.k());
        self.shards.cache.note_read(run.shard, &in_body, if is_whole { Afterwards::Drop } else { Afterwards::Keep });
        Some(bytes)
    }

    /// Starts reading ranges that will be asked for soon. Never waits for a disk.
    pub fn prefetch(&self, ranges: &[SegmentRange]) {
        self.load(ranges, Lane::Prefetch);
    }

    /// Starts reading the ranges of one fragmented read, with the neighbours among them in one request.
    pub fn fetch_together(&self, ranges: &[SegmentRange]) {
        self.load(ranges, Lane::Read);
    }

    fn load(&self, ranges: &[SegmentRange], lane: Lane) {
        let mut segments: BTreeMap<SegmentId, (&Segment, Vec<usize>)> = BTreeMap::new();
        let (mut wanted, mut lost) = (Vec::new(), BTreeMap::new());
        for (segment, range) in ranges.iter().filter(|(segment, range)| range.end <= segment.geometry.len) {
            let (_, avoided) =
                segments.entry(segment.id).or_insert_with(|| (segment, self.fetcher.to_avoid(segment, &[])));
            for (cell, range) in cells(segment, range.clone()) {
                if !avoided.contains(&cell.node) {
                    wanted.push((segment.shard_name(cell.node), segment.geometry.in_body(cell, &range)));
                    continue;
                }
                for part in cut(range, SLICE) {
                    let slice = Slice { cell, index: part.start / SLICE };
                    let bytes = lost.entry((segment.id, slice)).or_insert(0);
                    *bytes += part.len();
                    if *bytes * WORTHWHILE >= slice.range(&segment.geometry).len() {
                        self.prepare_decoding(segment, slice, &mut wanted);
                    }
                }
            }
        }
        let runs = plan_runs(wanted);
        let _turn = (lane == Lane::Prefetch).then(|| self.queueing.lock());
        for run in runs {
            self.shards.load(segments[&run.shard.segment].0, run.shard.node, &run.range, run.wanted, lane);
        }
    }

    /// Marks a lost slice and its band in the cache, and adds what decodes them to `wanted`.
    fn prepare_decoding(&self, segment: &Segment, slice: Slice, wanted: &mut Vec<(ShardName, Range<usize>)>) {
        let (cache, (shard, range)) = (&self.shards.cache, slice.place_in(segment, slice.cell));
        if cache.look_up(shard, &range).iter().any(|(_, run)| run.is_some()) {
            return;
        }
        let Some(band) = self.decoder.band(segment, slice, Earlier::Decoded) else { return };
        let readable = band.schedule.inputs().iter().filter(|cell| !band.avoided.contains(&cell.node));
        wanted.extend(readable.map(|&cell| slice.place_in(segment, cell)));
        for &cell in band.schedule.outputs() {
            let (shard, range) = slice.place_in(segment, cell);
            cache.fill(shard, &range, range.len(), |_| Content::ToDecode);
        }
    }
}
