//! Starts the daemon, up to the point where the pool is open. Everything that can be refused comes first.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use super::background::{self, Starter};
use super::open::{local_host, serving};
use super::request::Request;
use super::serve::serve;
use super::{io_flusher, logging, underneath};
use crate::control::Daemon;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::mount::{self, Entry, overlap, point};
use crate::output::note;
use crate::pool::{Options, Pool};

/// Serves the mount, and returns after its last commit. In the background, the calling process exits as
/// soon as the mount is up. `open` is called once the mount point has passed its checks.
pub fn run<E: From<Error>>(
    mut request: Request,
    open: impl FnOnce(&Arc<dyn Host>, &Options) -> Result<Arc<Pool>, E>,
) -> Result<(), E> {
    let starter = if request.foreground { Starter::Foreground } else { background::fork()? };
    bound_heaps();
    let host = local_host();

    let answers = |entry: &Entry| Daemon::of_mount(entry).is_some_and(|daemon| daemon.is_alive());
    request.mount_point = point::reclaim(&request.mount_point, answers)?;
    check_overlap(&request, &[&request.pool.disks[..], &request.pool.spares[..]].concat())?;
    if let Err(busy) = point::check_free(&request.mount_point) {
        let is_in_place = request.lenient
            && serving(&host, &request.pool)?.is_some_and(|daemon| daemon.mount_point == request.mount_point);
        return if is_in_place { Ok(()) } else { Err(busy.into()) };
    }
    check_empty(&request)?;
    mount::check_devices(&request.kernel)?;

    logging::for_daemon(request.log_file.as_deref(), request.foreground)?;
    abort_on_panic();
    io_flusher::enter();

    underneath::check(&host, &request.pool, &request.mount_point)?;
    let pool = open(&host, &request.pool)?;
    // Members that were added later need not be on the command line.
    check_overlap(&request, &pool.roster().into_iter().map(|member| member.path).collect::<Vec<_>>())?;
    Ok(serve(pool, request, starter)?)
}

fn check_overlap(request: &Request, disks: &[PathBuf]) -> Result<()> {
    let mut outsiders = vec![("mount point", request.mount_point.as_path())];
    outsiders.extend(request.log_file.as_deref().map(|path| ("log file", path)));
    overlap::check(&outsiders, disks)
}

fn check_empty(request: &Request) -> Result<()> {
    match point::check_empty(&request.mount_point) {
        Err(_) if request.nonempty => Ok(()),
        Err(error) if request.lenient => {
            note(format_args!("warning: {error}"));
            Ok(())
        }
        outcome => outcome,
    }
}

/// A thread that died alone would leave the others serving half-changed state. A crash is safe.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        if crate::error::panic_is_contained() {
            return;
        }
        let thread = thread::current();
        let trace = std::backtrace::Backtrace::force_capture();
        log::error!("thread {} {panic}; all that was committed is safe, mount again", thread.name().unwrap_or("?"));
        trace.to_string().lines().for_each(|line| log::error!("{line}"));
        std::process::abort();
    }));
}

/// glibc gives threads heaps of their own, each of which stays as large as it ever was. Requests go
/// to all threads in turn, so that would add up. Call it before starting any.
///
/// glibc also moves ever larger blocks onto the heap, unless it is given a limit. It would then clear the
/// 16 MiB that each FUSE thread asks for and hardly uses.
fn bound_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: each call takes two integers, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}
