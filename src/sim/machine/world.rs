//! Everything that outlasts a process: the disks, where they are mounted, and what ails them.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::tree::Tree;
use crate::disk::Space;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ailment {
    /// Every request gives `EIO`.
    Dead,
    /// Every change gives `EIO`, and a flush forgets what it was to write.
    WritesFail,
    /// Reading a file gives `EIO`.
    ReadsFail,
    ReadOnly,
    /// Every read of a file takes this long.
    Slow(Duration),
    /// Requests wait until the ailment is lifted, and are then carried out.
    Hung,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Requests that would wake a sleeping disk: all but opening, locking, `probe` and `space`.
    pub requests: u64,
    pub changes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

/// A directory that can serve as a disk.
#[derive(Clone)]
pub struct Slot {
    tree: Arc<Tree>,
    /// `None` while it is out of the machine.
    pub path: Option<PathBuf>,
    pub(super) filesystem: usize,
    pub ailment: Option<Ailment>,
    pub counts: Counts,
}

impl Slot {
    pub fn tree(&self) -> &Tree {
        &self.tree
    }

    pub fn tree_mut(&mut self) -> &mut Tree {
        Arc::make_mut(&mut self.tree)
    }
}

#[derive(Clone)]
pub(super) struct Filesystem {
    pub mount_point: PathBuf,
    size: u64,
    /// What other programs have taken.
    foreign: u64,
}

/// Names a directory for good, wherever it is moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SlotId(pub(super) usize);

/// Copies are cheap. Indexing by a path gives the directory that is there now.
#[derive(Clone)]
pub struct World {
    /// A hash of the disk, the kind and the file of every request so far, over all boots.
    pub(super) trace: u64,
    pub(super) slots: Vec<Slot>,
    /// The first is the root filesystem.
    pub(super) filesystems: Vec<Filesystem>,
    /// The chance that a request finds the process out of descriptors.
    pub shortage: f32,
    /// A fault of the machine, to test the tests: flushing a name that passes this does nothing.
    pub skips_flush: fn(&str) -> bool,
}

impl Default for World {
    fn default() -> Self {
        let root = Filesystem { mount_point: "/".into(), size: 1 << 30, foreign: 0 };
        Self { trace: 0, slots: Vec::new(), filesystems: vec![root], shortage: 0.0, skips_flush: |_| false }
    }
}

impl World {
    pub fn at(&self, path: &Path) -> Option<SlotId> {
        self.slots.iter().position(|slot| slot.path.as_deref() == Some(path)).map(SlotId)
    }

    fn put(&mut self, path: &Path, filesystem: usize) {
        self.pull(path);
        let (tree, path) = (Arc::default(), Some(path.to_owned()));
        self.slots.push(Slot { tree, path, filesystem, ailment: None, counts: Counts::default() });
    }

    /// Mounts an empty disk, in place of whatever is at `path`.
    pub fn mount_new(&mut self, path: &Path, size: u64) {
        self.filesystems.push(Filesystem { mount_point: path.to_owned(), size, foreign: 0 });
        self.put(path, self.filesystems.len() - 1);
    }

    /// Makes an empty directory on the filesystem that its parent is on. In place of a disk, that
    /// is the bare mount point.
    pub fn make_dir(&mut self, path: &Path) {
        let parent = path.parent().and_then(|parent| self.at(parent));
        self.put(path, parent.map_or(0, |parent| self.slots[parent.0].filesystem));
    }

    /// Moves the directory away. Open handles go on working, as they do after `mv`.
    pub fn pull(&mut self, path: &Path) -> Option<SlotId> {
        self.at(path).inspect(|id| self.slots[id.0].path = None)
    }

    /// Mounts a pulled disk at `path`, in place of whatever is there.
    pub fn put_back(&mut self, id: SlotId, path: &Path) {
        self.pull(path);
        let slot = &mut self.slots[id.0];
        (slot.path, slot.ailment) = (Some(path.to_owned()), None);
        self.filesystems[slot.filesystem].mount_point = path.to_owned();
    }

    /// Pulls the cable: the disk loses power, its handles fail, and its mount point is left bare.
    pub fn unplug(&mut self, path: &Path) -> SlotId {
        self[path].ailment = Some(Ailment::Dead);
        self[path].tree_mut().cut_power(fastrand::f32());
        let id = self.pull(path).unwrap();
        self.make_dir(path);
        id
    }

    /// `rm -rf path/*`.
    pub fn empty(&mut self, path: &Path) {
        self[path].tree = Arc::default();
    }

    fn unclaimed(&self, filesystem: usize) -> u64 {
        let used = self.slots.iter().filter(|slot| slot.filesystem == filesystem).map(|slot| slot.tree.used());
        self.filesystems[filesystem].size.saturating_sub(used.sum())
    }

    pub(super) fn space(&self, id: SlotId) -> Space {
        let index = self.slots[id.0].filesystem;
        let Filesystem { size, foreign, .. } = self.filesystems[index];
        Space { total: size, free: self.unclaimed(index).saturating_sub(foreign) }
    }

    /// Another program takes or gives up space until `free` bytes are left, or it holds none.
    pub fn fill(&mut self, path: &Path, free: u64) {
        let index = self[path].filesystem;
        self.filesystems[index].foreign = self.unclaimed(index).saturating_sub(free);
    }

    /// Some disks lose all that was not flushed, some nothing, and most a random part.
    pub fn cut_power(&mut self) {
        for slot in &mut self.slots {
            let luck = [0.0, 0.5, 0.5, 0.9, 1.0][fastrand::usize(..5)];
            slot.tree_mut().cut_power(luck);
        }
    }

    /// What each directory in the machine has done since the last call.
    pub fn take_counts(&mut self) -> BTreeMap<PathBuf, Counts> {
        self.slots.iter_mut().filter_map(|slot| Some((slot.path.clone()?, std::mem::take(&mut slot.counts)))).collect()
    }
}

impl<P: AsRef<Path> + ?Sized> Index<&P> for World {
    type Output = Slot;

    fn index(&self, path: &P) -> &Slot {
        &self.slots[self.at(path.as_ref()).expect("nothing is at the path").0]
    }
}

impl<P: AsRef<Path> + ?Sized> IndexMut<&P> for World {
    fn index_mut(&mut self, path: &P) -> &mut Slot {
        let id = self.at(path.as_ref()).expect("nothing is at the path");
        &mut self.slots[id.0]
    }
}
