//! Puts inodes and errors into the kernel's terms.

use std::time::{Duration, Instant};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo};
use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::fs::{Ino, Inode, Kind, ROOT};

/// Every change comes through the kernel, so what it caches never goes stale.
pub const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);
pub const BLOCK: u32 = 4096;

/// One fault can fail thousands of requests; it is logged again only after this long.
const REPEAT_AFTER: Duration = Duration::from_secs(10);

/// The reply that a name does not exist, in the form that the kernel caches.
pub const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: std::time::UNIX_EPOCH,
    mtime: std::time::UNIX_EPOCH,
    ctime: std::time::UNIX_EPOCH,
    crtime: std::time::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: BLOCK,
    flags: 0,
};

pub fn attr(inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(inode.ino.0),
        size: if inode.is_dir() { inode.size.saturating_add(2) } else { inode.size },
        // `tar --sparse` takes a file without blocks for one big hole, but its data may be in the
        // kernel's cache, unknown to us. After a crash, a truncated file can still map bytes beyond its size.
        blocks: inode.mapped.min(inode.size).div_ceil(512).max(1),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.btime.into(),
        kind: match inode.kind {
            Kind::Fifo => FileType::NamedPipe,
            Kind::CharDevice => FileType::CharDevice,
            Kind::Directory => FileType::Directory,
            Kind::BlockDevice => FileType::BlockDevice,
            Kind::File => FileType::RegularFile,
            Kind::Symlink => FileType::Symlink,
            Kind::Socket => FileType::Socket,
        },
        perm: inode.perm,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        ..ABSENT
    }
}

pub fn generation(inode: &Inode) -> Generation {
    kernel_generation(inode.ino, inode.generation)
}

/// The kernel makes the root by itself, with generation 0, and takes any other for a different inode.
fn kernel_generation(ino: Ino, stored: u32) -> Generation {
    Generation(if ino == ROOT { 0 } else { stored.into() })
}

/// This is the edge: an error that is more than an ordinary answer is logged here.
pub fn errno(operation: &str, ino: INodeNo, error: Error) -> Errno {
    static LAST: Mutex<Option<(Error, Instant)>> = Mutex::new(None);
    let Some(cause) = error.cause() else { return Errno::from_i32(error.errno()) };
    let mut last = LAST.lock();
    if last.as_ref().is_none_or(|(other, when)| *other != error || when.elapsed() >= REPEAT_AFTER) {
        *last = Some((error.clone(), Instant::now()));
        drop(last);
        log::error!("{operation} of inode {}: {cause}", ino.0);
    }
    // A disk's ENOENT must not pass for the file's, and ENOSYS would turn the operation off for good.
    match error.errno() {
        errno @ (libc::ENOSPC | libc::EDQUOT | libc::EROFS | libc::ENOMEM) => Errno::from_i32(errno),
        _ => Errno::EIO,
    }
}

/// Answers a request for an attribute or a list of them; a `size` of zero asks for the length.
pub fn xattr(reply: fuser::ReplyXattr, ino: INodeNo, size: u32, value: Result<Vec<u8>>) {
    match value {
        Ok(value) if size == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() <= size as usize => reply.data(&value),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(errno("reading attributes", ino, error)),
    }
}

pub fn empty(reply: fuser::ReplyEmpty, operation: &str, ino: INodeNo, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(operation, ino, error)),
    }
}

pub fn written(reply: fuser::ReplyWrite, operation: &str, ino: INodeNo, outcome: Result<u64>) {
    match outcome {
        Ok(len) => reply.written(len as u32),
        Err(error) => reply.error(errno(operation, ino, error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_root_has_its_generation_replaced() {
        assert_eq!([ROOT, Ino(2)].map(|ino| kernel_generation(ino, 7).0), [0, 7]);
    }
}
