//! The life of the daemon, from an open pool to its last commit.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::background::Starter;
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

/// How long programs get to close their files once a signal has detached the mount.
const LINGER: Duration = Duration::from_secs(2);

enum Event {
    Signal(i32),
    /// The kernel has let go of the mount.
    Unmounted(Result<()>),
}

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
    let kernel = MountOptions { source: listener.address.to_string(), ..kernel };
    let volume = Volume::open(pool)?;
    volume.limit_rates(rates.repair, rates.scrub);
    let first = volume.status();

    let hook = Hook::new(on_event, &mount_point);
    let (tested, tester) = (volume.clone(), hook.clone());
    let server = listener.serve(volume.clone(), mount_point.clone(), Box::new(move || tester.test(tested.status())))?;
    let (sender, events) = mpsc::channel();
    forward_signals(sender.clone())?;

    let served = volume.start().and_then(|()| {
        let mount = fuse::mount(volume.fs().clone(), &mount_point, &kernel)?;
        let unmounter = mount.unmounter();
        thread::Builder::new().name("session".into()).spawn(move || sender.send(Event::Unmounted(mount.join())))?;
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
        match events.recv() {
            Ok(Event::Signal(signal)) => {
                log::info!("unmounting on signal {signal}");
                volume.hurry();
                unmounter.unmount(true).unwrap_or_else(|error| log::error!("{error}"));
                await_unmount(&events)
            }
            Ok(Event::Unmounted(result)) => result,
            Err(_) => Ok(()),
        }
    });

    server.announce_closing();
    let result = volume.close().and(served);
    match &result {
        Ok(()) => log::info!("unmounted {}; everything is committed", show(&mount_point)),
        Err(error) => logging::last_words(error),
    }
    server.announce_closed(result.clone());
    result
}

fn forward_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    // Neither a closed terminal nor a log rotation is a reason to take a filesystem away.
    let forward = move || {
        let mut stops = signals.forever().filter(|&signal| signal != SIGHUP);
        stops.try_for_each(|signal| events.send(Event::Signal(signal)))
    };
    thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}

fn await_unmount(events: &Receiver<Event>) -> Result<()> {
    let deadline = Instant::now() + LINGER;
    while let Ok(event) = events.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        if let Event::Unmounted(result) = event {
            return result;
        }
    }
    log::warn!("files are still open; their programs will get errors from now on");
    Ok(())
}
