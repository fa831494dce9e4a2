//! The background threads. Each has one duty, so that a long repair or a hung disk delays no other.

use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::support::{Shutdown, Stage};
use crate::error::{Error, Result};

pub struct Threads {
    shutdown: Arc<Shutdown>,
    /// Each with the stage at which it ends.
    handles: Mutex<Vec<(Stage, JoinHandle<()>)>>,
}

impl Threads {
    pub fn new(shutdown: Arc<Shutdown>) -> Self {
        Self { shutdown, handles: Mutex::default() }
    }

    /// Calls `work` again and again on a thread of its own, until the shutdown reaches `end`.
    pub fn spawn(&self, name: &str, end: Stage, mut work: impl FnMut() + Send + 'static) -> Result<()> {
        let shutdown = self.shutdown.clone();
        let run = move || {
            while !shutdown.has_reached(end) {
                work();
            }
        };
        let handle = std::thread::Builder::new().name(format!("pbfs-{name}")).spawn(run);
        let handle = handle.map_err(|error| Error::from(error).context("cannot start a thread"))?;
        self.handles.lock().push((end, handle));
        Ok(())
    }

    /// Advances the shutdown, and waits for the threads that end there.
    pub fn stop(&self, stage: Stage) {
        self.shutdown.advance(stage);
        let ending: Vec<_> = self.handles.lock().extract_if(.., |(end, _)| *end <= stage).collect();
        ending.into_iter().for_each(|(_, handle)| _ = handle.join());
    }
}
