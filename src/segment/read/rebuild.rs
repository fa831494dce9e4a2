//! Makes whole shards again: a lost one by the code's repair plan, several by a full decode, and a
//! damaged one by decoding only its bad blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::allowance::{Allowance, Loan};
use super::fetch::Fetcher;
use super::quick::rebuild_unchecked;
use super::recover::Recovery;
use super::scan::{Effort, PART, Scan, Scanning};
use crate::code::{Cell, Code, Schedule};
use crate::disk::{self, BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::segment::geometry::{Geometry, Segment, cut};
use crate::segment::shard::format::{Image, Shard, is_damage, whole_blocks};

/// What came of making shards whole.
#[derive(Default)]
pub struct Rebuilt {
    /// By node. A node is left out if too many shards are gone to rebuild any of it.
    pub images: BTreeMap<usize, Image>,
    /// The ranges of the segment's data, on these nodes, that nothing could mend.
    pub lost: Vec<Range<usize>>,
    /// From helpers, checksums included.
    pub bytes_read: u64,
}

impl Rebuilt {
    pub fn absorb(&mut self, other: Self) {
        self.images.extend(other.images);
        self.lost.extend(other.lost);
        self.bytes_read += other.bytes_read;
    }

    /// `lost`, in order and without overlaps.
    pub fn lost_ranges(&self) -> Vec<Range<usize>> {
        let mut lost = self.lost.clone();
        lost.sort_unstable_by_key(|range| range.start);
        merge(lost)
    }
}

/// What reading a whole shard showed.
pub enum ShardCheck {
    Sound(Image),
    /// Some of it was wrong, and this is the best that can be made of it.
    Patched(Rebuilt),
    /// None of it is of use, or its disk fails too many reads to find out.
    Ruined,
    /// Its disk is not here.
    Absent,
}

/// Joins ranges that touch; they come in rising order of their starts.
fn merge(ranges: impl IntoIterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let mut merged: Vec<Range<usize>> = Vec::new();
    for range in ranges {
        match merged.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ => merged.push(range),
        }
    }
    merged
}

/// The parts of cells that a block of a shard's body holds.
fn cells_in(geometry: &Geometry, node: usize, block: usize) -> impl Iterator<Item = (Cell, Range<usize>)> + use<> {
    let symbol = geometry.symbol;
    cut(block * BLOCK..((block + 1) * BLOCK).min(symbol * geometry.code.m()), symbol).map(move |part| {
        (Cell { node, column: part.start / symbol }, part.start % symbol..part.start % symbol + part.len())
    })
}

pub struct Rebuilder {
    fetcher: Arc<Fetcher>,
    /// For what is read from the helpers, and for the shards that are made.
    inputs: Allowance,
    outputs: Allowance,
}

/// Shards that are being rebuilt, a slice of all their cells at a time.
struct Work<'a> {
    segment: &'a Segment,
    nodes: &'a [usize],
    /// The cells of `nodes`, in order.
    wanted: Vec<Cell>,
    /// The nodes that are not to be read.
    lost: BTreeSet<usize>,
    bodies: Vec<Buffer>,
    /// Ranges of the cells that were made from a bad block.
    spoilt: Vec<Range<usize>>,
    recovery: Recovery<'a>,
    bytes_read: u64,
}

impl Rebuilder {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        let third = fetcher.pool.options().memory.repair / 3;
        Self { fetcher, inputs: Allowance::new(2 * third), outputs: Allowance::new(third) }
    }

    /// How many shards of this size can be held in memory at once. It is one at least.
    pub fn shards_that_fit(&self, geometry: &Geometry) -> usize {
        (self.outputs.total() / geometry.body_len()).max(1)
    }

    /// How many shards of this size to [examine](Self::examine) at once.
    pub fn shards_to_examine(&self, geometry: &Geometry) -> usize {
        let stripe_fits = geometry.code.n() * geometry.body_len() <= self.fetcher.pool.options().memory.repair;
        if stripe_fits { geometry.code.n() } else { self.shards_that_fit(geometry) }
    }

    /// Waits until there is memory to hold `count` shards, for those who make them side by side.
    pub fn make_room_for(&self, geometry: &Geometry, count: usize) -> Loan<'_> {
        self.outputs.borrow(count * geometry.body_len())
    }

    /// Reads runs of several shards at once. `None` stands for a shard to do without if at all possible.
    fn scan(
        &self,
        segment: &Segment,
        runs: BTreeMap<usize, Vec<Range<usize>>>,
    ) -> impl Iterator<Item = (usize, Result<Option<Scan>>)> {
        let pool = self.fetcher.pool.label().pool;
        let start = |(node, runs)| {
            let shard = Shard::new(pool, segment, node);
            let scan = |member| (Scanning::start(shard, &member, &self.fetcher.headers, runs, Effort::Light), member);
            (node, self.fetcher.holder(segment, node).map(scan))
        };
        runs.into_iter().map(start).collect::<Vec<_>>().into_iter().map(|(node, started)| {
            let Some((pending, member)) = started else { return (node, Ok(None)) };
            let result = pending.wait();
            if result.as_ref().map_or_else(is_damage, |scan| !scan.is_flawless()) {
                member.count_damage();
            }
            match result {
                Err(error) if disk::is_shortage(&error) || disk::is_denial(&error) => {
                    (node, Err(member.annotate(error)))
                }
                result => (node, Ok(result.ok().filter(|scan| !scan.useless))),
            }
        })
    }

    /// Reads these nodes' shards in full and judges each.
    pub fn examine(
        &self,
        segment: &Segment,
        nodes: &[usize],
        mut each: impl FnMut(usize, ShardCheck) -> Result<()>,
    ) -> Result<()> {
        let geometry = &segment.geometry;
        let whole = nodes.iter().map(|&node| (node, std::iter::once(0..geometry.body_len()).collect()));
        for (node, scan) in self.scan(segment, whole.collect()) {
            let check = match scan? {
                Some(scan) => self.judge(segment, node, scan)?,
                None if self.fetcher.holder(segment, node).is_some() => ShardCheck::Ruined,
                None => ShardCheck::Absent,
            };
            each(node, check)?;
        }
        Ok(())
    }

    /// Mends the bad blocks that the scan of a whole shard has found.
    fn judge(&self, segment: &Segment, node: usize, mut scan: Scan) -> Result<ShardCheck> {
        let geometry = &segment.geometry;
        let Some((_, mut body)) = scan.runs.0.pop() else { return Ok(ShardCheck::Ruined) };
        let (mut patched, mut recovery) = (Rebuilt::default(), Recovery::new(&self.fetcher, segment));
        recovery.learn(node, &scan);
        let bad_parts = scan.bad.iter().flat_map(|&block| cells_in(geometry, node, block));
        let bad_runs = merge(bad_parts.map(|(cell, range)| geometry.in_body(cell, &range)));
        let mut lost = Vec::new();
        for range in bad_runs.into_iter().flat_map(|run| cut(run, geometry.symbol)) {
            let (column, start) = (range.start / geometry.symbol, range.start % geometry.symbol);
            recovery.patch(Cell { node, column }, start..start + range.len(), &mut body, &mut lost)?;
        }
        self.complete(segment, node, body, lost, &recovery, &mut patched)?;
        if scan.is_flawless()
            && let Some(image) = patched.images.remove(&node)
        {
            return Ok(ShardCheck::Sound(image));
        }
        Ok(ShardCheck::Patched(patched))
    }

    /// Puts the header on a body, and checks the result against what was sealed.
    fn complete(
        &self,
        segment: &Segment,
        node: usize,
        mut body: Buffer,
        mut lost: Vec<(Cell, Range<usize>)>,
        recovery: &Recovery<'_>,
        into: &mut Rebuilt,
    ) -> Result<()> {
        let geometry = &segment.geometry;
        body[geometry.symbol * geometry.code.m()..].fill(0);
        let shard = Shard::new(self.fetcher.pool.label().pool, segment, node);
        // Blocks that had lost only their checksums are proved once the others have been mended.
        if !lost.is_empty() && shard.restore_header(&vec![0; geometry.header_len()], &body, |_| false).is_some() {
            lost.clear();
        }
        let mut blocks = Vec::new();
        for (cell, range) in lost {
            let in_body = geometry.in_body(cell, &range);
            blocks.extend(in_body.start / BLOCK..in_body.end.div_ceil(BLOCK));
            body[in_body].fill(0);
            into.lost.extend((node < geometry.code.k()).then(|| geometry.in_data(cell, &range)));
        }
        let mut image = shard.image(vec![Bytes::from_owner(body)], &blocks);
        image.supersedes = image.whole || !recovery.met_unreadable(node);
        if blocks.is_empty() && image.digest != segment.shards[node].digest {
            return Err(Error::io(format!(
                "shard {node} of segment {} differs from what was sealed, though all its sources verified; test this \
                 machine's memory",
                segment.id
            )));
        }
        into.images.insert(node, image);
        Ok(())
    }

    /// Rebuilds the shards of `nodes` from the others.
    pub fn rebuild(&self, segment: &Segment, nodes: &[usize]) -> Result<Rebuilt> {
        let mut rebuilt = if let &[node] = nodes { self.try_quickly(segment, node) } else { Rebuilt::default() };
        if rebuilt.images.is_empty() {
            rebuilt.absorb(self.rebuild_carefully(segment, nodes)?);
        }
        Ok(rebuilt)
    }

    /// Gives no image unless all helpers are here, fit in memory, and are right.
    fn try_quickly(&self, segment: &Segment, node: usize) -> Rebuilt {
        let (geometry, absent) = (&segment.geometry, self.fetcher.absent(segment));
        let plan = Code::new(geometry.code).repairer(node);
        let runs = runs_of(geometry, &plan, &(0..geometry.symbol));
        let bytes: usize = runs.values().flatten().map(Range::len).sum();
        let is_worthwhile = geometry.body_len() >= self.fetcher.pool.options().quick_rebuild_from;
        if !is_worthwhile || bytes > self.inputs.total() || runs.keys().any(|helper| absent.contains(helper)) {
            return Rebuilt::default();
        }
        let _memory = self.inputs.borrow(bytes);
        let image = rebuild_unchecked(&self.fetcher, segment, node, &plan, runs);
        Rebuilt {
            images: image.map(|image| (node, image)).into_iter().collect(),
            lost: Vec::new(),
            bytes_read: bytes as u64,
        }
    }

    fn rebuild_carefully(&self, segment: &Segment, nodes: &[usize]) -> Result<Rebuilt> {
        let geometry = &segment.geometry;
        let mut work = Work {
            segment,
            nodes,
            wanted: nodes.iter().flat_map(|&node| geometry.cells_of(node)).collect(),
            lost: self.fetcher.absent(segment).into_iter().chain(nodes.iter().copied()).collect(),
            bodies: nodes.iter().map(|_| Buffer::new(geometry.body_len())).collect(),
            spoilt: Vec::new(),
            recovery: Recovery::new(&self.fetcher, segment),
            bytes_read: 0,
        };
        let mut done = 0;
        while done < geometry.symbol {
            let Some(schedule) = choose_schedule(geometry, nodes, &work.wanted, &work.lost) else {
                return self.rebuild_without_schedule(work);
            };
            log::debug!("segment {}: rebuilding shards {nodes:?} from {} symbols", segment.id, schedule.inputs().len());
            // The codes work byte by byte, so a stripe that is too large for the memory is done in slices.
            let widest = (self.inputs.total() / schedule.inputs().len() / BLOCK).max(1) * BLOCK;
            let slice = done..geometry.symbol.min(done + widest);
            let useless = self.rebuild_slice(&mut work, &schedule, &slice)?;
            if useless.is_empty() {
                done = slice.end;
            }
            work.lost.extend(useless);
        }
        self.mend_spoilt(work)
    }

    /// Makes `slice` of every wanted cell, unless it returns helpers that have turned out to be of no use.
    fn rebuild_slice(&self, work: &mut Work<'_>, schedule: &Schedule, slice: &Range<usize>) -> Result<Vec<usize>> {
        let geometry = &work.segment.geometry;
        let _memory = self.inputs.borrow(schedule.inputs().len() * slice.len());
        let (scans, useless) =
            self.read_helpers(work.segment, runs_of(geometry, schedule, slice), &mut work.recovery)?;
        work.bytes_read += scans.values().map(|scan| scan.bytes_read).sum::<u64>();
        if !useless.is_empty() {
            return Ok(useless);
        }
        let inputs: Vec<_> =
            schedule.inputs().iter().map(|&cell| scans[&cell.node].runs.slice(geometry.in_body(cell, slice))).collect();
        let cells = work.bodies.iter_mut().flat_map(|body| body.chunks_mut(geometry.symbol).take(geometry.code.m()));
        schedule.run(&inputs, &mut cells.map(|cell| &mut cell[slice.clone()]).collect::<Vec<_>>());

        // A bad block spoils just that range of each output.
        for (&node, scan) in &scans {
            let bad = scan.bad.iter().flat_map(|&block| cells_in(geometry, node, block));
            work.spoilt.extend(bad.filter(|(cell, _)| schedule.inputs().contains(cell)).map(|(_, range)| range));
        }
        Ok(Vec::new())
    }

    /// Decodes the spoilt ranges again from other helpers, and completes the shards.
    fn mend_spoilt(&self, work: Work<'_>) -> Result<Rebuilt> {
        let Work { segment, nodes, wanted, mut bodies, mut spoilt, mut recovery, bytes_read, .. } = work;
        let (geometry, mut rebuilt) = (&segment.geometry, Rebuilt { bytes_read, ..Rebuilt::default() });
        spoilt.sort_unstable_by_key(|range| range.start);
        let mut unmended = vec![Vec::new(); nodes.len()];
        for range in merge(spoilt).into_iter().flat_map(|run| cut(run, PART)) {
            rebuilt.bytes_read += (range.len() * geometry.code.k() * geometry.code.m()) as u64;
            let decoded = recovery.decode(&wanted, &range);
            for (index, &cell) in wanted.iter().enumerate() {
                let shard = index / geometry.code.m();
                match &decoded {
                    Some(cells) => bodies[shard][geometry.in_body(cell, &range)].copy_from_slice(&cells[index]),
                    None => recovery.patch(cell, range.clone(), &mut bodies[shard], &mut unmended[shard])?,
                }
            }
        }
        for ((&node, body), lost) in nodes.iter().zip(bodies).zip(unmended) {
            self.complete(segment, node, body, lost, &recovery, &mut rebuilt)?;
        }
        Ok(rebuilt)
    }

    /// More shards are lost than the code has parity for. Parts of those whose disks are here may still be read.
    fn rebuild_without_schedule(&self, work: Work<'_>) -> Result<Rebuilt> {
        let Work { segment, nodes, lost, bodies, recovery, bytes_read, .. } = work;
        drop(bodies);
        let rebuilt = Rebuilt { bytes_read, ..Rebuilt::default() };
        if lost.iter().any(|&node| self.fetcher.holder(segment, node).is_some()) {
            return self.rebuild_partially(segment, nodes, recovery, rebuilt);
        }
        self.fetcher.check_access(segment)?;
        Ok(Rebuilt { lost: data_on(&segment.geometry, &lost), ..rebuilt })
    }

    /// Also returns the helpers that have turned out to be of no use.
    fn read_helpers(
        &self,
        segment: &Segment,
        runs: BTreeMap<usize, Vec<Range<usize>>>,
        recovery: &mut Recovery<'_>,
    ) -> Result<(BTreeMap<usize, Scan>, Vec<usize>)> {
        let (mut scans, mut useless) = (BTreeMap::new(), Vec::new());
        for (node, scan) in self.scan(segment, runs) {
            // The others may do without it, and it is no suspect.
            if scan.as_ref().is_err_and(|error| disk::tells_of_denial(&error.to_string())) {
                useless.push(node);
                continue;
            }
            let scan = scan?;
            if !scan.as_ref().is_some_and(Scan::is_flawless) {
                self.fetcher.suspect(segment, node);
            }
            match scan {
                Some(scan) => {
                    recovery.learn(node, &scan);
                    scans.insert(node, scan);
                }
                None => useless.push(node),
            }
        }
        Ok((scans, useless))
    }

    /// Rebuilds what can be rebuilt of `nodes` when too few shards are sound, from whatever parts of
    /// the others, and of their own files, can still be read.
    fn rebuild_partially(
        &self,
        segment: &Segment,
        nodes: &[usize],
        mut recovery: Recovery<'_>,
        mut rebuilt: Rebuilt,
    ) -> Result<Rebuilt> {
        let geometry = &segment.geometry;
        for &node in nodes {
            let (mut body, mut lost) = (Buffer::new(geometry.body_len()), Vec::new());
            body.fill(0);
            for cell in geometry.cells_of(node) {
                recovery.patch(cell, 0..geometry.symbol, &mut body, &mut lost)?;
            }
            let all_lost =
                lost.iter().map(|(_, range)| range.len()).sum::<usize>() == geometry.symbol * geometry.code.m();
            self.complete(segment, node, body, lost, &recovery, &mut rebuilt)?;
            if all_lost && rebuilt.images.get(&node).is_some_and(|image| !image.whole) {
                rebuilt.images.remove(&node);
            }
        }
        Ok(rebuilt)
    }
}

/// The code's repair plan if one node is wanted and all its helpers are there, and else a full decode.
fn choose_schedule(
    geometry: &Geometry,
    nodes: &[usize],
    wanted: &[Cell],
    lost: &BTreeSet<usize>,
) -> Option<Arc<Schedule>> {
    let code = Code::new(geometry.code);
    if let &[node] = nodes {
        let plan = code.repairer(node);
        if plan.inputs().iter().all(|cell| !lost.contains(&cell.node)) {
            return Some(plan);
        }
    }
    code.decoder(wanted, &Vec::from_iter(lost.iter().copied())).ok()
}

/// The ranges of the segment's data that lie on these nodes.
fn data_on(geometry: &Geometry, nodes: &BTreeSet<usize>) -> Vec<Range<usize>> {
    let cells = nodes.range(..geometry.code.k()).flat_map(|&node| geometry.cells_of(node));
    cells.map(|cell| geometry.in_data(cell, &(0..geometry.symbol))).collect()
}

/// What each helper has to read for a slice of the cells, in as few runs as possible.
fn runs_of(geometry: &Geometry, schedule: &Schedule, slice: &Range<usize>) -> BTreeMap<usize, Vec<Range<usize>>> {
    let blocks = |&cell: &Cell| whole_blocks(&geometry.in_body(cell, slice));
    schedule
        .inputs()
        .chunk_by(|a, b| a.node == b.node)
        .map(|cells| (cells[0].node, merge(cells.iter().map(blocks))))
        .collect()
}
