//! Rewrites the scattered parts of files in order, so that a hard disk reads them without seeking.
//!
//! It is a write like any other that changes no byte and no time. So it can stop anywhere, and what
//! programs write meanwhile lands between its pieces. Bytes that several files share stay where they are.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::pieces::{Copier, Piece, cut, move_piece};
use super::sharing::Sharing;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::fs::{Cookie, Fs, Ino, Inode, Kind};
use crate::lock::{Mutex, Rank};
use crate::maintain::support::{Progress, Published, Shutdown, Subscription};
use crate::meta::{Extent, Need, Store};
use crate::status::{ActivityKind, DefragTotals};

/// A file is judged and rewritten in regions of up to this many bytes and extents.
const REGION: u64 = 64 << 20;
const EXTENTS_PER_REGION: usize = 8192;
/// A region is left alone if its runs have this length on average, or this fraction of a segment.
const LONG_RUN: usize = 8 << 20;
const RUNS_PER_SEGMENT: usize = 8;
/// A gap does not end a run if it is shorter than this fraction of the extent before it.
const GAP_PER_RUN: usize = 4;
/// A region is judged again if its file is copied while it is rewritten, this often in all.
const ATTEMPTS: usize = 3;
const ENTRIES_PER_VIEW: usize = 1024;

pub struct Defragmenter {
    fs: Arc<Fs>,
    store: Arc<Store>,
    shutdown: Arc<Shutdown>,
    /// Two runs at once would interleave their files.
    running: Mutex<()>,
    /// Set by a run, and cleared when it ends or is to stop.
    is_wanted: AtomicBool,
    pub progress: Arc<Progress>,
    /// Those of the run that is under way, or else of the last one.
    totals: Published<Option<DefragTotals>>,
}

/// The bytes of a region that stay where they are.
#[derive(Default)]
struct Left {
    shared: u64,
    /// The file was copied meanwhile, so these may be shared by now.
    skipped: u64,
}

impl Defragmenter {
    pub fn new(fs: Arc<Fs>, shutdown: Arc<Shutdown>) -> Self {
        let running = Mutex::new(Rank::Defragmenting, ());
        Self {
            store: fs.store().clone(),
            fs,
            shutdown,
            running,
            is_wanted: AtomicBool::new(false),
            progress: Arc::default(),
            totals: Published::default(),
        }
    }

    pub fn subscribe(&self) -> Subscription<Option<DefragTotals>> {
        self.totals.subscribe()
    }

    /// Defragments these files, and all below these directories. It carries on past data that it cannot
    /// read, and then returns that error.
    pub fn run(&self, tops: &[Ino]) -> Result<()> {
        let _turn = self.running.lock();
        self.is_wanted.store(true, Relaxed);
        let outcome = self.try_run(tops);
        let was_cancelled = !self.is_wanted.swap(false, Relaxed);
        outcome.map_err(|error| match error.errno() {
            libc::ENOSPC => {
                Error::new(libc::ENOSPC, "the pool is too full to rewrite any more; delete files or add a disk")
            }
            libc::ECANCELED if was_cancelled => Error::new(
                libc::ECANCELED,
                "the defragmenting was cancelled; the next run passes over what has been done",
            ),
            libc::ECANCELED => {
                Error::new(libc::ECANCELED, "the pool is being unmounted; run `pbfs defrag` again after the next mount")
            }
            _ => error,
        })
    }

    /// Says whether a run was under way. It stops before its next region.
    pub fn cancel(&self) -> bool {
        self.is_wanted.swap(false, Relaxed)
    }

    fn check_wanted(&self) -> Result<()> {
        self.shutdown.check_open()?;
        if self.is_wanted.load(Relaxed) { Ok(()) } else { Err(Error::code(libc::ECANCELED)) }
    }

    fn try_run(&self, tops: &[Ino]) -> Result<()> {
        self.totals.set(Some(DefragTotals::default()));
        let mut bytes = 0_u64;
        self.visit_files(tops, |file| {
            bytes = bytes.saturating_add(file.mapped);
            Ok(())
        })?;
        self.progress.show(ActivityKind::Defrag, bytes, 0);
        let mut copier = Copier::new(&self.store, Need::Data);
        let outcome = self.visit_files(tops, |file| self.defragment(file, &mut copier));
        self.progress.finish_all();
        outcome.and(self.store.sync())?;
        copier.unreadable.map_or(Ok(()), |error| Err(error.context("some data was left where it is")))
    }

    /// Passes over what is deleted meanwhile.
    fn visit_files(&self, tops: &[Ino], mut visit: impl FnMut(&Inode) -> Result<()>) -> Result<()> {
        let (mut dirs, mut seen) = (Vec::new(), BTreeSet::new());
        let mut meet = |inode: Inode, dirs: &mut Vec<Ino>| {
            self.check_wanted()?;
            // Only these can be met twice, and the set stays small without the others.
            let may_repeat = inode.is_dir() || inode.nlink > 1 || tops.contains(&inode.ino);
            match inode.kind {
                _ if may_repeat && !seen.insert(inode.ino) => {}
                Kind::Directory => dirs.push(inode.ino),
                Kind::File => visit(&inode)?,
                _ => {}
            }
            Ok::<_, Error>(())
        };
        for &ino in tops {
            unless_deleted(self.fs.getattr(ino))?.map_or(Ok(()), |inode| meet(inode, &mut dirs))?;
        }
        while let Some(dir) = dirs.pop() {
            let mut from = Some(Cookie::FIRST);
            while let Some(cookie) = from {
                let entries =
                    unless_deleted(self.fs.readdir(dir, cookie..Cookie::END, ENTRIES_PER_VIEW))?.unwrap_or_default();
                from = entries.last().map(|last| last.cookie.next());
                entries.into_iter().try_for_each(|entry| meet(entry.inode, &mut dirs))?;
            }
        }
        Ok(())
    }

    fn defragment(&self, file: &Inode, copier: &mut Copier<'_>) -> Result<()> {
        let (mut at, mut attempts, moved_before) = (0, 0, copier.bytes_moved);
        loop {
            self.check_wanted()?;
            let region = self.next_region(file, at)?;
            let Some(last) = region.last() else { break };
            let left =
                if self.is_scattered(&region) { self.rewrite(file.ino, &region, copier)? } else { Left::default() };
            attempts += 1;
            if left.skipped > 0 && attempts < ATTEMPTS {
                continue;
            }
            self.add_to_totals(|totals| {
                totals.bytes_shared += left.shared;
                totals.bytes_skipped += left.skipped;
            });
            self.progress.add(bytes_in(&region));
            (at, attempts) = (last.end(), 0);
        }
        self.add_to_totals(|totals| {
            totals.files_checked += 1;
            totals.files_rewritten += u64::from(copier.bytes_moved > moved_before);
        });
        Ok(())
    }

    fn next_region(&self, file: &Inode, from: u64) -> Result<Vec<Extent>> {
        let (view, rest, mut region) = (self.store.view()?, from..file.size, Vec::new());
        let mut bytes = 0;
        for extent in view.extents(file.ino, rest.clone())?.take(EXTENTS_PER_REGION) {
            let Some(extent) = extent?.clip(&rest) else { continue };
            bytes += u64::from(extent.span.len);
            region.push(extent);
            if bytes >= REGION {
                break;
            }
        }
        Ok(region)
    }

    /// One break is always allowed, since a segment can end anywhere.
    fn is_scattered(&self, extents: &[Extent]) -> bool {
        let follows = |pair: &[Extent]| {
            let gap = pair[1].span.range().start.checked_sub(pair[0].span.range().end);
            pair[0].span.segment == pair[1].span.segment
                && gap.is_some_and(|gap| gap < BLOCK.max(pair[0].span.len as usize / GAP_PER_RUN))
        };
        let breaks = extents.windows(2).filter(|pair| !follows(pair)).count() as u64;
        let segment = self.store.segments().sizing.modest(self.store.pool().label().code);
        breaks > 1 + bytes_in(extents) / LONG_RUN.min(segment / RUNS_PER_SEGMENT).max(1) as u64
    }

    fn rewrite(&self, ino: Ino, region: &[Extent], copier: &mut Copier<'_>) -> Result<Left> {
        // Within a transaction no copy is under way. So each one either shows in the listing or trips the watch.
        let txn = self.store.begin_background()?;
        self.fs.copy_watch.start(ino);
        drop(txn);
        let (mut sharing, mut own) = (Sharing::default(), Vec::new());
        for &extent in region {
            if !sharing.includes(&self.store, extent.span)? {
                own.push(extent);
            }
        }
        let mut left = Left { shared: bytes_in(region) - bytes_in(&own), skipped: 0 };
        if !self.is_scattered(&own) {
            return Ok(left);
        }
        let pieces: Vec<Piece> = own.into_iter().map(|extent| (ino, extent)).collect();
        let copied = copier.copy(&cut(&pieces, &[]), |txn, piece, bytes| {
            if !self.store.pool().writes_whole_stripes() {
                return Err(Error::refused(
                    "a disk is missing, so rewritten data would get less parity; see `pbfs status`, and repair the pool first",
                ));
            }
            if self.fs.copy_watch.was_copied() {
                left.skipped += bytes.len() as u64;
                return Ok(0);
            }
            move_piece(txn, piece, bytes)
        });
        self.add_to_totals(|totals| totals.bytes_rewritten = copier.bytes_moved);
        copied.map(|()| left)
    }

    fn add_to_totals(&self, add: impl FnOnce(&mut DefragTotals)) {
        self.totals.update(|totals| add(totals.get_or_insert_default()));
    }
}

fn bytes_in(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| u64::from(extent.span.len)).sum()
}

fn unless_deleted<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if error.is_posix_answer() { Ok(None) } else { Err(error) })
}
