//! Makes whole shards again: a lost one by the code's repair plan, several by a full decode, and a
//! damaged one by decoding only its bad blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use super::Segments;
use super::layout::{Layout, Segment, cut};
use super::recover::Recovery;
use super::scan::{Effort, Scan, Scanning};
use super::shard::{Image, Shard, is_damage, whole_blocks};
use crate::code::{Cell, Code, Schedule};
use crate::disk::{self, BLOCK, Buffer};
use crate::error::{Error, Result};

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
pub enum Verdict {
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
fn cells_in(layout: &Layout, node: usize, block: usize) -> impl Iterator<Item = (Cell, Range<usize>)> + use<> {
    let symbol = layout.symbol;
    cut(block * BLOCK..((block + 1) * BLOCK).min(symbol * layout.code.m()), symbol).map(move |part| {
        (Cell { node, column: part.start / symbol }, part.start % symbol..part.start % symbol + part.len())
    })
}

impl Segments {
    /// Reads runs of several shards at once. `None` stands for a shard to do without if at all possible.
    fn scan(
        &self,
        segment: &Segment,
        runs: BTreeMap<usize, Vec<Range<usize>>>,
    ) -> impl Iterator<Item = (usize, Result<Option<Scan>>)> {
        let pool = self.pool.label().pool;
        let start = |(node, runs)| {
            let shard = Shard::new(pool, segment, node);
            let scan = |member| (Scanning::start(shard, &member, &self.tables, runs, Effort::Light), member);
            (node, self.holder(segment, node).map(scan))
        };
        runs.into_iter().map(start).collect::<Vec<_>>().into_iter().map(|(node, started)| {
            let Some((pending, member)) = started else { return (node, Ok(None)) };
            let result = pending.wait();
            if result.as_ref().map_or_else(is_damage, |scan| !scan.bad.is_empty() || !scan.tidy) {
                member.count_damage();
            }
            match result {
                Err(error) if disk::is_shortage(&error) => (node, Err(member.blame(error))),
                result => (node, Ok(result.ok().filter(|scan| !scan.useless))),
            }
        })
    }

    /// Reads these nodes' shards in full and judges each.
    pub fn examine(
        &self,
        segment: &Segment,
        nodes: &[usize],
        mut each: impl FnMut(usize, Verdict) -> Result<()>,
    ) -> Result<()> {
        let layout = &segment.layout;
        let whole = nodes.iter().map(|&node| (node, std::iter::once(0..layout.body_len()).collect()));
        for (node, scan) in self.scan(segment, whole.collect()) {
            let Some((mut scan, (_, mut body))) = scan?.and_then(|mut scan| scan.runs.pop().map(|run| (scan, run)))
            else {
                each(node, if self.holder(segment, node).is_some() { Verdict::Ruined } else { Verdict::Absent })?;
                continue;
            };
            let (mut patched, mut recovery) = (Rebuilt::default(), Recovery::new(self, segment));
            recovery.learn(node, &scan);
            let parts = scan.bad.iter().flat_map(|&block| cells_in(layout, node, block));
            let mut lost = Vec::new();
            for range in merge(parts.map(|(cell, range)| layout.in_body(cell, &range)))
                .into_iter()
                .flat_map(|run| cut(run, layout.symbol))
            {
                let (cell, start) = (Cell { node, column: range.start / layout.symbol }, range.start % layout.symbol);
                recovery.patch(cell, start..start + range.len(), &mut body, &mut lost)?;
            }
            scan.tidy &= scan.bad.is_empty();
            self.complete(segment, node, body, lost, &recovery, &mut patched)?;
            match patched.images.remove(&node) {
                Some(image) if scan.tidy => each(node, Verdict::Sound(image))?,
                image => {
                    patched.images.extend(image.map(|image| (node, image)));
                    each(node, Verdict::Patched(patched))?;
                }
            }
        }
        Ok(())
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
        let layout = &segment.layout;
        body[layout.symbol * layout.code.m()..].fill(0);
        let shard = Shard::new(self.pool.label().pool, segment, node);
        // Blocks that had lost only their checksums are proved once the others have been mended.
        if !lost.is_empty() && shard.restore_header(&vec![0; layout.header_len()], &body, |_| false).is_some() {
            lost.clear();
        }
        let mut blocks = Vec::new();
        for (cell, range) in lost {
            let in_body = layout.in_body(cell, &range);
            blocks.extend(in_body.start / BLOCK..in_body.end.div_ceil(BLOCK));
            body[in_body].fill(0);
            into.lost.extend((node < layout.code.k()).then(|| layout.in_data(cell, &range)));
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
        let (layout, code) = (&segment.layout, Code::new(segment.layout.code));
        let wanted: Vec<_> = nodes.iter().flat_map(|&node| layout.cells_of(node)).collect();
        let mut lost: BTreeSet<_> = self.absent(segment).into_iter().chain(nodes.iter().copied()).collect();
        let (mut rebuilt, mut recovery) = (Rebuilt::default(), Recovery::new(self, segment));
        let (schedule, scans) = loop {
            let plan = (nodes.len() == 1).then(|| code.repairer(nodes[0]));
            let plan = plan.filter(|plan| plan.inputs().iter().all(|cell| !lost.contains(&cell.node)));
            let Some(schedule) = plan.or_else(|| code.decoder(&wanted, &Vec::from_iter(lost.iter().copied())).ok())
            else {
                if lost.iter().any(|&node| self.holder(segment, node).is_some()) {
                    return self.salvage(segment, nodes, recovery, rebuilt);
                }
                let data = lost.iter().filter(|&&node| node < layout.code.k()).flat_map(|&node| layout.cells_of(node));
                rebuilt.lost = data.map(|cell| layout.in_data(cell, &(0..layout.symbol))).collect();
                return Ok(rebuilt);
            };
            let (mut scans, lost_before) = (BTreeMap::new(), lost.len());
            for (node, scan) in self.scan(segment, runs_of(layout, &schedule)) {
                let scan = scan?;
                if scan.as_ref().is_none_or(|scan| !scan.bad.is_empty() || !scan.tidy) {
                    self.suspect(segment, node);
                }
                rebuilt.bytes_read += scan.as_ref().map_or(0, |scan| scan.bytes_read);
                match scan {
                    Some(scan) => {
                        recovery.learn(node, &scan);
                        scans.insert(node, scan);
                    }
                    None => _ = lost.insert(node),
                }
            }
            if lost.len() == lost_before {
                break (schedule, scans);
            }
        };

        let whole = 0..layout.symbol;
        let mut bodies: Vec<_> = nodes.iter().map(|_| Buffer::new(layout.body_len())).collect();
        let inputs: Vec<_> =
            schedule.inputs().iter().map(|&cell| scans[&cell.node].slice(layout.in_body(cell, &whole))).collect();
        let outputs = bodies.iter_mut().flat_map(|body| body.chunks_mut(layout.symbol).take(layout.code.m()));
        schedule.run(&inputs, &mut outputs.collect::<Vec<_>>());

        // The codes work byte by byte, so a bad block spoils just that range of each output.
        let bad = scans
            .iter()
            .flat_map(|(&node, scan)| scan.bad.iter().flat_map(move |&block| cells_in(layout, node, block)));
        let mut spoilt: Vec<_> =
            bad.filter(|(cell, _)| schedule.inputs().contains(cell)).map(|(_, range)| range).collect();
        drop(scans);
        spoilt.sort_unstable_by_key(|range| range.start);
        let mut unmended = vec![Vec::new(); nodes.len()];
        for range in merge(spoilt) {
            rebuilt.bytes_read += (range.len() * layout.code.k() * layout.code.m()) as u64;
            let decoded = recovery.decode(&wanted, &range);
            for (index, &cell) in wanted.iter().enumerate() {
                let shard = index / layout.code.m();
                match &decoded {
                    Some(cells) => bodies[shard][layout.in_body(cell, &range)].copy_from_slice(&cells[index]),
                    None => recovery.patch(cell, range.clone(), &mut bodies[shard], &mut unmended[shard])?,
                }
            }
        }
        for ((&node, body), lost) in nodes.iter().zip(bodies).zip(unmended) {
            self.complete(segment, node, body, lost, &recovery, &mut rebuilt)?;
        }
        Ok(rebuilt)
    }

    /// Rebuilds what can be rebuilt of `nodes` when too few shards are sound, from whatever parts of
    /// the others, and of their own files, can still be read.
    fn salvage(
        &self,
        segment: &Segment,
        nodes: &[usize],
        mut recovery: Recovery<'_>,
        mut rebuilt: Rebuilt,
    ) -> Result<Rebuilt> {
        let layout = &segment.layout;
        for &node in nodes {
            let (mut body, mut lost) = (Buffer::new(layout.body_len()), Vec::new());
            body.fill(0);
            for cell in layout.cells_of(node) {
                recovery.patch(cell, 0..layout.symbol, &mut body, &mut lost)?;
            }
            let all_lost = lost.iter().map(|(_, range)| range.len()).sum::<usize>() == layout.symbol * layout.code.m();
            self.complete(segment, node, body, lost, &recovery, &mut rebuilt)?;
            if all_lost && rebuilt.images.get(&node).is_some_and(|image| !image.whole) {
                rebuilt.images.remove(&node);
            }
        }
        Ok(rebuilt)
    }
}

/// What each helper has to read, in as few runs as possible.
fn runs_of(layout: &Layout, schedule: &Schedule) -> BTreeMap<usize, Vec<Range<usize>>> {
    let blocks = |&cell: &Cell| whole_blocks(&layout.in_body(cell, &(0..layout.symbol)));
    schedule
        .inputs()
        .chunk_by(|a, b| a.node == b.node)
        .map(|cells| (cells[0].node, merge(cells.iter().map(blocks))))
        .collect()
}
