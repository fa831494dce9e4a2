//! Walks the chosen parts of a pool's tree, without recursion and with a batch of entries in memory.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};
use crate::fs::{Cookie, Fs, Ino, Inode, ROOT};
use crate::text::show;

const BATCH: usize = 256;

/// Paths from the top of the pool, each with all that is below it.
pub struct Selection(Vec<PathBuf>);

impl Selection {
    /// No paths mean everything.
    pub fn new(paths: &[PathBuf]) -> Result<Self> {
        if let Some(path) = paths.iter().find(|path| path.components().any(|part| part == Component::ParentDir)) {
            return Err(Error::refused(format!(
                "{} has \"..\" in it; give paths from the top of the pool",
                show(path)
            )));
        }
        let rooted = paths.iter().map(|path| Path::new("/").join(path).components().collect());
        Ok(Self(if paths.is_empty() { vec!["/".into()] } else { rooted.collect() }))
    }

    /// Fails if a path is not in the pool. One that is unreadable is for the walk to report.
    pub(super) fn check(&self, fs: &Fs) -> Result<()> {
        match self.0.iter().find(|path| find(fs, path).is_err_and(|error| error.errno() != libc::EIO)) {
            Some(path) => Err(Error::new(
                libc::ENOENT,
                format!("the pool has no {}; give paths from its top, without the mount point", show(path)),
            )),
            None => Ok(()),
        }
    }

    /// The names to visit in `dir`; `None` for all.
    fn within(&self, dir: &Path) -> Option<BTreeSet<&OsStr>> {
        let below = self.0.iter().filter_map(|path| path.strip_prefix(dir).ok()?.iter().next());
        self.0.iter().all(|path| !dir.starts_with(path)).then(|| below.collect())
    }
}

fn find(fs: &Fs, rooted: &Path) -> Result<Ino> {
    rooted.iter().skip(1).try_fold(ROOT, |dir, name| Ok(fs.lookup(dir, name.as_bytes())?.ino))
}

/// Whether `path` names something below the top of the pool.
pub fn is_in_pool(fs: &Fs, path: &Path) -> bool {
    find(fs, &Path::new("/").join(path)).is_ok_and(|ino| ino != ROOT)
}

pub(super) enum Visit {
    Enter(Inode),
    Leaf(Inode),
    Leave(Inode),
    Unreadable(Error),
}

struct Frame {
    dir: Inode,
    entries: VecDeque<(OsString, Result<Inode>)>,
    /// Where the listing goes on, if it does.
    next: Option<Cookie>,
}

pub(super) struct Walk<'a> {
    fs: &'a Fs,
    selection: &'a Selection,
    /// The path of the innermost frame.
    path: PathBuf,
    frames: Vec<Frame>,
    started: bool,
}

impl<'a> Walk<'a> {
    pub fn new(fs: &'a Fs, selection: &'a Selection) -> Self {
        Self { fs, selection, path: PathBuf::new(), frames: Vec::new(), started: false }
    }

    /// Takes the first step.
    pub fn enter_top(&mut self) -> Result<Inode> {
        match self.next() {
            Some((_, Visit::Enter(root))) => Ok(root),
            Some((_, Visit::Unreadable(error))) => Err(error),
            _ => Err(Error::malformed("top directory")),
        }
    }

    /// Gives up the directory that was just entered; no `Leave` comes for it.
    pub fn skip_directory(&mut self) {
        self.frames.pop();
        self.path.pop();
    }

    fn visit(&mut self, name: &OsStr, inode: Result<Inode>) -> (PathBuf, Visit) {
        let path = self.path.join(name);
        let step = match inode {
            Err(error) => Visit::Unreadable(error),
            Ok(inode) if !inode.is_dir() => Visit::Leaf(inode),
            Ok(dir) if self.frames.iter().any(|frame| frame.dir.ino == dir.ino) => {
                Visit::Unreadable(Error::io("the directory contains itself"))
            }
            Ok(dir) => {
                let chosen = self.selection.within(&path);
                let next = chosen.is_none().then_some(Cookie::FIRST);
                let lookup = |name: &OsStr| (name.to_owned(), self.fs.lookup(dir.ino, name.as_bytes()));
                let entries = chosen.into_iter().flatten().map(lookup).collect();
                self.frames.push(Frame { dir: dir.clone(), entries, next });
                self.path.clone_from(&path);
                Visit::Enter(dir)
            }
        };
        (path, step)
    }
}

impl Frame {
    /// One bad entry fails a whole batch, so that is then taken an entry at a time.
    fn refill(&mut self, fs: &Fs) -> Result<()> {
        let Some(from) = self.next.take_if(|_| self.entries.is_empty()) else { return Ok(()) };
        let list = |cookies, limit| fs.readdir(self.dir.ino, cookies, limit);
        match list(from..Cookie::END, BATCH).or_else(|_| list(from..Cookie::END, 1)) {
            Ok(entries) => {
                self.next = entries.last().map(|entry| entry.cookie.next());
                self.entries.extend(entries.into_iter().map(|entry| (OsString::from_vec(entry.name), Ok(entry.inode))));
                Ok(())
            }
            Err(error) => {
                let mut later = (from.0..self.dir.next_cookie.0).map(|cookie| Cookie(cookie).next());
                self.next = later.find(|&cookie| list(cookie..Cookie::END, 1).is_ok());
                Err(error.context("some of its entries are lost"))
            }
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = (PathBuf, Visit);

    fn next(&mut self) -> Option<Self::Item> {
        if !std::mem::replace(&mut self.started, true) {
            return Some(self.visit(OsStr::new("/"), self.fs.getattr(ROOT)));
        }
        let frame = self.frames.last_mut()?;
        if let Err(error) = frame.refill(self.fs) {
            return Some((self.path.clone(), Visit::Unreadable(error)));
        }
        if let Some((name, inode)) = frame.entries.pop_front() {
            return Some(self.visit(&name, inode));
        }
        let done = (self.path.clone(), Visit::Leave(frame.dir.clone()));
        self.skip_directory();
        Some(done)
    }
}

/// How much there is to copy.
pub(super) fn data_bytes(fs: &Fs, selection: &Selection) -> u64 {
    let mut linked = HashSet::new();
    Walk::new(fs, selection).fold(0, |sum: u64, (_, step)| match step {
        Visit::Leaf(inode) if inode.nlink <= 1 || linked.insert(inode.ino) => sum.saturating_add(inode.mapped),
        _ => sum,
    })
}
