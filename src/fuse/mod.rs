//! Owns the mount: it turns the kernel's FUSE requests into calls on [`Fs`], and nothing else.

mod adapter;
mod caller;
mod device;
mod guard;
mod lanes;
mod listing;
mod options;
mod page_cache;
mod reply;
mod service;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{BackgroundSession, Config, Session, SessionACL};
use rustix::fs::{AtFlags, CWD, StatxFlags};

pub use device::{open_device, unmount};
pub use options::MountOptions;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::text::show;
use adapter::Adapter;
use guard::Guard;
use service::Service;

/// Lets the kernel send reads of the largest size, several at a time.
const READ_AHEAD_KB: &str = "4096";

/// A mounted filesystem. Dropping it leaves it mounted.
pub struct Mount {
    session: BackgroundSession,
    unmounter: Unmounter,
    _guard: Option<Guard>,
}

#[derive(Clone, Debug)]
pub struct Unmounter {
    path: PathBuf,
    device: (u32, u32),
}

/// Returns once the mount is usable.
pub fn mount(fs: Arc<Fs>, mountpoint: &Path, options: &MountOptions) -> Result<Mount> {
    let cannot = |error: Error| error.context(format!("cannot mount on {}", show(mountpoint)));
    let path = mountpoint.canonicalize().map_err(|error| cannot(error.into()))?;
    let options = MountOptions { read_only: options.read_only || fs.store().pool().read_only(), ..options.clone() };
    let service = Arc::new(Service::new(fs, options.syncs_directories().map_err(cannot)?));
    let connection = device::mount(&path, &options).map_err(cannot)?;
    let serve = || {
        let mut config = Config::default();
        config.n_threads = Some(lanes::THREADS);
        // The kernel decides who may use the mount. fuser's own check would turn away the kernel's
        // writeback threads, which run as root, when they flush the times of a user's files.
        let session = Session::from_fd(Adapter::new(service.clone()), connection, SessionACL::All, config)?;
        service.page_cache.connect(session.notifier());
        let session = session.spawn()?;
        Ok((session, device_at(&path)?))
    };
    let (session, (major, minor)) = serve().inspect_err(|_| _ = unmount(&path, true)).map_err(cannot)?;
    if let Err(error) = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KB) {
        log::debug!("the kernel's readahead stays at its default, as only root may raise it: {error}");
    }
    let guard = Guard::start(minor).inspect_err(|error| log::debug!("the mount has no guard: {error}"));
    Ok(Mount { session, unmounter: Unmounter { path, device: (major, minor) }, _guard: guard.ok() })
}

/// Asks nothing of the filesystem there, which may be stuck or dead.
fn device_at(path: &Path) -> std::io::Result<(u32, u32)> {
    let stat = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    Ok((stat.stx_dev_major, stat.stx_dev_minor))
}

impl Mount {
    pub fn unmounter(&self) -> Unmounter {
        self.unmounter.clone()
    }

    /// Returns when the kernel has let go, whoever unmounted, and every request is finished.
    pub fn join(self) -> Result<()> {
        let failed = |error| Error::from(error).context(format!("serving {} failed", show(&self.unmounter.path)));
        self.session.join().map_err(failed)
    }
}

impl Unmounter {
    /// Fails with `EBUSY` if the mount is in use, unless `lazy`: then it leaves the directory tree
    /// at once, having handed over the writes that the kernel held, and ends when its last file is
    /// closed. Whatever else has been mounted at the path since is left alone.
    pub fn unmount(&self, lazy: bool) -> Result<()> {
        if device_at(&self.path).ok() != Some(self.device) {
            let (major, minor) = self.device;
            let mounts = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
            let device = format!("{major}:{minor}");
            let mut devices = mounts.split(|&byte| byte == b'\n').map(|line| line.split(|&byte| byte == b' ').nth(2));
            if !devices.any(|other| other == Some(device.as_bytes())) {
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
