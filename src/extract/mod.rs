//! Copies files out of a pool into a plain directory, saving what can be read and naming the rest.
//!
//! It can be stopped at any moment and run again. A copy has a [temporary] name until it is durable, which
//! one flush sees to for a whole [batch]. A name that the target has already is judged by [existing], with the
//! help of the [record] of earlier runs.

mod attributes;
mod batch;
mod compare;
mod contents;
mod directory;
mod existing;
mod failure;
mod links;
mod record;
mod report;
mod source;
mod temporary;
mod walk;

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{self as sys, CWD, FileType, FlockOperation, Mode};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Fs, Inode, Kind};
use crate::text::show;
use batch::{Batch, Entry, Waiting};
use contents::{Copied, SHORTEST_STRETCH};
use directory::{Directory, Origin};
use existing::Existing;
use failure::{failed, is_final};
use links::{FirstCopy, Links};
use record::Record;
use report::Tally;
pub use report::{Loss, Observer, Totals};
use source::Source;
use temporary::{Temporary, rename_to_new};
pub use walk::{Selection, is_in_pool};
use walk::{Visit, Walk};

/// With less than this free, `ENOSPC` means that the target is full, and not that an attribute is too large.
const NEARLY_FULL: u64 = 1 << 20;

struct Extraction<'a> {
    fs: &'a Fs,
    /// Without links in it.
    to: PathBuf,
    tally: Tally<'a>,
    top: Rc<Directory>,
    /// The directories on the way down from the top.
    below: Vec<Rc<Directory>>,
    batch: Batch,
    record: Record,
    links: Links,
}

/// Carries on past everything but a target that cannot take any more.
pub fn extract(fs: &Fs, selection: &Selection, to: &Path, observer: &mut dyn Observer) -> Result<Totals> {
    selection.check(fs)?;
    let tally = Tally::new(observer, walk::data_bytes(fs, selection));
    let mut walk = Walk::new(fs, selection);
    let root = walk.enter_top().map_err(|error| error.context("cannot read the top directory of the pool"))?;
    let mut job = Extraction::start(fs, &root, to, tally)
        .map_err(|error| error.context(format!("cannot extract into {}", show(to))))?;
    let copied = job.copy_all(&mut walk);
    // What was copied before the target ran full is saved too.
    let named = job.name_batch();
    copied.and(named).and_then(|()| job.finish(&root)).map_err(|error| {
        let advice = if is_final(&error) { "make room in the target" } else { "check the target" };
        Error::new(
            error.errno(),
            format!("{error}; {advice} and run this again to carry on, or extract to another disk"),
        )
    })
}

impl<'a> Extraction<'a> {
    fn start(fs: &'a Fs, root: &Inode, to: &Path, tally: Tally<'a>) -> Result<Self> {
        to.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        let to = to.canonicalize().unwrap_or_else(|_| to.to_owned());
        let mut top = Directory::open(&to, root, false)?;
        // Each run would take the other's temporary files for leftovers. Not every filesystem has locks.
        if sys::flock(&top.file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
            return Err(Error::new(libc::EBUSY, "another `pbfs extract` is writing to it; wait for that to end"));
        }
        let mut record = Record::new(fs);
        record.attach(fs, &top);
        if record.is_unfinished(Path::new("/")) {
            top.origin = Origin::Made;
        }
        let (top, below, links) = (Rc::new(top), Vec::new(), Links::default());
        let mut job = Self { fs, to, tally, top: top.clone(), below, batch: Batch::new(), record, links };
        job.prepare(&top, Path::new("/"), root);
        Ok(job)
    }

    fn copy_all(&mut self, walk: &mut Walk) -> Result<()> {
        while let Some((path, step)) = walk.next() {
            let is_large = matches!(&step, Visit::Leaf(inode) if inode.mapped >= SHORTEST_STRETCH);
            if is_large || self.batch.is_due() {
                self.name_batch()?;
            }
            let result = match step {
                Visit::Enter(inode) => self.enter(&path, &inode).inspect_err(|_| walk.skip_directory()),
                Visit::Leaf(inode) => self.leaf(&path, inode),
                Visit::Leave(inode) => {
                    self.leave(&path, inode);
                    Ok(())
                }
                Visit::Unreadable(error) => Err(error),
            };
            self.report(path, result)?;
        }
        Ok(())
    }

    /// Fails only if it is no use going on.
    fn report(&mut self, path: PathBuf, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if is_final(&error) => return Err(error.context(format!("stopped at {}", show(&path)))),
            Err(error) => self.tally.lose(Loss::of(path, error)),
            Ok(()) => {}
        }
        Ok(())
    }

    fn current(&self) -> Rc<Directory> {
        self.below.last().unwrap_or(&self.top).clone()
    }

    fn enter(&mut self, path: &Path, inode: &Inode) -> Result<()> {
        let dir = Rc::new(Directory::open(&entry_of(&self.current(), path), inode, self.record.is_unfinished(path))?);
        self.prepare(&dir, path, inode);
        self.below.push(dir);
        Ok(())
    }

    fn prepare(&mut self, dir: &Rc<Directory>, path: &Path, inode: &Inode) {
        self.batch.watch(dir);
        if dir.origin != Origin::Foreign {
            self.record.note_entered(path);
        }
        dir.sweep(Source { fs: self.fs, inode });
    }

    /// The top is left to [`finish`](Self::finish).
    fn leave(&mut self, path: &Path, inode: Inode) {
        if let Some(dir) = self.below.pop() {
            self.batch.push(Waiting {
                parent: self.current(),
                path: path.to_owned(),
                inode,
                entry: Entry::Directory(dir),
            });
        }
    }

    fn leaf(&mut self, path: &Path, inode: Inode) -> Result<()> {
        let parent = self.current();
        let at = entry_of(&parent, path);
        match at.symlink_metadata() {
            Ok(found) => return self.adopt(path, &inode, &at, &found),
            Err(error) if error.kind() == ErrorKind::NotFound => self.record.forget_holes(path),
            Err(error) => return Err(failed("look for it in the target")(error)),
        }
        let mut temporary = Temporary { key: self.record.version(path, &inode), durable: 0 };
        // Where a link cannot be made, a second copy will do.
        let (copied, has_holes) = match self.links.first(&inode) {
            Some(first) if first.link(&parent.entry(temporary.name())) => (Copied::default(), first.has_holes),
            _ => {
                let copied = self.copy(path, &inode, &parent, &mut temporary).inspect_err(|error| {
                    if temporary.durable == 0 || !is_final(error) {
                        parent.discard(temporary);
                    }
                })?;
                let has_holes = !copied.lost.is_empty();
                self.note_copy(path, &inode, Some(temporary), has_holes);
                (copied, has_holes)
            }
        };
        if has_holes {
            self.record.note_holes(path);
        }
        let entry = Entry::Leaf { temporary, copied, has_holes };
        self.batch.push(Waiting { parent, path: path.to_owned(), inode, entry });
        Ok(())
    }

    /// For a name that the target has already.
    fn adopt(&mut self, path: &Path, inode: &Inode, at: &Path, found: &Metadata) -> Result<()> {
        match self.links.first(inode).filter(|first| first.is_same_file(found)) {
            Some(first) if first.has_holes => self.record.note_holes(path),
            Some(_) => {
                self.record.forget_holes(path);
                self.tally.totals.there_already += 1;
            }
            None => {
                let existing = Existing { source: Source { fs: self.fs, inode }, path, at, found };
                existing.adopt(&mut self.record, &mut self.tally)?;
                self.note_copy(path, inode, None, self.record.has_holes(path));
            }
        }
        Ok(())
    }

    fn note_copy(&mut self, path: &Path, inode: &Inode, temporary: Option<Temporary>, has_holes: bool) {
        let destination = self.to.join(path.strip_prefix("/").unwrap_or(path));
        self.links.note(inode, FirstCopy { destination, temporary, has_holes });
    }

    /// Makes the copy, with its attributes, under its temporary name.
    fn copy(&mut self, path: &Path, inode: &Inode, parent: &Directory, temporary: &mut Temporary) -> Result<Copied> {
        let (source, at) = (Source { fs: self.fs, inode }, parent.entry(temporary.name()));
        let mut copied = Copied::default();
        match inode.kind {
            Kind::File => copied = contents::copy(source, parent, temporary, &mut self.tally)?,
            Kind::Symlink => sys::symlink(OsStr::from_bytes(&inode.target), &at).map_err(failed("create it"))?,
            kind => {
                let (kind, private) = (FileType::from_raw_mode((kind as u32) << 12), Mode::RUSR | Mode::WUSR);
                sys::mknodat(CWD, &at, kind, private, inode.rdev.into()).map_err(failed("create it"))?;
            }
        }
        let errors = attributes::restore(source, &parent.entry(temporary.name()));
        let is_full =
            || sys::fstatvfs(&parent.file).is_ok_and(|space| space.f_bavail < NEARLY_FULL / space.f_frsize.max(1));
        if let Some(error) = errors.iter().find(|error| is_final(error) && is_full()) {
            return Err(error.clone());
        }
        self.tally.lose_all(path, errors);
        Ok(copied)
    }

    /// Makes the waiting copies durable, and only then gives them their real names.
    fn name_batch(&mut self) -> Result<()> {
        // A file with holes must not get its name before the record tells of them.
        self.record.flush();
        let (waiting, flushed) = self.batch.flush();
        let (is_durable, mut outcome) = (flushed.is_ok(), flushed.map_err(failed("flush the copies")));
        for Waiting { parent, path, inode, entry } in waiting {
            let result = match entry {
                Entry::Leaf { temporary, copied, has_holes } if is_durable => self
                    .name_leaf(&parent, &path, &inode, temporary, has_holes)
                    .map(|()| self.tally.save(&path, copied.bytes, copied.lost)),
                Entry::Leaf { temporary, .. } => {
                    parent.discard(temporary);
                    Ok(())
                }
                Entry::Directory(dir) if outcome.is_ok() => {
                    self.finish_directory(&dir, &path, &inode, &entry_of(&parent, &path))
                }
                Entry::Directory(_) => Ok(()),
            };
            outcome = outcome.and(self.report(path, result));
        }
        self.record.write();
        outcome
    }

    fn name_leaf(
        &mut self,
        parent: &Directory,
        path: &Path,
        inode: &Inode,
        temporary: Temporary,
        has_holes: bool,
    ) -> Result<()> {
        let at = entry_of(parent, path);
        let named = rename_to_new(&parent.entry(temporary.name()), &at).map_err(failed("give it its name"));
        self.links.settle(inode, temporary, named.is_ok());
        if named.is_err() {
            parent.discard(temporary);
            self.record.forget_holes(path);
        } else if !has_holes {
            self.record.note_saved(path, inode, &at);
        }
        named
    }

    fn finish_directory(&mut self, dir: &Directory, path: &Path, inode: &Inode, at: &Path) -> Result<()> {
        self.tally.lose_all(path, dir.finish(Source { fs: self.fs, inode }, at));
        self.record.note_finished(path);
        dir.flush_names()
    }

    /// The record goes before the top gets its attributes, since deleting it changes the time there.
    fn finish(mut self, root: &Inode) -> Result<Totals> {
        let path = Path::new("/");
        self.record.note_finished(path);
        self.tally.totals.record = self.record.close().map(|name| self.to.join(name));
        self.finish_directory(&self.top.clone(), path, root, &self.to.clone())?;
        // The copy may be the only one that is left.
        self.batch.sync_filesystems().map_err(failed("flush the copies"))?;
        Ok(self.tally.totals)
    }
}

/// Where the entry of the pool at `path` goes in `dir`.
fn entry_of(dir: &Directory, path: &Path) -> PathBuf {
    dir.entry(path.file_name().unwrap_or_default())
}
