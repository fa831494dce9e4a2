//! Owns the simulation of operators' mistakes and bad luck: old images, clones, forced mounts, late
//! disks, damage, full disks and crashes, on the shipped policies and a simulated clock.
//!
//! The [`site`] keeps the truth about the disks, and works out from it alone what the pool owes its
//! user. A run ends at the first [`violation`] of a named invariant.

mod claims;
mod daemon;
mod files;
mod ledger;
mod life;
mod mishaps;
mod opening;
mod site;
mod stranger;
mod stray;
mod tests;
mod violation;
mod work;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use daemon::Daemon;
use files::{File, Sort};
use ledger::Ledger;
use site::{Disk, Site, Tally};
use violation::{Invariant, Verdict};

use super::one_in;
use super::rig::{DISK_SIZE, KIB, code, machine_with};
use crate::pool::{self, Mode, Options};

const MOUNTS: usize = 6;
/// Data shards, parity shards and disks.
const SHAPES: [(usize, usize, usize); 11] = [
    (2, 1, 3),
    (1, 1, 2),
    (1, 2, 3),
    (2, 1, 4),
    (3, 2, 5),
    (2, 2, 4),
    (2, 1, 3),
    (2, 1, 7),
    (1, 1, 3),
    (2, 3, 5),
    (4, 2, 8),
];
/// Every so many seeds, the metadata fills several groups of pages.
const LARGE_TREE_EVERY: u64 = 4;
const BALLAST_FILES: usize = 80;
const BALLAST_LEN: usize = 60 * KIB;

/// Returns how often each thing happened, and a hash of the run's requests.
fn run(seed: u64) -> Verdict<(Tally, u64)> {
    catch_unwind(AssertUnwindSafe(|| simulate(seed))).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Invariant::NoPanic.broken(message.unwrap_or("a panic without a message"))
    })
}

fn simulate(seed: u64) -> Verdict<(Tally, u64)> {
    let (mut site, mut daemon) = create(seed)?;
    for _ in 0..MOUNTS {
        site.live(&mut daemon)?;
        site = site.stop(daemon)?;
        site.endure_outage()?;
        (site, daemon) = site.bring_up()?;
    }
    site.recover(&mut daemon)?;
    Ok((site.tally.take(), site.machine.trace()))
}

fn create(seed: u64) -> Verdict<(Site, Daemon)> {
    let (k, r, disks) = SHAPES[seed as usize % SHAPES.len()];
    log::info!("{k}+{r} on {disks} disks");
    let (machine, paths) = machine_with(&vec![DISK_SIZE; disks]);
    let (mut options, large_tree) =
        (Options { memory: paths.memory, ..Options::new(paths.disks) }, seed.is_multiple_of(LARGE_TREE_EVERY));
    // These pools are tiny. The limits are lowered to where a pool of real size would exceed them.
    if large_tree || one_in(4) {
        options.quick_copy = 0;
    }
    if one_in(2) {
        options.check_at_open = Duration::ZERO;
    }
    pool::create(&machine.host(), &options, code(k, r), Some(8 * KIB as u32)).expect("creation failed");
    let daemon = Daemon::start(&machine, &options, Mode::ReadWrite).expect("a new pool does not open");
    let mut site = Site {
        disks: options.disks.iter().cloned().map(Disk::new).collect(),
        machine,
        options,
        ledger: Ledger::new(),
        labels: vec![daemon.volume.pool().label()],
        segments: BTreeSet::new(),
        parity: r,
        torn: false,
        overdrawn: false,
        strangers: Vec::new(),
        tally: Rc::default(),
    };
    if large_tree {
        site.note("the tree is large", "");
        (0..BALLAST_FILES).try_for_each(|_| site.write(&daemon, File::new(Sort::Ballast, BALLAST_LEN)))?;
        site.sync(&daemon)?;
    }
    site.take_images();
    Ok((site, daemon))
}
