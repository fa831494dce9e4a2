//! Opens a pool on this machine, on which a daemon may have it already.

use std::sync::Arc;
use std::time::Duration;

use crate::control::Daemon;
use crate::disk::{Host, LocalHost};
use crate::error::{Error, Result};
use crate::output::note;
use crate::pool::{self, Options, Pool};
use crate::text::show;

/// A daemon that is closing may have to wait out the deadline of a disk, and then commit.
const LAST_COMMIT: Duration = Duration::from_secs(30);

/// The disks of this machine, with as many descriptors for them as the hard limit allows.
pub fn local_host() -> Arc<dyn Host> {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // Only speed depends on it.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    Arc::new(LocalHost::default())
}

/// The daemon that has the pool on these disks mounted, if it can be seen.
pub fn serving(host: &Arc<dyn Host>, options: &Options) -> Result<Option<Daemon>> {
    pool::identify(host, options)?.map_or(Ok(None), |(pool, _)| Daemon::of_pool(pool))
}

/// Waits for a daemon that is closing, since `umount` does not, but not for one that is mounted.
pub fn open_pool(host: &Arc<dyn Host>, options: &Options) -> Result<Arc<Pool>> {
    match Pool::open(host, options) {
        Err(error) if error.errno() == libc::EBUSY => {}
        result => return result,
    }
    if let Some(daemon) = serving(host, options)? {
        let at = show(&daemon.mount_point);
        return Err(Error::new(libc::EBUSY, format!("the pool is in use: it is mounted at {at}; unmount it first")));
    }
    note("waiting for another pbfs process to let go of the disks");
    Pool::open(host, &Options { wait_for_lock: options.deadline + LAST_COMMIT, ..options.clone() })
}
