//! The file at the top of the target in which a run tells the next one what it has done.
//!
//! It is only added to, and is deleted once nothing is left to do. No line is needed for safety: without
//! its line, a whole file is compared with the pool's, and one with holes counts as the user's.

use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, Mode, OFlags};

use super::directory::Directory;
use crate::fs::{Fs, Inode, ROOT};
use crate::text::show;
use crate::wire::checksum;

const HEADING: &str = "# `pbfs extract` needs this file to carry on, and to complete the files that have holes.\n";

/// The word that begins a line. A number follows it.
#[derive(Clone, Copy)]
enum Line {
    /// A directory, by its path, lacks its attributes.
    Entered,
    Finished,
    /// A file, by its path, has lost ranges.
    Holes,
    Filled,
    /// A file is whole, by what it is in the pool and what it was in the target.
    Saved,
}

impl Line {
    const ALL: [Self; 5] = [Self::Entered, Self::Finished, Self::Holes, Self::Filled, Self::Saved];

    fn word(self) -> &'static str {
        ["entered", "finished", "holes", "filled", "saved"][self as usize]
    }

    fn parse(text: &[u8]) -> Option<(Self, u64)> {
        let mut words = str::from_utf8(text).ok()?.split(' ');
        let (word, key) = (words.next()?, words.next().filter(|key| key.len() == 16)?);
        Some((Self::ALL.into_iter().find(|line| line.word() == word)?, u64::from_str_radix(key, 16).ok()?))
    }
}

pub(super) struct Record {
    name: String,
    /// Stands for the pool and its last commit.
    state: u64,
    /// `None` in a target whose top cannot take it.
    file: Option<(File, PathBuf)>,
    unwritten: String,
    unfinished: HashSet<u64>,
    with_holes: HashSet<u64>,
    /// By earlier runs only.
    saved: HashSet<u64>,
}

fn key_of(path: &Path) -> u64 {
    checksum(0, path.as_os_str().as_bytes())
}

fn mix(seed: u64, numbers: &[u64]) -> u64 {
    numbers.iter().fold(seed, |sum, number| checksum(sum, &number.to_be_bytes()))
}

impl Record {
    /// An empty one, until it is [attached](Self::attach).
    pub fn new(fs: &Fs) -> Self {
        let (pool, position) = (fs.store().pool().label().pool, fs.store().mirrors.position());
        Self {
            name: format!(".pbfs-extract-{pool}"),
            state: mix(checksum(0, &pool.0.to_be_bytes()), &[position.root, position.chain]),
            file: None,
            unwritten: String::new(),
            unfinished: HashSet::new(),
            with_holes: HashSet::new(),
            saved: HashSet::new(),
        }
    }

    /// Reads the record in the top directory of the target, or starts one there.
    pub fn attach(&mut self, fs: &Fs, top: &Directory) {
        if fs.lookup(ROOT, self.name.as_bytes()).is_ok() {
            return;
        }
        let at = top.entry(&self.name);
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let opened = sys::open(&at, flags | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR).ok().map(File::from);
        let Some(file) = opened.filter(|file| file.metadata().is_ok_and(|found| top.is_own_file(&found))) else {
            return;
        };
        let lines = BufReader::new(&file).split(b'\n').map_while(Result::ok);
        lines.filter_map(|text| Line::parse(&text)).for_each(|(line, key)| self.apply(line, key));
        // The last line may have been cut short.
        self.unwritten = if file.metadata().is_ok_and(|found| found.size() == 0) { HEADING } else { "\n" }.into();
        self.file = Some((file, at));
    }

    fn apply(&mut self, line: Line, key: u64) {
        match line {
            Line::Entered => self.unfinished.insert(key),
            Line::Finished => self.unfinished.remove(&key),
            Line::Holes => self.with_holes.insert(key),
            Line::Filled => self.with_holes.remove(&key),
            Line::Saved => self.saved.insert(key),
        };
    }

    fn add(&mut self, line: Line, key: u64, remark: &str) {
        if !matches!(line, Line::Saved) {
            self.apply(line, key);
        }
        self.unwritten += &format!("{} {key:016x}{remark}\n", line.word());
    }

    /// Stands for the contents of a file under one of its names.
    pub fn version(&self, path: &Path, inode: &Inode) -> u64 {
        mix(self.state, &[key_of(path), inode.ino.0])
    }

    /// Any change to the copy gives it another change time, which no program can set back.
    fn fingerprint(&self, inode: &Inode, found: &Metadata) -> u64 {
        let times = [found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec()].map(i64::cast_unsigned);
        mix(mix(self.state, &[inode.ino.0, found.ino(), found.size()]), &times)
    }

    pub fn is_unfinished(&self, dir: &Path) -> bool {
        self.unfinished.contains(&key_of(dir))
    }

    pub fn has_holes(&self, path: &Path) -> bool {
        self.with_holes.contains(&key_of(path))
    }

    pub fn is_saved(&self, inode: &Inode, found: &Metadata) -> bool {
        self.saved.contains(&self.fingerprint(inode, found))
    }

    pub fn note_entered(&mut self, dir: &Path) {
        self.add(Line::Entered, key_of(dir), "");
        self.write();
    }

    pub fn note_finished(&mut self, dir: &Path) {
        if self.is_unfinished(dir) {
            self.add(Line::Finished, key_of(dir), "");
        }
    }

    pub fn note_holes(&mut self, path: &Path) {
        self.add(Line::Holes, key_of(path), &format!(" {}", show(path)));
    }

    /// The file is no longer there, or no longer lacks anything.
    pub fn forget_holes(&mut self, path: &Path) {
        if self.has_holes(path) {
            self.add(Line::Filled, key_of(path), &format!(" {}", show(path)));
        }
    }

    /// The copy `at` is whole.
    pub fn note_saved(&mut self, path: &Path, inode: &Inode, at: &Path) {
        self.forget_holes(path);
        if let Ok(found) = at.symlink_metadata() {
            self.add(Line::Saved, self.fingerprint(inode, &found), "");
        }
    }

    /// A full target must not keep files from being saved, so a failure only costs the lines.
    pub fn write(&mut self) {
        let lines = std::mem::take(&mut self.unwritten);
        if let Some((file, _)) = &mut self.file
            && file.write_all(lines.as_bytes()).is_err()
        {
            self.unwritten.push('\n');
        }
    }

    pub fn flush(&mut self) {
        self.write();
        self.file.as_ref().inspect(|(file, _)| _ = file.sync_data());
    }

    /// Deletes it unless a later run needs it. Returns its name if it stays.
    pub fn close(&mut self) -> Option<String> {
        let is_needed = !self.unfinished.is_empty() || !self.with_holes.is_empty();
        if is_needed {
            self.flush();
        }
        let (file, at) = self.file.take()?;
        // NFS cannot delete a file that is still open.
        drop(file);
        (is_needed || sys::unlink(&at).is_err()).then(|| self.name.clone())
    }
}
