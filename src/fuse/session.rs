//! Serves the requests of one connection to the kernel, from the first to the last.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use fuser::{BackgroundSession, Config, SessionACL};

use super::adapter::{self, Adapter};
use super::destroy::Interception;
use super::service::Service;
use super::{drain, kernel, limits};
use crate::error::Result;
use crate::fs::Fs;
use crate::mount::MountOptions;

pub struct Session {
    threads: BackgroundSession,
    service: Arc<Service>,
    connection: OwnedFd,
    interception: Option<Interception>,
}

/// How the kernel let go of the daemon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disconnect {
    Orderly,
    /// Whatever the kernel's cache held is lost.
    Aborted,
}

/// The writes that programs have made into the kernel's cache.
#[derive(Clone)]
pub struct CachedWrites(Arc<Service>);

impl Session {
    /// Returns once the mount is usable. With `blkdev`, whoever unmounts it waits for `finish`, which runs
    /// after the last write.
    pub fn start(
        fs: Arc<Fs>,
        connection: OwnedFd,
        options: &MountOptions,
        finish: impl FnOnce() + Send + 'static,
    ) -> Result<Self> {
        let service = Arc::new(Service::new(fs, options.kernel_flags()?));
        let (served, duplicate) = (service.clone(), connection.try_clone()?);
        let on_destroy = move || {
            drain::await_writes(&served);
            finish();
        };
        let interception = options.blkdev.then(|| Interception::start(connection.as_fd(), on_destroy));
        let mut config = Config::default();
        config.n_threads = Some(limits::THREADS);
        // The kernel decides who may use the mount. fuser's own check would turn away the kernel's
        // writeback threads, which run as root, when they flush the times of a user's files.
        let session = fuser::Session::from_fd(
            Adapter::new(service.clone(), options.readahead()),
            connection,
            SessionACL::All,
            config,
        )?;
        interception.as_ref().map(Interception::verify).transpose()?;
        service.page_cache.connect(session.notifier());
        if options.blkdev && !kernel::passes_on_syncfs() {
            log::info!("before Linux 6.18, `sync` does not wait for a commit even with blkdev; `umount` and fsync do");
        }
        Ok(Self { threads: session.spawn()?, service, connection: duplicate, interception })
    }

    pub fn cached_writes(&self) -> CachedWrites {
        CachedWrites(self.service.clone())
    }

    /// Returns when the kernel has let go, whoever unmounted, and every request is finished.
    pub fn join(self) -> Result<Disconnect> {
        self.threads.join()?;
        let skipped_destroy = self.interception.is_some_and(|interception| !interception.has_seen_destroy());
        Ok(if skipped_destroy || was_aborted(&self.connection) { Disconnect::Aborted } else { Disconnect::Orderly })
    }
}

/// Whether a connection that has ended was cut through its `abort` file.
fn was_aborted(connection: &OwnedFd) -> bool {
    // The kernel first checks that the largest request would fit.
    let mut buffer = vec![0; 2 * adapter::MAX_REQUEST as usize];
    rustix::io::read(connection, &mut buffer[..]) == Err(rustix::io::Errno::CONNABORTED)
}

impl CachedWrites {
    /// For a mount that programs still use: takes over all that they have written, and gives them
    /// errors from then on. Returns the last count of [`lost_writes`](Self::lost_writes).
    pub fn drain(&self) -> Result<u64> {
        drain::drain(&self.0)
    }

    /// How many cached writes have failed since mounting.
    pub fn lost_writes(&self) -> u64 {
        self.0.lost_writes.count()
    }

    /// Fails if a file lacks a cached write and no program has been told. With `also_open`, so does
    /// a file that lacks one and is still open for writing.
    pub fn check_losses(&self, also_open: bool) -> Result<()> {
        self.0.check_losses(also_open)
    }
}
