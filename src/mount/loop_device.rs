//! The block device that a `fuseblk` mount needs. It holds no data, and is never read or written.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;

use linux_raw_sys::loop_device::{LO_FLAGS_AUTOCLEAR, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, loop_config};
use rustix::fs::{MemfdFlags, ftruncate, memfd_create, symlinkat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{fchdir, geteuid};

use crate::error::{Error, Result};

const CONTROL: &str = "/dev/loop-control";
const SIZE: u64 = 4096;
/// Another program can take a free device first.
const ATTEMPTS: usize = 100;

/// The kernel clears it when both this and the mount are gone, however the daemon ends.
pub struct LoopDevice {
    path: PathBuf,
    _open: File,
}

/// Fails, with advice, where loop devices cannot be had.
pub fn open_control() -> Result<File> {
    if !geteuid().is_root() {
        return Err(Error::new(libc::EPERM, "only root may mount with blkdev; use sudo, or leave the option out"));
    }
    File::options().read(true).write(true).open(CONTROL).map_err(|error| unavailable(CONTROL, error))
}

fn unavailable(what: &str, error: io::Error) -> Error {
    let advice = "run `modprobe loop`, give the container loop devices, or mount with -o noblkdev";
    let cause = format!("blkdev needs a loop device, but {what} cannot be used: {error}; {advice}");
    Error::new(error.raw_os_error().unwrap_or(libc::ENODEV), cause)
}

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

impl LoopDevice {
    /// `losetup` shows `name` as its file.
    pub fn new(name: &str) -> Result<Self> {
        let control = open_control()?;
        let backing = memfd_create(name, MemfdFlags::CLOEXEC).map_err(io::Error::from)?;
        ftruncate(&backing, SIZE).map_err(io::Error::from)?;
        let mut attempts = 1..ATTEMPTS;
        loop {
            // SAFETY: the request takes no argument.
            let number = checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) });
            let path = format!("/dev/loop{}", number.map_err(|error| unavailable(CONTROL, error))?);
            match Self::attach(&path, &backing) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy && attempts.next().is_some() => {}
                outcome => return outcome.map_err(|error| unavailable(&path, error)),
            }
        }
    }

    fn attach(path: &str, backing: &OwnedFd) -> io::Result<Self> {
        let device = File::options().read(true).write(true).open(path)?;
        // SAFETY: it consists of integers, and zero asks for the default of each.
        let mut config: loop_config = unsafe { std::mem::zeroed() };
        config.fd = backing.as_raw_fd() as u32;
        config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32;
        // SAFETY: the request reads one `loop_config` from its argument.
        checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &raw const config) })?;
        Ok(Self { path: path.into(), _open: device })
    }

    /// Runs `work` on a thread for which the relative path `name` leads to the device.
    ///
    /// The source of a `fuseblk` mount has to be a path to its device, and commands find the daemon
    /// by the source. A link in a filesystem that is attached nowhere makes one name serve both.
    pub fn under_name<T: Send>(&self, name: &str, work: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
        let context = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let directory = fsmount(context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        symlinkat(&self.path, &directory, name)?;
        let in_directory = || {
            // SAFETY: this only gives the new thread a working directory of its own.
            checked(unsafe { libc::unshare(libc::CLONE_FS) })?;
            fchdir(&directory)?;
            work()
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, in_directory)?;
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
