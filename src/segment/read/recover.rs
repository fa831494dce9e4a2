//! Gets the bytes of cells after a read has gone wrong: decoded from the other shards, or from their
//! own, in ever smaller parts. Damage on more than r shards is survived as long as no byte has more.
//!
//! Reads and repair both go through here, so what repair calls lost is what a read cannot get.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;

use bytes::Bytes;

use super::fetch::{self, Fetch, Fetcher, GiveUp, Miss};
use super::scan::{Effort, Failures, PART, Scan, Scanning, too_many_failures};
use crate::code::{Cell, Code};
use crate::disk::{self, BLOCK, Stopwatch};
use crate::error::{Error, Result};
use crate::segment::geometry::{Geometry, Segment, cut};
use crate::segment::shard::format::{Shard, is_damage, whole_blocks};

/// Each decoding may take this fraction of the memory for reading.
const DECODERS: usize = 16;

/// What has been learnt about one shard.
#[derive(Default)]
struct Flaws {
    /// Blocks of its body that are not worth asking for again.
    blocks: BTreeSet<usize>,
    /// Whether none of it is.
    written_off: bool,
    /// Whether a read has failed, and whether a scan has seen to it that the header is not to blame.
    suspected: bool,
    scanned: bool,
    /// Whether its disk has answered with an error, as opposed to wrong bytes.
    unreadable: bool,
    failures: Failures,
}

/// One attempt on one segment. It remembers what has failed, to spare a dying disk the same reads.
pub(super) struct Recovery<'a> {
    fetcher: &'a Fetcher,
    segment: &'a Segment,
    /// Whether a program waits for the result, and may soon ask for the next block.
    for_program: bool,
    /// By node.
    flaws: BTreeMap<usize, Flaws>,
    /// Why some bytes were not properly tried, so that nothing may be called lost.
    hindrance: Option<Error>,
}

/// Gets `range` of a cell whose first read went wrong.
pub(super) fn recover(fetcher: &Fetcher, segment: &Segment, cell: Cell, range: &Range<usize>) -> Result<Bytes> {
    let mut recovery = Recovery { for_program: true, ..Recovery::new(fetcher, segment) };
    let mut parts = Vec::new();
    recovery.gather(cell, range.clone(), &mut |_, bytes| {
        parts.push(bytes.ok_or_else(|| fetcher.unreadable(segment))?);
        Ok(())
    })?;
    Ok(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
}

impl<'a> Recovery<'a> {
    pub fn new(fetcher: &'a Fetcher, segment: &'a Segment) -> Self {
        Self { fetcher, segment, for_program: false, flaws: BTreeMap::new(), hindrance: None }
    }

    pub fn learn(&mut self, node: usize, scan: &Scan) {
        let flaws = self.flaws.entry(node).or_default();
        if !scan.header_and_length_ok {
            // The reads that failed may have lacked only the checksums, which are at hand now.
            flaws.blocks.clear();
        }
        flaws.blocks.extend(&scan.bad);
        flaws.unreadable |= scan.unreadable;
        flaws.scanned = true;
    }

    /// Whether the node's file has sectors that could not be read this time, but may be another.
    pub fn met_unreadable(&self, node: usize) -> bool {
        self.flaws.get(&node).is_some_and(|flaws| flaws.unreadable)
    }

    /// Fills `range` of a cell in its shard's `body` as far as it can be recovered, and lists the rest.
    pub fn patch(
        &mut self,
        cell: Cell,
        range: Range<usize>,
        body: &mut [u8],
        lost: &mut Vec<(Cell, Range<usize>)>,
    ) -> Result<()> {
        let geometry = self.segment.geometry;
        self.gather(cell, range, &mut |part, bytes| {
            match bytes {
                Some(bytes) => body[geometry.in_body(cell, &part)].copy_from_slice(&bytes),
                None => lost.push((cell, part)),
            }
            Ok(())
        })
    }

    /// Hands `range` of a cell to `each` part by part, in order, with `None` for a part that is lost.
    fn gather(
        &mut self,
        cell: Cell,
        range: Range<usize>,
        each: &mut dyn FnMut(Range<usize>, Option<Bytes>) -> Result<()>,
    ) -> Result<()> {
        if let Some(bytes) = self.get_whole(cell, &range) {
            return each(range, Some(bytes));
        }
        let parts = split(&self.segment.geometry, &range);
        if parts.len() > 1 {
            return parts.into_iter().try_for_each(|part| self.gather(cell, part, each));
        }
        self.hindrance.clone().map_or_else(|| self.fetcher.check_access(self.segment), Err)?;
        each(range, None)
    }

    fn get_whole(&mut self, cell: Cell, range: &Range<usize>) -> Option<Bytes> {
        loop {
            let decoded = self.decode(&[cell], range).and_then(|mut cells| cells.pop());
            let bytes = decoded.or_else(|| self.read_own(cell, range));
            if bytes.is_some() || !self.scan_suspected_headers() {
                return bytes;
            }
        }
    }

    fn read_own(&mut self, cell: Cell, range: &Range<usize>) -> Option<Bytes> {
        if self.is_hopeless(cell, range) {
            return None;
        }
        let fetch = self.fetcher.fetch(self.segment, cell, range)?;
        self.collect(cell, range, &fetch, GiveUp::Never).ok()
    }

    /// Decodes `range` of the `wanted` cells without reading their nodes. `None` if too few others answer.
    pub fn decode(&mut self, wanted: &[Cell], range: &Range<usize>) -> Option<Vec<Bytes>> {
        let width = self.widest_slice(wanted)?;
        if range.len() <= width {
            return self.decode_slice(wanted, range);
        }
        let mut cells = vec![Vec::with_capacity(range.len()); wanted.len()];
        for slice in cut(range.clone(), width) {
            for (cell, part) in cells.iter_mut().zip(self.decode_slice(wanted, &slice)?) {
                cell.extend_from_slice(&part);
            }
        }
        Some(cells.into_iter().map(Bytes::from).collect())
    }

    /// After several losses a cell can depend on the whole stripe, and many readers may be decoding at once.
    fn widest_slice(&self, wanted: &[Cell]) -> Option<usize> {
        let lost: Vec<_> = wanted.iter().map(|cell| cell.node).collect();
        let avoid = self.fetcher.to_avoid(self.segment, &lost);
        let inputs = Code::new(self.segment.geometry.code).decoder(wanted, &avoid).ok()?.inputs().len();
        let memory = self.fetcher.pool.options().memory.reading / DECODERS;
        Some((memory / inputs.max(1) / BLOCK).max(1) * BLOCK)
    }

    fn decode_slice(&mut self, wanted: &[Cell], range: &Range<usize>) -> Option<Vec<Bytes>> {
        let (fetcher, segment, code) = (self.fetcher, self.segment, Code::new(self.segment.geometry.code));
        let mut lost: Vec<_> = wanted.iter().map(|cell| cell.node).collect();
        let mut rounds = 0..;
        'plan: loop {
            let avoid = fetcher.to_avoid(segment, &lost);
            let schedule = code.decoder(wanted, &avoid).ok()?;
            if let Some(cell) = schedule.inputs().iter().find(|&&cell| self.is_hopeless(cell, range)) {
                lost.push(cell.node);
                continue;
            }
            let has_tried_enough = rounds.next() > Some(code.params().r());
            let give_up = if has_tried_enough { GiveUp::Never } else { GiveUp::on_helper(segment, avoid.len()) };
            let fetches: Vec<_> = schedule.inputs().iter().map(|&cell| fetcher.fetch(segment, cell, range)).collect();
            let mut inputs = Vec::with_capacity(fetches.len());
            for (&cell, fetch) in schedule.inputs().iter().zip(&fetches) {
                match fetch.as_ref().map_or(Err(Miss::Failed), |fetch| self.collect(cell, range, fetch, give_up)) {
                    Ok(bytes) => inputs.push(bytes),
                    Err(miss) => {
                        lost.extend((miss == Miss::Failed).then_some(cell.node));
                        continue 'plan;
                    }
                }
            }
            return Some(fetch::decode(&schedule, &inputs, range.len()));
        }
    }

    /// The blocks of its shard's body that `range` of a cell touches.
    fn blocks(&self, cell: Cell, range: &Range<usize>) -> Range<usize> {
        let bytes = whole_blocks(&self.segment.geometry.in_body(cell, range));
        bytes.start / BLOCK..bytes.end / BLOCK
    }

    fn is_hopeless(&self, cell: Cell, range: &Range<usize>) -> bool {
        let flaws = self.flaws.get(&cell.node);
        flaws.is_some_and(|flaws| flaws.written_off || flaws.blocks.range(self.blocks(cell, range)).next().is_some())
    }

    fn collect(&mut self, cell: Cell, range: &Range<usize>, fetch: &Fetch, give_up: GiveUp) -> Result<Bytes, Miss> {
        let began = Stopwatch::start();
        let error = match self.fetcher.await_fetch(self.segment, fetch, give_up).ok_or(Miss::Slow)? {
            Ok(bytes) => return Ok(bytes),
            Err(error) => error,
        };
        if disk::is_shortage(&error) || disk::is_denial(&error) {
            self.hindrance = Some(fetch.member.annotate(error));
            return Err(Miss::Failed);
        }
        let blocks = self.blocks(cell, range);
        let flaws = self.note_failure(cell.node, &error);
        flaws.blocks.extend((blocks.len() == 1).then_some(blocks.start));
        if !is_damage(&error) {
            flaws.failures.add(began);
        }
        if flaws.failures.exceed(Effort::Utmost, fetch.member.drive().deadline()) {
            flaws.written_off = true;
            self.hindrance = Some(fetch.member.annotate(too_many_failures()));
        }
        Err(Miss::Failed)
    }

    fn note_failure(&mut self, node: usize, error: &io::Error) -> &mut Flaws {
        let flaws = self.flaws.entry(node).or_default();
        flaws.suspected = true;
        flaws.unreadable |= !is_damage(error);
        flaws.written_off |= error.kind() == ErrorKind::NotFound;
        flaws
    }

    /// A read also fails if only the header of its shard is damaged. A scan restores the checksums, and
    /// leaves them where reads find them. True if there was any shard to scan.
    fn scan_suspected_headers(&mut self) -> bool {
        let (fetcher, mut scans) = (self.fetcher, Vec::new());
        let pool = fetcher.pool.label().pool;
        for (&node, flaws) in self.flaws.iter_mut().filter(|(_, flaws)| flaws.suspected && !flaws.written_off) {
            let shard = Shard::new(pool, self.segment, node);
            let needless = std::mem::replace(&mut flaws.scanned, true)
                || fetcher.headers.sealed_header(&shard).is_some()
                || (self.for_program && fetcher.headers.was_just_scanned(&shard));
            if let Some(member) = fetcher.holder(self.segment, node).filter(|_| !needless) {
                scans.push((
                    node,
                    Scanning::start(shard, &member, &fetcher.headers, Vec::new(), Effort::Utmost),
                    member,
                ));
            }
        }
        let any = !scans.is_empty();
        for (node, scanning, member) in scans {
            match scanning.wait() {
                Ok(scan) => self.learn(node, &scan),
                Err(error) => {
                    self.note_failure(node, &error).written_off = true;
                    if disk::is_shortage(&error) || disk::is_denial(&error) || error.kind() == ErrorKind::TimedOut {
                        self.hindrance = Some(member.annotate(error));
                    }
                }
            }
        }
        any
    }
}

/// Cuts a range of a cell into the next smaller parts. The smallest lie within one block in every
/// column, so that all their bytes are lost or readable together.
fn split(geometry: &Geometry, range: &Range<usize>) -> Vec<Range<usize>> {
    if let Some(step) = [PART, BLOCK].into_iter().find(|&step| range.len() > step) {
        return cut(range.clone(), step).collect();
    }
    let next_boundary = |column: usize| {
        let column_start = column * geometry.symbol;
        (column_start + range.start + 1).next_multiple_of(BLOCK) - column_start
    };
    let inner = (0..geometry.code.m()).map(next_boundary).filter(|&boundary| boundary < range.end);
    let boundaries = Vec::from_iter(inner.chain([range.start, range.end]).collect::<BTreeSet<_>>());
    boundaries.windows(2).map(|pair| pair[0]..pair[1]).collect()
}
