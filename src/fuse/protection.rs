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
        // A mapping of the last page could write back zeros over what such a writer has appended.
        let has_uncached_writer = self.writers.presence(ino, |caching| caching == Caching::Uncached) != Presence::Gone;
        let is_uncached = protection.append_only || has_uncached_writer;
        let caching = if is_uncached { Caching::Uncached } else { Caching::Cached };
        Ok(self.writers.open(ino, flags, caching))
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
            // From now on other bytes may come to lie there, which must never be taken back.
            if !wanted.append_only {
                self.failed_appends.lock().remove(&ino);
            }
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
        self.take_back_failed_append(ino, offset)?;
        let before = self.fs.getattr(ino)?;
        let is_append = before.protection.append_only && offset >= before.size;
        self.fs.write_and_touch(ino, offset, data)?;
        self.lost_writes.note_replaced(ino, offset..offset + len);
        // Readers have the last page in their cache, and not every kernel drops it.
        let outcome = self.acknowledge(self.page_cache.flush(ino, offset, Some(offset + len)), durably);
        let outcome = outcome.and_then(|()| if durably { self.fs.check_parity(ino) } else { Ok(()) });
        if outcome.is_err() && is_append {
            self.failed_appends.lock().insert(ino, offset..offset + len);
        }
        outcome.map(|()| len)
    }

    /// After an error the kernel keeps the old size. So it sends the next append to the same offset, where an
    /// append-only file would refuse it for ever.
    fn take_back_failed_append(&self, ino: Ino, offset: u64) -> Result<()> {
        let Some(failed) = self.failed_appends.lock().get(&ino).cloned() else { return Ok(()) };
        if failed.start == offset {
            self.fs.take_back_append(ino, failed)?;
        }
        self.failed_appends.lock().remove(&ino);
        Ok(())
    }
}
