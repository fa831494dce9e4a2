//! Small files that are read and rewritten as a whole: labels and roots.

use std::io;

use super::{Access, BLOCK, Buffer, Disk, is_full, parent};

/// A file that is longer than its contents by more than this is cut back instead of being padded.
const MOST_PADDING: usize = 256 << 10;

/// The start of a file, up to `limit` bytes, which bounds what a damaged file can cost.
pub fn read_file(disk: &dyn Disk, name: &str, limit: usize) -> io::Result<Vec<u8>> {
    disk.forget(name);
    let len = disk.len(name)?.min(limit as u64) as usize;
    let mut buffer = Buffer::new(len.next_multiple_of(BLOCK));
    let read = disk.read(name, 0, &mut buffer, Access::Direct)?;
    Ok(buffer[..read.min(len)].to_vec())
}

/// Overwrites each copy in turn, durably, so that a power cut tears one at most. Writing in place
/// needs no free space, and adds no name to a directory that somebody is deleting. Zeros follow
/// the bytes.
pub fn write_copies(disk: &dyn Disk, names: &[String], bytes: &[u8]) -> io::Result<()> {
    write_copies_with_room(disk, names, bytes, 0)
}

/// Like [`write_copies`]. If the disk has space, each file also gets the blocks to grow by `room`.
pub fn write_copies_with_room(disk: &dyn Disk, names: &[String], bytes: &[u8], room: usize) -> io::Result<()> {
    let needed = bytes.len().next_multiple_of(BLOCK);
    let wanted = (bytes.len() + room).next_multiple_of(BLOCK);
    for name in names {
        disk.forget(name);
        let mut stored = disk.len(name)?;
        if stored > (wanted + MOST_PADDING) as u64 {
            stored = wanted as u64;
            disk.set_len(name, stored)?;
        }
        // A bad sector anywhere in the file fails the reading of it, so all of it is written.
        let len = wanted.max((stored as usize).next_multiple_of(BLOCK));
        match overwrite(disk, name, bytes, len) {
            Err(error) if is_full(&error) && len > needed => overwrite(disk, name, bytes, needed)?,
            result => result?,
        }
    }
    Ok(())
}

/// `len` is a whole number of blocks. To write part of a block the kernel would read it first, which
/// fails on the very sector that the write would heal.
fn overwrite(disk: &dyn Disk, name: &str, bytes: &[u8], len: usize) -> io::Result<()> {
    let mut padded = Buffer::new(len);
    padded[..bytes.len()].copy_from_slice(bytes);
    padded[bytes.len()..].fill(0);
    disk.write(name, 0, &[&padded], Access::Direct)?;
    disk.sync(name)
}

/// Makes sure that a file of this name exists and survives a power cut.
pub fn ensure_file(disk: &dyn Disk, name: &str) -> io::Result<()> {
    disk.forget(name);
    disk.create(name)?;
    disk.sync_dir(parent(name))
}
