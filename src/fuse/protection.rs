//! Keeps writes to immutable and append-only files out of the kernel's cache.
//!
//! The kernel does not enforce these flags on FUSE. It would accept such a write, and the daemon could only
//! lose it later. So a file gets a flag only while no handle can write to its cache, an immutable file is
//! never opened for writing, and the writers of an append-only file go past the cache and cannot map it.

use std::time::{Duration, Instant};

use fuser::FileHandle;

use super::caller::Caller;
use super::service::Service;
use super::writers::{Caching, Presence};
use crate::error::{Result, fail};
use crate::fs::{Ino, Protection};

/// The kernel releases a handle in the background, after its `close` has returned.
const RELEASE_PATIENCE: Duration = Duration::from_secs(1);
const RELEASE_POLL: Duration = Duration::from_millis(1);

fn refuse_as_busy(ino: Ino) -> Result<()> {
    log::warn!(
        "inode {ino} cannot be made immutable or append-only while it is open or mapped for writing; \
         close it and run `chattr` again (`fuser -v FILE` lists the programs)"
    );
    fail(libc::EBUSY)
}

impl Service {
    pub fn open(&self, ino: Ino, flags: i32) -> Result<FileHandle> {
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return Ok(self.writers.open(ino, flags, Caching::Cached));
        }
        let _unchanging = self.protecting.read();
        let protection = self.fs.protection(ino)?;
        if flags & libc::O_APPEND == 0 { protection.check_changing() } else { protection.check_adding() }?;
        Ok(self.writers.open(ino, flags, if protection.append_only { Caching::Uncached } else { Caching::Cached }))
    }

    /// The kernel holds the inode's lock meanwhile, so the file's writers stand still while this waits.
    pub fn protect(&self, ino: Ino, wanted: Protection) -> Result<()> {
        let deadline = Instant::now() + RELEASE_PATIENCE;
        loop {
            match self.protect_unless_written(ino, wanted)? {
                Presence::Gone => break,
                Presence::MaybeClosed if Instant::now() < deadline => std::thread::sleep(RELEASE_POLL),
                Presence::MaybeClosed | Presence::Open => return refuse_as_busy(ino),
            }
        }
        self.settled(Ok(()))?;
        // A directory shows its new change time.
        self.page_cache.forget_attributes(ino)
    }

    /// Sets the flags if the writers that could break them are gone, and returns whether those are.
    fn protect_unless_written(&self, ino: Ino, wanted: Protection) -> Result<Presence> {
        let _no_new_writers = self.protecting.write();
        let could_break = |caching| wanted.immutable || (wanted.append_only && caching == Caching::Cached);
        let presence = self.writers.presence(ino, could_break);
        if presence == Presence::Gone {
            self.fs.protect(ino, wanted)?;
        }
        Ok(presence)
    }

    /// A write through a handle that goes past the cache. For those, the kernel leaves `O_SYNC` to the daemon.
    /// `flags` are those of the call, and `unprivileged` is the caller, if writing costs the file its privileges.
    pub fn write_uncached(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        flags: i32,
        unprivileged: Option<Caller>,
    ) -> Result<u64> {
        let (len, durably) = (data.len() as u64, flags & libc::O_DSYNC != 0);
        self.drop_privileges(ino, unprivileged)?;
        self.fs.write_and_touch(ino, offset, data)?;
        self.lost_writes.note_replaced(ino, offset..offset + len);
        // Readers have the last page in their cache, and not every kernel drops it.
        self.acknowledge(self.page_cache.flush(ino, offset, Some(offset + len)), durably)?;
        if durably {
            self.fs.check_parity(ino)?;
        }
        Ok(len)
    }
}
