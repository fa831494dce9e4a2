//! Owns all backing I/O: the [`Disk`] trait, its implementation on a directory, and the [`Drive`]
//! that gives each disk its own queues, so that one that hangs holds up nothing else.

mod buffer;
mod directory;
mod drive;
mod health;
mod service;
mod stopwatch;
mod transfer;
mod unsynced;
mod whole_file;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use buffer::Buffer;
pub use directory::LocalHost;
pub use drive::{Drive, Lane, Pending, ReadDelay};
pub use health::{Counters, Fault, is_denial, is_full, is_shortage, tells_of_denial, unless_damaged};
pub use stopwatch::Stopwatch;
pub use transfer::{PIECE, read_piece, write_in_pieces};
pub use whole_file::{ensure_file, read_file, write_copies, write_copies_with_room};

use crate::mount::backing::Mount;

/// The unit of checksums, metadata pages and direct I/O.
pub const BLOCK: usize = 4096;

/// The machine: what finds a disk at a path.
pub trait Host: Send + Sync {
    /// Opens the directory that is at `path` now. The handle stays with that directory, so it can
    /// never write to a mount point that the disk has left behind.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;

    /// Makes the directory and its parents, durably. Only creating a pool or adding a disk does so.
    fn create(&self, path: &Path) -> io::Result<()>;

    /// Whether to do I/O on the caller's thread, which makes a simulation repeatable.
    fn inline(&self) -> bool {
        false
    }
}

/// A directory of plain files. Names are relative to it, with `/` between parts; `""` is the top.
///
/// Contents are durable after [`sync`](Disk::sync); a made, renamed or removed name after
/// [`sync_dir`](Disk::sync_dir) of its directory.
pub trait Disk: Send + Sync {
    /// Claims the disk until this handle is dropped. `WouldBlock` if another handle has it.
    fn lock(&self) -> io::Result<()>;
    fn place(&self) -> io::Result<Place>;
    /// The mount that it lies in, as far as that can be told.
    fn mount(&self) -> Mount {
        Mount::default()
    }
    /// Checks, without waking the disk, that it is still at its path and that `name` opens.
    fn probe(&self, name: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;

    fn list(&self, dir: &str) -> io::Result<Vec<String>>;
    /// Makes one level. `AlreadyExists` if it is there.
    fn make_dir(&self, dir: &str) -> io::Result<()>;
    /// Fails unless the directory is empty.
    fn remove_dir(&self, dir: &str) -> io::Result<()>;
    fn sync_dir(&self, dir: &str) -> io::Result<()>;

    /// Makes an empty file, or leaves an existing one as it is.
    fn create(&self, name: &str) -> io::Result<()>;
    fn len(&self, name: &str) -> io::Result<u64>;
    /// Fills `into`, short only at the end of the file.
    fn read(&self, name: &str, offset: u64, into: &mut [u8], access: Access) -> io::Result<usize>;
    /// Says that a range will soon be read through the page cache. It does not wait for the bytes.
    fn advise_reading(&self, _name: &str, _offset: u64, _len: u64) {}
    /// Writes the parts end to end into an existing file.
    fn write(&self, name: &str, offset: u64, parts: &[&[u8]], access: Access) -> io::Result<()>;
    fn set_len(&self, name: &str, len: u64) -> io::Result<()>;
    /// Grows the file to `len` with blocks that are really allocated.
    fn allocate(&self, name: &str, len: u64) -> io::Result<()>;
    /// Fails if any write since the last sync has failed, even through a descriptor that was forgotten,
    /// and with `NotFound` if the file that was written no longer has this name.
    fn sync(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Drops cached descriptors, so that the next access sees what has the name now.
    fn forget(&self, name: &str);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// Through the kernel's page cache.
    Cached,
    /// Past the page cache and its readahead. Offsets, lengths and memory are [`BLOCK`]-aligned.
    Direct,
}

/// Where a directory lies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub mount_point: PathBuf,
    /// Its path from the top of its filesystem, which a bind mount hides. Empty if that is not known.
    pub subtree: PathBuf,
    /// These two tell one directory from another.
    pub device: u64,
    pub inode: u64,
    /// Directories with equal numbers share their free space, as subvolumes do.
    pub filesystem: u64,
    /// The drives under that filesystem, as far as they can be told. Directories that have one in common fail together.
    pub drives: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total: u64,
    pub free: u64,
}

pub fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(dir, _)| dir)
}

/// Turns one kind of error, which says that the work is already done, into success.
pub fn allow(kind: io::ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}
