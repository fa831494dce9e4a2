//! An open directory of the simulated machine: checks, counts and fails each request.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{MappedMutexGuard, MutexGuard};

use super::world::Slot;
use super::{Ailment, Machine, SlotId, World, errno};
use crate::disk::{Access, BLOCK, Disk, Place, Space};
use crate::wire::checksum;

/// How far a request that reaches the disk moves the simulated clock.
const REQUEST_TIME: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Request {
    /// The kernel answers it from memory.
    Peek,
    Look,
    Read,
    Change,
}

pub struct Handle {
    machine: Machine,
    slot: SlotId,
    path: PathBuf,
    holds_lock: AtomicBool,
}

fn check_alignment(access: Access, offset: u64, parts: &[&[u8]]) {
    let whole = |part: &&[u8]| part.is_empty() || (part.as_ptr().addr() | part.len()).is_multiple_of(BLOCK);
    let aligned = offset.is_multiple_of(BLOCK as u64) && parts.iter().all(whole);
    assert!(aligned || access == Access::Cached, "direct I/O at {offset} is not aligned");
}

impl Handle {
    pub fn open(machine: &Machine, slot: SlotId, path: &Path) -> io::Result<Self> {
        let handle = Self { machine: machine.clone(), slot, path: path.to_owned(), holds_lock: false.into() };
        handle.admit(Request::Peek, "").map(drop)?;
        Ok(handle)
    }

    fn admit(&self, request: Request, name: &str) -> io::Result<MappedMutexGuard<'_, World>> {
        if request != Request::Peek {
            crate::clock::simulated::advance(REQUEST_TIME);
        }
        let mut state = self.machine.state.lock();
        if request == Request::Change {
            state.before_change();
        }
        while state.world.slots[self.slot.0].ailment == Some(Ailment::Hung) {
            assert!(!self.machine.inline, "a hung disk needs threads");
            MutexGuard::unlocked(&mut state, || std::thread::sleep(Duration::from_millis(5)));
        }
        if let (Request::Read, Some(Ailment::Slow(delay))) = (request, state.world.slots[self.slot.0].ailment) {
            MutexGuard::unlocked(&mut state, || std::thread::sleep(delay));
        }
        log::trace!("disk {}, request of kind {}: {name}", self.slot.0, request as usize);
        state.world.trace = checksum(state.world.trace ^ (4 * self.slot.0 + request as usize) as u64, name.as_bytes());
        if fastrand::f32() < state.world.shortage {
            return Err(errno(libc::EMFILE));
        }
        let slot = &mut state.world.slots[self.slot.0];
        slot.counts.requests += u64::from(request != Request::Peek);
        slot.counts.changes += u64::from(request == Request::Change);
        match (slot.ailment, request) {
            (Some(Ailment::Dead), _)
            | (Some(Ailment::WritesFail), Request::Change)
            | (Some(Ailment::ReadsFail), Request::Read) => Err(errno(libc::EIO)),
            (Some(Ailment::ReadOnly), Request::Change) => Err(errno(libc::EROFS)),
            _ => Ok(MutexGuard::map(state, |state| &mut state.world)),
        }
    }

    fn slot(&self, request: Request, name: &str) -> io::Result<MappedMutexGuard<'_, Slot>> {
        Ok(MappedMutexGuard::map(self.admit(request, name)?, |world| &mut world.slots[self.slot.0]))
    }

    /// The directory, and the space that a change to it may take.
    fn with_room(&self, name: &str) -> io::Result<(MappedMutexGuard<'_, Slot>, u64)> {
        let world = self.admit(Request::Change, name)?;
        let free = world.space(self.slot).free;
        Ok((MappedMutexGuard::map(world, |world| &mut world.slots[self.slot.0]), free))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.holds_lock.load(Relaxed) {
            self.machine.state.lock().locked.remove(&self.slot);
        }
    }
}

impl Disk for Handle {
    fn lock(&self) -> io::Result<()> {
        drop(self.admit(Request::Peek, "")?);
        if !self.holds_lock.load(Relaxed) && !self.machine.state.lock().locked.insert(self.slot) {
            return Err(errno(libc::EWOULDBLOCK));
        }
        self.holds_lock.store(true, Relaxed);
        Ok(())
    }

    fn place(&self) -> io::Result<Place> {
        let world = self.admit(Request::Peek, "")?;
        let filesystem = world.slots[self.slot.0].filesystem;
        let (mount_point, device) = (world.filesystems[filesystem].mount_point.clone(), filesystem as u64);
        Ok(Place {
            mount_point,
            subtree: PathBuf::new(),
            device,
            inode: self.slot.0 as u64,
            filesystem: device,
            drives: vec![device],
        })
    }

    fn probe(&self, name: &str) -> io::Result<()> {
        let slot = self.slot(Request::Peek, name)?;
        if slot.path.as_ref() == Some(&self.path) { slot.tree().find(name).map(drop) } else { Err(errno(libc::ENOENT)) }
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.admit(Request::Peek, "")?.space(self.slot))
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.slot(Request::Look, dir)?.tree().list(dir)
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        let (mut slot, free) = self.with_room(dir)?;
        if free == 0 && slot.tree().find(dir).is_err() {
            Err(errno(libc::ENOSPC))
        } else {
            slot.tree_mut().make_dir(dir)
        }
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        self.slot(Request::Change, dir)?.tree_mut().remove_dir(dir)
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        let skipped = (self.machine.world().skips_flush)(&format!("{dir}/"));
        let mut slot = self.slot(Request::Change, dir)?;
        if skipped { Ok(()) } else { slot.tree_mut().flush_dir(dir) }
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.slot(Request::Change, name)?.tree_mut().create(name)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(self.slot(Request::Look, name)?.tree().file(name)?.len() as u64)
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8], access: Access) -> io::Result<usize> {
        check_alignment(access, offset, &[into]);
        let (mut slot, offset) = (self.slot(Request::Read, name)?, offset as usize);
        let file = slot.tree().file(name)?;
        if !file.is_readable(offset..offset + into.len()) {
            return Err(errno(libc::EIO));
        }
        let read = file.read(offset, into);
        slot.counts.bytes_read += read as u64;
        Ok(read)
    }

    fn write(&self, name: &str, offset: u64, parts: &[&[u8]], access: Access) -> io::Result<()> {
        check_alignment(access, offset, parts);
        let ((mut slot, free), bytes, offset) = (self.with_room(name)?, parts.concat(), offset as usize);
        let fitting = slot.tree().file(name)?.fitting(offset..offset + bytes.len(), free);
        slot.tree_mut().edit(name, |file| file.write(offset, &bytes[..fitting]))?;
        slot.counts.bytes_written += fitting as u64;
        if fitting == bytes.len() { Ok(()) } else { Err(errno(libc::ENOSPC)) }
    }

    fn set_len(&self, name: &str, len: u64) -> io::Result<()> {
        self.slot(Request::Change, name)?.tree_mut().edit(name, |file| file.set_len(len as usize))
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        let ((mut slot, free), len) = (self.with_room(name)?, len as usize);
        if slot.tree().file(name)?.fitting(0..len, free) < len {
            return Err(errno(libc::ENOSPC));
        }
        slot.tree_mut().edit(name, |file| file.allocate(len))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let skipped = (self.machine.world().skips_flush)(name);
        let error = match self.slot(Request::Change, name) {
            Ok(_) if skipped => return Ok(()),
            Ok(mut slot) => return slot.tree_mut().edit(name, |file| file.flush()),
            Err(error) => error,
        };
        if error.raw_os_error() == Some(libc::EIO) {
            // As in Linux, the writes that failed are gone, and the next flush succeeds without them.
            let _ = self.machine.world().slots[self.slot.0].tree_mut().edit(name, |file| file.cut_power(0.5));
        }
        Err(error)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.slot(Request::Change, from)?.tree_mut().rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.slot(Request::Change, name)?.tree_mut().remove(name)
    }

    fn forget(&self, _name: &str) {}
}
