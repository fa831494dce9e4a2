//! A mount that this process has made.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::guard::Guard;
use super::kernel::{mount, unmount};
use super::options::MountOptions;
use super::table::MountTable;
use crate::error::{Error, Result};
use crate::text::show;

/// What the kernel gives a FUSE mount by itself.
const KERNEL_READAHEAD: u32 = 128 << 10;

/// Dropping it leaves it mounted.
#[derive(Clone)]
pub struct Mounted {
    path: PathBuf,
    device: (u32, u32),
}

impl Mounted {
    /// Mounts, and has `serve` start answering the requests on the connection. If that fails, nothing stays mounted.
    pub fn new<T>(
        mount_point: &Path,
        options: &MountOptions,
        serve: impl FnOnce(OwnedFd) -> Result<T>,
    ) -> Result<(Self, T)> {
        let cannot = |error: Error| error.context(format!("cannot mount on {}", show(mount_point)));
        let path = mount_point.canonicalize().map_err(|error| cannot(error.into()))?;
        let connection = mount(&path, options).map_err(cannot)?;
        let served = serve(connection).and_then(|session| Ok((session, device_at(&path)?)));
        let (session, device) = served.inspect_err(|_| _ = unmount(&path, true)).map_err(cannot)?;
        set_readahead(device, options);
        Ok((Self { path, device }, session))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn start_guard(&self) -> Option<Guard> {
        Guard::start(self.device).inspect_err(|error| log::debug!("the mount has no guard: {error}")).ok()
    }

    /// Fails with `EBUSY` if the mount is in use, unless `lazy`: then it leaves the directory tree
    /// at once, having set the kernel to write out its cache, and ends when its last file is
    /// closed. Whatever else has been mounted at the path since is left alone.
    pub fn unmount(&self, lazy: bool) -> Result<()> {
        if device_at(&self.path).ok() != Some(self.device) {
            if !MountTable::read().is_ok_and(|table| table.has_device(self.device)) {
                return Ok(());
            }
            let cause = format!("the mount on {} is covered by another, or has moved; see `findmnt`", show(&self.path));
            return Err(Error::new(libc::EBUSY, cause));
        }
        match unmount(&self.path, false) {
            Err(error) if lazy && error.errno() == libc::EBUSY => {
                if let Err(error) = File::open(&self.path).and_then(|root| Ok(rustix::fs::syncfs(root)?)) {
                    log::warn!("cannot flush the kernel's cache for {}: {error}", show(&self.path));
                }
                unmount(&self.path, true)
            }
            outcome => outcome,
        }
    }
}

/// The start of the session can only lower the kernel's default.
fn set_readahead((major, minor): (u32, u32), options: &MountOptions) {
    let suffix = if options.blkdev { "-fuseblk" } else { "" };
    let kib = (options.readahead() >> 10).to_string();
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb"), kib) {
        let is_too_high = options.readahead > Some(KERNEL_READAHEAD);
        let level = if is_too_high { log::Level::Warn } else { log::Level::Debug };
        log::log!(level, "the kernel reads ahead by 128 KiB at most, as only root may raise that: {error}");
    }
}

/// Asks nothing of the filesystem there, which may be stuck or dead.
fn device_at(path: &Path) -> std::io::Result<(u32, u32)> {
    let stat = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok((stat.stx_dev_major, stat.stx_dev_minor))
}
