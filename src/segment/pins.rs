//! Keeps shard files from being deleted under a read that looked them up a moment earlier.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

/// Each era keeps the next alive, so one ends only after all before it.
#[derive(Default)]
struct Era(OnceLock<Arc<Era>>);

#[derive(Default)]
pub struct Pins(Mutex<Arc<Era>>);

/// Held from before a segment is looked up until it has been read.
pub struct Pin {
    _era: Arc<Era>,
}

/// Passed once every pin taken before it has been dropped.
pub struct Barrier(Weak<Era>);

impl Barrier {
    pub fn wait(self) {
        while self.0.strong_count() > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Pins {
    pub fn pin(&self) -> Pin {
        Pin { _era: self.0.lock().clone() }
    }

    pub fn barrier(&self) -> Barrier {
        let mut current = self.0.lock();
        let old = std::mem::take(&mut *current);
        let _ = old.0.set(current.clone());
        Barrier(Arc::downgrade(&old))
    }
}
