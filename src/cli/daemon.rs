//! The life of the daemon, from an open pool to its last commit.

use std::sync::Arc;
use std::thread;

use super::background::Starter;
use super::ending::Ending;
use super::hook::Hook;
use super::mount::Request;
use super::output::note;
use super::{logging, summary};
use crate::control::Listener;
use crate::error::Result;
use crate::fuse::{self, MountOptions};
use crate::maintain::Volume;
use crate::pool::Pool;
use crate::text::show;

/// A thread that died alone would leave the others serving half-changed state. A crash is safe.
pub fn abort_on_panic() {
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
pub fn share_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes two integers, and no other thread is allocating.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// Returns after the last commit.
pub fn serve(pool: Arc<Pool>, request: Request, starter: Starter) -> Result<()> {
    let Request { mount_point, kernel, rates, on_event, .. } = request;
    let listener = Listener::bind(pool.label().pool)?;
    let address = listener.address.clone();
    let kernel = MountOptions { source: address.to_string(), ..kernel };
    let volume = Volume::open(pool)?;
    volume.limit_rates(rates.repair, rates.scrub);
    let first = volume.status();

    let hook = Hook::new(on_event, &mount_point);
    let (tested, tester) = (volume.clone(), hook.clone());
    let server = listener.serve(volume.clone(), mount_point.clone(), Box::new(move || tester.test(tested.status())))?;
    let mut ending = Ending::on_signals()?;

    let served = volume.start().and_then(|()| {
        // Only now, since opening the volume can still refuse the pool, and a refusal leaves nothing behind.
        super::mount_point::create(&mount_point)?;
        let mount = fuse::mount(volume.fs().clone(), &mount_point, &kernel, ending.hold_unmount())?;
        let unmounter = mount.unmounter();
        let watched = unmounter.clone();
        server.report_losses(Box::new(move || watched.check_losses(false)));
        ending.follow(mount)?;
        first.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        if let Some(advice) = &first.advice {
            note(format_args!(
                "warning: {} is {}\npbfs: next: {advice}",
                show(&mount_point),
                summary::headline(&first)
            ));
        }
        logging::started();
        log::info!("mounted pool {} at {}", first.pool, show(&mount_point));
        let _watch = hook.watch(volume.clone(), first)?;
        starter.ready()?;
        ending.wait(&volume, &unmounter, &address)
    });

    server.announce_closing();
    let result = volume.close().and(served);
    match &result {
        Ok(end) => end.log(&mount_point),
        Err(error) => logging::last_words(error),
    }
    let result = result.map(|_| ());
    server.announce_closed(result.clone());
    ending.release_unmount();
    result
}
