//! The life of the daemon, from an open pool to its last commit.

use std::path::Path;
use std::sync::Arc;

use super::background::Starter;
use super::ending::Ending;
use super::hook::Hook;
use super::logging;
use super::request::Request;
use crate::control::Listener;
use crate::error::Result;
use crate::fuse::Session;
use crate::maintain::{Volume, duty};
use crate::mount::{MountOptions, Mounted, bare, point};
use crate::output::note;
use crate::pool::Pool;
use crate::status::text::headline;
use crate::text::{show, size};

/// Returns after the last commit.
pub fn serve(pool: Arc<Pool>, request: Request, starter: Starter) -> Result<()> {
    let Request { mount_point, kernel, rates, on_event, .. } = request;
    let (listener, _socket) = Listener::bind(pool.label().pool)?;
    let address = listener.address.clone();
    let volume = Volume::open(pool)?;
    let read_only = kernel.read_only || volume.pool().read_only();
    let kernel = MountOptions { source: address.to_string(), read_only, ..kernel };
    volume.limit_rates(rates.repair, rates.scrub);
    let first = volume.status();

    let hook = Hook::new(on_event, &mount_point);
    let (tested, tester) = (volume.clone(), hook.clone());
    let server = listener.serve(volume.clone(), mount_point.clone(), Box::new(move || tester.test(tested.status())))?;
    let mut ending = Ending::on_signals()?;

    let served = duty::start_threads(&volume).and_then(|()| {
        // Only now, since opening the volume can still refuse the pool, and a refusal leaves nothing behind.
        point::create(&mount_point)?;
        remember_disk_mounts(volume.pool(), &mount_point);
        let start = |connection| Session::start(volume.fs().clone(), connection, &kernel, ending.hold_unmount());
        let (mounted, session) = Mounted::new(&mount_point, &kernel, start)?;
        let (writes, watched) = (session.cached_writes(), session.cached_writes());
        server.report_losses(Box::new(move || watched.check_losses(false)));
        ending.follow(session, &mounted)?;
        first.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        if let Some(advice) = &first.advice {
            note(format_args!("warning: {} is {}\npbfs: next: {advice}", show(&mount_point), headline(&first)));
        }
        logging::started();
        log::info!("mounted pool {} at {}", first.pool, show(&mount_point));
        log_sizes(&volume);
        let _watch = hook.watch(volume.clone(), first)?;
        starter.ready()?;
        ending.wait(&volume, &mounted, &writes, &address)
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

fn remember_disk_mounts(pool: &Pool, mount_point: &Path) {
    if !pool.read_only() {
        let label = pool.label();
        let disks = label.members.iter().map(|entry| [entry.mount_point.as_path(), &entry.path]);
        bare::remember(mount_point, &label.pool.to_string(), disks);
    }
}

fn log_sizes(volume: &Volume) {
    let (code, memory) = (volume.pool().label().code, volume.pool().options().memory);
    let shard = volume.fs().store().segments().sizing.usual(code) / code.k();
    log::info!("with {} of memory, new shards have up to {}", size(memory.total as u64), size(shard as u64));
}
