//! Copies the bytes of one file under a temporary name, carrying on where an earlier run stopped.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{self as sys, Mode, OFlags};

use super::directory::Directory;
use super::failure::failed;
use super::report::Tally;
use super::source::{Source, append};
use super::temporary::Temporary;
use crate::error::Result;

/// A file is flushed whenever it has grown by a quarter, but within these bounds.
pub(super) const SHORTEST_STRETCH: u64 = 32 << 20;
const LONGEST_STRETCH: u64 = 1 << 30;

const WRITING: OFlags = OFlags::WRONLY.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK);

#[derive(Default)]
pub(super) struct Copied {
    pub bytes: u64,
    /// Left as holes.
    pub lost: Vec<Range<u64>>,
    /// Still open, if it has to be flushed by itself.
    pub file: Option<File>,
}

/// `temporary` follows the name of the copy, also if this fails.
pub(super) fn copy(source: Source, dir: &Directory, temporary: &mut Temporary, tally: &mut Tally) -> Result<Copied> {
    let file = match resume(dir, temporary, source.inode.size) {
        Some(file) => file,
        None => {
            let flags = WRITING | OFlags::CREATE | OFlags::EXCL;
            sys::open(dir.entry(temporary.name()), flags, Mode::RUSR | Mode::WUSR).map_err(failed("create it"))?.into()
        }
    };
    tally.skip(temporary.durable.min(source.inode.mapped));
    let (mut copied, mut unflushed) = (Copied::default(), 0);
    source.read(temporary.durable..source.inode.size, &mut |range, bytes| {
        tally.advance(range.end - range.start);
        let Some(bytes) = bytes else {
            append(&mut copied.lost, range);
            return Ok(());
        };
        file.write_all_at(bytes, range.start).map_err(failed("write it"))?;
        copied.bytes += bytes.len() as u64;
        unflushed += bytes.len() as u64;
        // A later run has to try the lost ranges again, so it cannot begin beyond one.
        if copied.lost.is_empty() && unflushed >= (copied.bytes / 4).clamp(SHORTEST_STRETCH, LONGEST_STRETCH) {
            unflushed = 0;
            mark_durable(&file, dir, temporary, range.end)?;
        }
        Ok(())
    })?;
    // Not sooner, since a filesystem without holes would write the whole file twice.
    file.set_len(source.inode.size).map_err(failed("set its length"))?;
    close(file.try_clone()?).map_err(failed("write it"))?;
    Ok(Copied { file: dir.ignores_syncfs.then_some(file), ..copied })
}

/// Opens what an earlier run has left of this very file, cut back to the part that is known to be right.
fn resume(dir: &Directory, temporary: &mut Temporary, size: u64) -> Option<File> {
    let earlier = dir.take_partial(temporary.key)?;
    let at = dir.entry(earlier.name());
    let is_usable = |file: &File| {
        let is_whole = file.metadata().is_ok_and(|found| dir.is_own_file(&found) && found.size() >= earlier.durable);
        is_whole && earlier.durable <= size && file.set_len(earlier.durable).is_ok()
    };
    let file = sys::open(&at, WRITING, Mode::empty()).ok().map(File::from).filter(is_usable);
    match file {
        Some(_) => *temporary = earlier,
        None => _ = sys::unlink(&at),
    }
    file
}

fn mark_durable(file: &File, dir: &Directory, temporary: &mut Temporary, durable: u64) -> Result<()> {
    file.sync_data().map_err(failed("flush it"))?;
    let further = Temporary { durable, ..*temporary };
    // Where an open file cannot be renamed, a later run merely has more to copy.
    if sys::rename(dir.entry(temporary.name()), dir.entry(further.name())).is_ok() {
        *temporary = further;
    }
    Ok(())
}

/// A network filesystem may report a failed write only now, which dropping the file would hide.
fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was taken out of its owner, so nothing uses or closes it again.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
