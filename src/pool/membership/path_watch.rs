//! Watches one path at which a missing disk, or its replacement, may turn up.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::clock::Instant;
use crate::disk::{Host, Place};
use crate::pool::discover::inspect::{CloseOnDrop, Inspection, PendingInspection};

#[derive(Default)]
pub(super) struct PathWatch {
    /// An inspection that has not been answered. No second one starts while it hangs.
    inspecting: Option<(PendingInspection, CloseOnDrop)>,
    /// What was seen last, and since when it has been the same.
    unchanged: Option<(Fingerprint, Instant)>,
    /// Whether that directory has been found to belong to another history.
    pub refused: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Fingerprint {
    device: u64,
    inode: u64,
    /// `None` unless it is a disk of some pool.
    files: Option<usize>,
}

impl PathWatch {
    /// For a directory that has just been seen empty.
    pub fn of_empty(place: &Place) -> Self {
        let seen = Fingerprint { device: place.device, inode: place.inode, files: None };
        Self { unchanged: Some((seen, Instant::now())), ..Self::default() }
    }

    pub fn start_inspecting(&mut self, host: &Arc<dyn Host>, path: &Path, deadline: Duration) {
        self.inspecting.get_or_insert_with(|| {
            let inspecting = PendingInspection::start(host, path, deadline);
            let closer = CloseOnDrop(inspecting.drive().clone());
            (inspecting, closer)
        });
    }

    pub fn is_inspecting(&self) -> bool {
        self.inspecting.is_some()
    }

    /// What is at the path, and what closes its drive. `None` while a request to it is still running.
    pub fn poll(&mut self, patience: Duration) -> Option<(io::Result<Inspection>, CloseOnDrop)> {
        let (inspecting, _) = self.inspecting.as_ref()?;
        let outcome = inspecting.poll(patience)?;
        let is_stuck = !inspecting.drive().readable() && inspecting.drive().busy();
        if is_stuck {
            return None;
        }
        if outcome.is_err() {
            self.unchanged = None;
        }
        self.inspecting.take().map(|(_, closer)| (outcome, closer))
    }

    /// Whether the directory has stayed as it is for `time`, so that nobody is filling or emptying it.
    pub fn has_settled(&mut self, found: &Inspection, time: Duration) -> bool {
        let files = found.identity().map(|disk| disk.files);
        let now = Fingerprint { device: found.place.device, inode: found.place.inode, files };
        self.unchanged.take_if(|(before, _)| *before != now);
        if self.unchanged.is_none() {
            self.refused = false;
        }
        let (_, since) = self.unchanged.get_or_insert((now, Instant::now()));
        since.elapsed() >= time
    }
}
