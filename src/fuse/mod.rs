//! Owns the mount: it turns the kernel's FUSE requests into calls on [`Fs`], and nothing else.

mod adapter;
mod caller;
mod closing;
mod destroy;
mod device;
mod guard;
mod kernel;
mod lanes;
mod listing;
mod loop_device;
mod lost_writes;
mod options;
mod page_cache;
mod reply;
mod service;
mod writers;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{BackgroundSession, Config, Session, SessionACL};
use rustix::fs::{AtFlags, CWD, StatxFlags};

pub use destroy::after_read;
pub use device::{check_devices, unmount};
pub use options::MountOptions;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::text::show;
use adapter::Adapter;
use destroy::Interception;
use guard::Guard;
use service::Service;

/// Lets the kernel send reads of the largest size, several at a time.
const READ_AHEAD_KB: &str = "4096";

/// A mounted filesystem. Dropping it leaves it mounted.
pub struct Mount {
    session: BackgroundSession,
    unmounter: Unmounter,
    connection: OwnedFd,
    interception: Option<Interception>,
    _guard: Option<Guard>,
}

/// How the kernel let go of the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disconnect {
    Orderly,
    /// Whatever the kernel's cache held is lost.
    Aborted,
}

#[derive(Clone)]
pub struct Unmounter {
    path: PathBuf,
    device: (u32, u32),
    service: Arc<Service>,
}

/// Returns once the mount is usable. With `blkdev`, whoever unmounts it waits for `finish`, which runs
/// after the last write.
pub fn mount(
    fs: Arc<Fs>,
    mountpoint: &Path,
    options: &MountOptions,
    finish: impl FnOnce() + Send + 'static,
) -> Result<Mount> {
    let cannot = |error: Error| error.context(format!("cannot mount on {}", show(mountpoint)));
    let path = mountpoint.canonicalize().map_err(|error| cannot(error.into()))?;
    let options = MountOptions { read_only: options.read_only || fs.store().pool().read_only(), ..options.clone() };
    let service = Arc::new(Service::new(fs, options.kernel_flags().map_err(cannot)?));
    let connection = device::mount(&path, &options).map_err(cannot)?;
    let serve = || {
        let (served, duplicate) = (service.clone(), connection.try_clone()?);
        let on_destroy = move || {
            closing::await_writes(&served);
            finish();
        };
        let interception = options.blkdev.then(|| Interception::start(connection.as_fd(), on_destroy));
        let mut config = Config::default();
        config.n_threads = Some(lanes::THREADS);
        // The kernel decides who may use the mount. fuser's own check would turn away the kernel's
        // writeback threads, which run as root, when they flush the times of a user's files.
        let session = Session::from_fd(Adapter::new(service.clone()), connection, SessionACL::All, config)?;
        interception.as_ref().map(Interception::verify).transpose()?;
        service.page_cache.connect(session.notifier());
        let session = session.spawn()?;
        Ok((session, duplicate, interception, device_at(&path)?))
    };
    let (session, connection, interception, device) =
        serve().inspect_err(|_| _ = unmount(&path, true)).map_err(cannot)?;
    raise_read_ahead(device, options.blkdev);
    if options.blkdev && !kernel::passes_on_syncfs() {
        log::info!("before Linux 6.18, `sync` does not wait for a commit even with blkdev; `umount` and fsync do");
    }
    let guard = Guard::start(device).inspect_err(|error| log::debug!("the mount has no guard: {error}"));
    let unmounter = Unmounter { path, device, service };
    Ok(Mount { session, unmounter, connection, interception, _guard: guard.ok() })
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

/// Whether a connection that has ended was cut through its `abort` file.
fn was_aborted(connection: &OwnedFd) -> bool {
    // The kernel first checks that the largest request would fit.
    let mut buffer = vec![0; 2 * adapter::MAX_REQUEST as usize];
    rustix::io::read(connection, &mut buffer[..]) == Err(rustix::io::Errno::CONNABORTED)
}

impl Mount {
    pub fn unmounter(&self) -> Unmounter {
        self.unmounter.clone()
    }

    /// Returns when the kernel has let go, whoever unmounted, and every request is finished.
    pub fn join(self) -> Result<Disconnect> {
        let failed = |error| Error::from(error).context(format!("serving {} failed", show(&self.unmounter.path)));
        self.session.join().map_err(failed)?;
        let skipped_destroy = self.interception.is_some_and(|interception| !interception.has_seen_destroy());
        Ok(if skipped_destroy || was_aborted(&self.connection) { Disconnect::Aborted } else { Disconnect::Orderly })
    }
}

impl Unmounter {
    /// For a mount that programs still use: takes over all that they have written, and gives them
    /// errors from then on. Returns the last count of [`lost_writes`](Self::lost_writes).
    pub fn drain(&self) -> Result<u64> {
        closing::drain(&self.service)
    }

    /// How many cached writes have failed since mounting.
    pub fn lost_writes(&self) -> u64 {
        self.service.lost_writes.count()
    }

    /// Fails if a file lacks a cached write and no program has been told. With `also_open`, so does
    /// a file that lacks one and is still open for writing.
    pub fn check_losses(&self, also_open: bool) -> Result<()> {
        self.service.check_losses(also_open)
    }

    /// Fails with `EBUSY` if the mount is in use, unless `lazy`: then it leaves the directory tree
    /// at once, having set the kernel to write out its cache, and ends when its last file is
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
