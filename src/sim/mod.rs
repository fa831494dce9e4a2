//! Owns the simulator: whole pools on a simulated [`machine`], checked against a [`model`] of the
//! filesystem and by an [`audit`] of their records and files.
//!
//! All chance comes from the thread's `fastrand` generator, so a seed repeats a run. A failure prints
//! its seed; `PBFS_SEED=n` runs just that one, and `RUST_LOG` shows what the pool did.

mod audit;
mod damage;
mod machine;
mod mistakes;
mod model;
mod ops;
mod rig;
mod tests;

use std::ops::Range;
use std::time::UNIX_EPOCH;

use crate::fs::FIXED_TIME;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs `test` once for each seed.
fn with_seeds(seeds: Range<u64>, mut test: impl FnMut(u64)) {
    struct Reporter(u64);
    impl Drop for Reporter {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("to repeat this run, set PBFS_SEED={}", self.0);
            }
        }
    }
    let _ = env_logger::builder().is_test(true).try_init();
    for seed in setting("PBFS_SEED").map_or(seeds, |seed| seed..seed + 1) {
        let _reporter = Reporter(seed);
        fastrand::seed(seed);
        FIXED_TIME.set(Some(UNIX_EPOCH.into()));
        crate::clock::simulated::start();
        test(seed);
    }
}

fn pick<T>(items: impl IntoIterator<Item = T>) -> Option<T> {
    fastrand::choice(items.into_iter().collect::<Vec<_>>())
}

/// Up to `count` of the items, in any order.
fn pick_some<T>(items: impl IntoIterator<Item = T>, count: usize) -> Vec<T> {
    let mut items: Vec<_> = items.into_iter().collect();
    fastrand::shuffle(&mut items);
    items.truncate(count);
    items
}

fn one_in(times: u32) -> bool {
    fastrand::u32(..times) == 0
}
