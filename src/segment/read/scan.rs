//! Reads a shard for repair or scrub, going round the sectors that its disk cannot read.
//!
//! A disk can take many seconds over each read that fails. So a request ends with its first such
//! read, which keeps it within the deadline, and the next request carries on in smaller parts.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::disk::{self, BLOCK, Buffer, Disk, Lane, PIECE, Pending, Stopwatch};
use crate::pool::Member;
use crate::segment::geometry::cut;
use crate::segment::shard::format::{HeaderCache, Shard};

/// What fails to read is tried again in parts of this size, and those in blocks. Halving would find
/// a bad sector with fewer reads, but many more of them would fail.
pub(super) const PART: usize = 256 << 10;
const MANY_FAILURES: u32 = 32;

/// How much to ask of a disk on which reads fail.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// The other shards can probably stand in for this one.
    Light,
    /// Nothing else has the bytes.
    Utmost,
}

/// The reads of one shard that have failed, and the time that they took.
#[derive(Clone, Copy, Default)]
pub(super) struct Failures {
    count: u32,
    time: Duration,
}

impl Failures {
    pub fn add(&mut self, began: Stopwatch) {
        self.count += 1;
        self.time += began.elapsed();
    }

    /// Whether it is time to stop asking a disk that has this deadline.
    pub fn exceed(&self, effort: Effort, deadline: Duration) -> bool {
        match effort {
            Effort::Light => self.count >= MANY_FAILURES || self.time > deadline / 4,
            Effort::Utmost => self.count >= MANY_FAILURES && self.time > deadline,
        }
    }
}

/// Why a shard was not read to its end.
pub(super) fn too_many_failures() -> io::Error {
    let advice = "too many of its sectors are slow to fail; copy the disk with `ddrescue` and use the copy";
    io::Error::new(ErrorKind::TimedOut, advice)
}

/// Runs of a shard's body, each with its offset there.
pub(super) struct Runs(pub Vec<(usize, Buffer)>);

impl Runs {
    /// `range` must lie within one run.
    pub fn slice(&self, range: Range<usize>) -> &[u8] {
        let (start, run) = &self.0[self.0.partition_point(|(start, _)| *start <= range.start) - 1];
        &run[range.start - start..range.end - start]
    }
}

/// Runs of a shard's body as the disk returned them.
pub(super) struct Scan {
    pub runs: Runs,
    /// The blocks in the runs that are wrong or unreadable, or whose checksums are lost.
    pub bad: Vec<usize>,
    /// Whether the header and the length of the file are right.
    pub header_and_length_ok: bool,
    /// Whether any sector could not be read.
    pub unreadable: bool,
    /// Whether nothing in the runs is right, or could yet turn out to be.
    pub useless: bool,
    pub bytes_read: u64,
}

impl Scan {
    pub fn is_flawless(&self) -> bool {
        self.bad.is_empty() && self.header_and_length_ok
    }
}

/// What one request came to.
enum ScanStep {
    Done(Scan),
    ReadFailed(Box<Scanner>),
}

#[derive(PartialEq)]
enum Attempt {
    Read,
    Failed,
}

/// A scan under way.
pub(super) struct Scanning(Pending<ScanStep>);

impl Scanning {
    /// Reads block-aligned, rising runs of the body in the background, past every cache. If the header
    /// is damaged and has not been restored yet, it reads the whole body, which is the only way to prove any of it.
    pub fn start(
        shard: Shard,
        member: &Member,
        headers: &Arc<HeaderCache>,
        runs: Vec<Range<usize>>,
        effort: Effort,
    ) -> Self {
        let header_len = shard.geometry.header_len();
        let scanner = Scanner {
            file: shard.name.file(member),
            shard,
            member: member.clone(),
            headers: headers.clone(),
            effort,
            header: Buffer::new(header_len),
            known_header: None,
            wanted: Some(runs),
            runs: Vec::new(),
            to_read: std::iter::once(0..header_len).collect(),
            unreadable: BTreeSet::new(),
            failures: Failures::default(),
            bytes_read: 0,
        };
        Self(Box::new(scanner).submit())
    }

    /// Fails with `TimedOut` if the disk has been given up on.
    pub fn wait(self) -> io::Result<Scan> {
        let mut pending = self.0;
        loop {
            match pending.wait()? {
                ScanStep::Done(scan) => return Ok(scan),
                ScanStep::ReadFailed(scanner) if scanner.gives_up() => return Err(too_many_failures()),
                ScanStep::ReadFailed(scanner) => pending = scanner.submit(),
            }
        }
    }
}

/// What a scan carries from one request to the next.
struct Scanner {
    shard: Shard,
    member: Member,
    file: String,
    headers: Arc<HeaderCache>,
    effort: Effort,
    header: Buffer,
    /// The right header, if the cache had it when the runs were planned.
    known_header: Option<Arc<[u8]>>,
    /// The runs that were asked for, until the header has been read.
    wanted: Option<Vec<Range<usize>>>,
    runs: Vec<(usize, Buffer)>,
    /// Ranges of the file, each within the header or within one run.
    to_read: VecDeque<Range<usize>>,
    /// The offsets in the file of the blocks that failed to read. Zeros stand in for them.
    unreadable: BTreeSet<usize>,
    failures: Failures,
    bytes_read: u64,
}

impl Scanner {
    fn submit(self: Box<Self>) -> Pending<ScanStep> {
        self.member.drive().clone().submit(Lane::Scan, move |disk| self.advance(disk))
    }

    fn gives_up(&self) -> bool {
        self.failures.exceed(self.effort, self.member.drive().deadline())
    }

    fn advance(mut self: Box<Self>, disk: &dyn Disk) -> io::Result<ScanStep> {
        disk.forget(&self.file);
        loop {
            while let Some(range) = self.to_read.pop_front() {
                if self.read(disk, range)? == Attempt::Failed {
                    return Ok(ScanStep::ReadFailed(self));
                }
            }
            match self.wanted.take() {
                Some(runs) => self.plan_body(runs),
                None => return self.verify(disk).map(ScanStep::Done),
            }
        }
    }

    fn plan_body(&mut self, mut runs: Vec<Range<usize>>) {
        self.known_header = self.headers.sealed_header(&self.shard);
        let has_checksums =
            self.shard.is_sealed_header(&self.header) || (!runs.is_empty() && self.known_header.is_some());
        if !has_checksums {
            runs = std::iter::once(0..self.shard.geometry.body_len()).collect();
        }
        for run in runs {
            let in_file = |piece: Range<usize>| self.header.len() + piece.start..self.header.len() + piece.end;
            self.to_read.extend(cut(run.clone(), PIECE).map(in_file));
            self.runs.push((run.start, Buffer::new(run.len())));
        }
    }

    /// The memory for a range of the file.
    fn place_of(&mut self, range: &Range<usize>) -> &mut [u8] {
        let Some(in_body) = range.start.checked_sub(self.header.len()) else { return &mut self.header[range.clone()] };
        let index = self.runs.partition_point(|(start, _)| *start <= in_body) - 1;
        let (start, run) = &mut self.runs[index];
        &mut run[in_body - *start..][..range.len()]
    }

    /// The parts of a range that the disk cannot read are put in line.
    fn read(&mut self, disk: &dyn Disk, range: Range<usize>) -> io::Result<Attempt> {
        let (file, drive, began) = (self.file.clone(), self.member.drive().clone(), Stopwatch::start());
        let into = self.place_of(&range);
        match disk::read_piece(&drive, disk, &file, range.start as u64, into) {
            Ok(read) => {
                // What a short file lacks reads as zeros, which then fail their checksums.
                into[read..].fill(0);
                self.bytes_read += range.len() as u64;
                return Ok(Attempt::Read);
            }
            Err(error) if disk::is_shortage(&error) || disk::is_denial(&error) => return Err(error),
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(error),
            Err(_) => into.fill(0),
        }
        self.failures.add(began);
        self.member.drive().counters().read_errors.fetch_add(u64::from(self.failures.count == 1), Relaxed);
        if range.len() == BLOCK {
            self.unreadable.insert(range.start);
        } else {
            let step = if range.len() > PART { PART } else { BLOCK };
            self.to_read.extend(cut(range, step));
        }
        Ok(Attempt::Failed)
    }

    fn verify(self, disk: &dyn Disk) -> io::Result<Scan> {
        let Self { shard, header, runs, unreadable, headers, known_header, .. } = self;
        let is_unreadable = |block: usize| unreadable.contains(&(header.len() + block * BLOCK));
        let header_unreadable = unreadable.first().is_some_and(|&offset| offset < header.len());
        let is_sealed = shard.is_sealed_header(&header);
        let restored = runs
            .first()
            .filter(|_| !is_sealed)
            .and_then(|(_, body)| known_header.or_else(|| shard.restore_header(&header, body, is_unreadable)));
        let header_and_length_ok = restored.is_none()
            && !header_unreadable
            && shard.is_well_formed(&header)
            && disk.len(&self.file)? == shard.geometry.file_len();
        let checksums = restored.as_deref().unwrap_or(&header);
        if !is_sealed || self.effort == Effort::Utmost {
            headers.put_scanned(&shard, checksums);
        }

        let blocks = || runs.iter().flat_map(|(start, run)| start / BLOCK..(start + run.len()) / BLOCK);
        let mut bad: BTreeSet<_> = blocks().filter(|&block| is_unreadable(block)).collect();
        let all_unreadable = bad.len() == blocks().count();
        bad.extend(runs.iter().flat_map(|(start, run)| shard.bad_blocks(checksums, *start, run)));
        let useless = all_unreadable || (bad.len() == blocks().count() && !header_unreadable);
        let (bad, unreadable) = (bad.into_iter().collect(), !unreadable.is_empty());
        Ok(Scan { runs: Runs(runs), bad, header_and_length_ok, unreadable, useless, bytes_read: self.bytes_read })
    }
}
