//! The harness for tests of the real binary. They need FUSE, and most need root.

// Each test binary uses its own part of this.
#![allow(dead_code, unused_imports)]

mod command;
mod daemon;
mod pool;
mod tree;

use std::time::{Duration, Instant};

pub use command::{PBFS, Run, pbfs, run, sh};
pub use pool::Pool;
pub use tree::{assert_same_tree, drop_cache, random_bytes, snapshot, write_random_file, write_tree};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// Generous, since tests share the machine; it is only reached by one that fails.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    assert!(eventually(&mut condition), "gave up waiting until {what}");
}

fn eventually(mut condition: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while !condition() {
        if began.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    true
}

/// Otherwise the children of every other test inherit this one's open files for a moment. They would
/// keep its mounts busy, and hang on closing them while its daemon is stalled.
pub fn keep_descriptors_private() {
    // SAFETY: a test passes descriptors only to threads that it starts after this, which share them.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
}
