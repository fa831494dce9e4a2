//! A simulated machine behind the [`Host`] and [`Disk`] traits.
//!
//! Time is the count of changes made to its disks. To cut the power at some change, it keeps a copy
//! of the world from just before it, from which a test boots a new machine. So one run yields any
//! number of crash points, spread evenly over whatever it did.

mod file;
mod handle;
mod tree;
mod world;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

pub use tree::Tree;
pub use world::{Ailment, Counts, SlotId, World};

use crate::disk::{Disk, Host};

fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

/// The world when `time` changes had been made, unflushed writes included.
#[derive(Clone)]
pub struct Moment {
    pub time: u64,
    pub world: World,
}

type Mishap = Box<dyn FnOnce(&mut World) + Send>;

struct State {
    world: World,
    time: u64,
    locked: BTreeSet<SlotId>,
    /// A fair sample of the moments since `sampling` began, and how large it is to be.
    moments: Vec<Moment>,
    sampling: (u64, usize),
    mishaps: Vec<(u64, Mishap)>,
}

impl State {
    fn before_change(&mut self) {
        self.mishaps.extract_if(.., |(time, _)| *time <= self.time).for_each(|(_, mishap)| mishap(&mut self.world));
        let (since, wanted) = self.sampling;
        let place = fastrand::usize(..=(self.time - since) as usize);
        let moment = || Moment { time: self.time, world: self.world.clone() };
        if self.moments.len() < wanted {
            self.moments.push(moment());
        } else if place < wanted {
            self.moments[place] = moment();
        }
        self.time += 1;
    }
}

#[derive(Clone)]
pub struct Machine {
    state: Arc<Mutex<State>>,
    inline: bool,
}

impl Machine {
    pub fn boot(world: World) -> Self {
        let state = State {
            world,
            time: 0,
            locked: BTreeSet::new(),
            moments: Vec::new(),
            sampling: (0, 0),
            mishaps: Vec::new(),
        };
        Self { state: Arc::new(Mutex::new(state)), inline: true }
    }

    /// With real workers for each disk, which slow and hung disks need, and in real time. Runs are not
    /// repeatable.
    pub fn with_threads(self) -> Self {
        crate::clock::simulated::stop();
        Self { inline: false, ..self }
    }

    pub fn host(&self) -> Arc<dyn Host> {
        Arc::new(self.clone())
    }

    /// All I/O waits while this is held.
    pub fn world(&self) -> MappedMutexGuard<'_, World> {
        MutexGuard::map(self.state.lock(), |state| &mut state.world)
    }

    pub fn time(&self) -> u64 {
        self.state.lock().time
    }

    pub fn trace(&self) -> u64 {
        self.state.lock().world.trace
    }

    /// Lets `mishap` happen once this many more changes have been made.
    pub fn after(&self, changes: u64, mishap: impl FnOnce(&mut World) + Send + 'static) {
        let time = self.time() + changes;
        self.state.lock().mishaps.push((time, Box::new(mishap)));
    }

    pub fn cancel_mishaps(&self) {
        self.state.lock().mishaps.clear();
    }

    /// Runs `work`, and returns up to `count` moments in the middle of it, in order.
    pub fn moments_in(&self, count: usize, work: impl FnOnce()) -> Vec<Moment> {
        let now = self.time();
        self.state.lock().sampling = (now, count);
        work();
        let mut state = self.state.lock();
        state.sampling.1 = 0;
        state.moments.sort_by_key(|moment| moment.time);
        std::mem::take(&mut state.moments)
    }

    pub fn now(&self) -> Moment {
        let state = self.state.lock();
        Moment { time: state.time, world: state.world.clone() }
    }
}

impl Host for Machine {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let slot = self.world().at(path).ok_or_else(|| errno(libc::ENOENT))?;
        Ok(Arc::new(handle::Handle::open(self, slot, path)?))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state.lock();
        state.before_change();
        if state.world.at(path).is_none() {
            state.world.make_dir(path);
        }
        Ok(())
    }

    fn inline(&self) -> bool {
        self.inline
    }
}
