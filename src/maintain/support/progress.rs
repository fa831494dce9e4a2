//! How far the current kind of background work has got.

use parking_lot::Mutex;

use crate::clock::Instant;
use crate::status::{Activity, ActivityKind};

#[derive(Default)]
pub struct Progress(Mutex<Option<Running>>);

#[derive(Clone, Copy)]
struct Running {
    kind: ActivityKind,
    began: Instant,
    /// The bytes that an earlier mount had done before `began`.
    head_start: u64,
    done: u64,
    total: u64,
}

impl Progress {
    /// Does nothing if this kind of work is being shown already.
    pub fn show(&self, kind: ActivityKind, total: u64, head_start: u64) {
        let mut running = self.0.lock();
        running.take_if(|running| running.kind != kind);
        running.get_or_insert_with(|| Running { kind, began: Instant::now(), head_start, done: 0, total });
    }

    pub fn add(&self, bytes: u64) {
        if let Some(running) = &mut *self.0.lock() {
            running.done += bytes;
        }
    }

    /// Corrects the total, if `bytes_left` knows about the kind of work that is shown.
    pub fn revise(&self, bytes_left: impl FnOnce(ActivityKind) -> Option<u64>) {
        if let Some(running) = &mut *self.0.lock()
            && let Some(left) = bytes_left(running.kind)
        {
            running.total = running.done + left;
        }
    }

    pub fn finish(&self, kinds: &[ActivityKind]) {
        self.0.lock().take_if(|running| kinds.contains(&running.kind));
    }

    pub fn finish_all(&self) {
        *self.0.lock() = None;
    }

    pub fn activity(&self) -> Option<Activity> {
        let Running { kind, began, head_start, done, total } = (*self.0.lock())?;
        let bytes_done = head_start.saturating_add(done);
        let left = total.saturating_sub(bytes_done) as f64;
        let seconds_left = (done > 0).then(|| (left * began.elapsed().as_secs_f64() / done as f64).ceil() as u64);
        Some(Activity { kind, bytes_done, bytes_total: total.max(bytes_done), seconds_left })
    }
}
