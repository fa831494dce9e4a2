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

/// Lets the kernel send reads of the largest size, several at a time.
const READ_AHEAD_KB: &str = "4096";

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
        raise_read_ahead(device, options.blkdev);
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

fn raise_read_ahead((major, minor): (u32, u32), blkdev: bool) {
    let suffix = if blkdev { "-fuseblk" } else { "" };
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb"), READ_AHEAD_KB) {
        log::debug!("the kernel's readahead stays at its default, as only root may raise it: {error}");
    }
}

/// Asks nothing of the filesystem there, which may be stuck or dead.
fn device_at(path: &Path) -> std::io::Result<(u32, u32)> {
    let stat = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok((stat.stx_dev_major, stat.stx_dev_minor))
}
