//! A mounted pool on a simulated machine, with the model that it has to match.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::machine::{Machine, Moment, World};
use super::model::{History, Model, Node};
use super::ops::Op;
use super::{audit, one_in, pick, pick_some};
use crate::clock;
use crate::code::Params;
use crate::error::Result;
use crate::fs::{Fs, Ino, Kind, ROOT};
use crate::maintain::Volume;
use crate::memory::Budget;
use crate::meta::ObstacleKind;
use crate::pool::{self, Mode, Options, Pool, Role};
use crate::status::{DiskStatus, Health};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const DISK_SIZE: u64 = 64 << 20;
pub const DAY: Duration = Duration::from_secs(24 * 3600);

pub fn code(k: usize, r: usize) -> Params {
    Params::choose(k, r, None, None, None).unwrap()
}

pub fn disk(number: usize) -> PathBuf {
    format!("/d{number}").into()
}

/// Nothing waits for the clock, and nothing depends on the real machine's memory.
pub fn options(disks: Vec<PathBuf>) -> Options {
    Options { grace: Duration::ZERO, settle: Duration::ZERO, memory: Budget::new(1 << 30), ..Options::new(disks) }
}

/// A machine with empty disks of these sizes, from `/d0` on.
pub fn machine_with(sizes: &[u64]) -> (Machine, Options) {
    let mut world = World::default();
    sizes.iter().enumerate().for_each(|(number, &size)| world.mount_new(&disk(number), size));
    (Machine::boot(world), options((0..sizes.len()).map(disk).collect()))
}

pub fn open(machine: &Machine, options: &Options) -> Result<Arc<Volume>> {
    Volume::open(Pool::open(&machine.host(), options)?)
}

pub struct Rig {
    pub machine: Machine,
    pub options: Options,
    pub volume: Arc<Volume>,
    pub model: Model,
    pub history: History,
    /// Whether the mount took `--force`, which gives up the disks that are missing.
    pub forced: bool,
}

impl Rig {
    /// A new pool of `disks` disks, with shards of 16 KiB.
    pub fn new(k: usize, r: usize, disks: usize) -> Self {
        let (machine, options) = machine_with(&vec![DISK_SIZE; disks]);
        Self::create(machine, options, code(k, r), 16 * KIB)
    }

    /// Like [`new`](Self::new), with files in it and at rest.
    pub fn filled(k: usize, r: usize, disks: usize) -> Self {
        let mut rig = Self::new(k, r, disks);
        rig.add_file("old", 4 * rig.segment_size());
        rig.work(40);
        rig.model
            .nodes
            .clone()
            .iter()
            .filter(|(_, node)| node.nlink == 0)
            .for_each(|(&ino, _)| rig.apply(Op::Close(ino)));
        rig.add_file("big", 6 * rig.segment_size());
        rig.assert_sound();
        rig
    }

    pub fn create(machine: Machine, options: Options, code: Params, shard_size: usize) -> Self {
        pool::create(&machine.host(), &options, code, Some(shard_size as u32)).unwrap();
        Self::mount(machine, options, vec![Model::default()])
    }

    /// The pool has to open, in one of the `possible` states. Since an fsync would have nothing to
    /// do then, that state has to be durable too.
    pub fn mount(machine: Machine, options: Options, possible: Vec<Model>) -> Self {
        let mut volume = open(&machine, &options).expect("the pool does not open");
        // A record that a power cut has torn on the only mirror left cannot be told from a damaged one.
        let obstacle = volume.fs().store().opening.obstacle.clone();
        let forced = options.mode == Mode::ReadWrite
            && obstacle.is_some_and(|obstacle| {
                obstacle.kind == ObstacleKind::ShortJournal && obstacle.reason.contains("the end of")
            });
        if forced {
            drop(volume);
            volume = open(&machine, &Options { mode: Mode::Force, ..options.clone() }).expect("forcing does not help");
        }
        let model = Model::read(volume.fs()).expect("the pool cannot be read");
        assert!(
            possible.contains(&model),
            "in none of {} states:\n{}",
            possible.len(),
            possible[0].differences(&model)
        );
        audit::check_records(volume.fs(), &model);
        let mut history = History::new(possible);
        history.changed(machine.time(), &model);
        history.synced(machine.time());
        Self { machine, options, volume, model, history, forced }
    }

    /// Mounts a copy of the machine as it is now, after `event`.
    pub fn fork(&self, event: impl FnOnce(&mut World)) -> Self {
        let Moment { time, mut world } = self.machine.now();
        event(&mut world);
        Self::mount(Machine::boot(world), self.options.clone(), self.history.possible(time))
    }

    /// Unmounts cleanly, and mounts again after `event`.
    pub fn remount(&mut self, event: impl FnOnce(&mut World)) {
        self.volume.close().unwrap();
        self.history.synced(self.machine.time());
        *self = self.fork(event);
    }

    pub fn fs(&self) -> &Fs {
        self.volume.fs()
    }

    pub fn segment_size(&self) -> usize {
        self.fs().store().segments().capacity()
    }

    pub fn parity(&self) -> usize {
        self.volume.pool().label().code.r()
    }

    pub fn members(&self) -> Vec<PathBuf> {
        let roster = self.volume.pool().roster();
        roster.into_iter().filter(|status| status.role == Role::Active).map(|status| status.path).collect()
    }

    /// The members that hold the metadata, or else the others.
    pub fn mirrors(&self, mirror: bool) -> Vec<PathBuf> {
        self.members().into_iter().filter(|path| self.disk_status(path).mirror == mirror).collect()
    }

    pub fn disk_status(&self, path: &Path) -> DiskStatus {
        let mut disks = self.volume.status().disks.into_iter();
        disks.find(|disk| Path::new(&disk.path) == path).unwrap_or_else(|| panic!("{path:?} is not in the status"))
    }

    /// An error is one of the pool's, which left the files as they were. The errors that the
    /// operation itself should give are checked here.
    pub fn attempt(&mut self, op: &Op) -> Result<()> {
        let (began, result) = (self.machine.time(), op.perform(self.fs()));
        if let Some(error) =
            result.as_ref().err().filter(|error| error.cause().is_some() || error.errno() == libc::ENOSPC)
        {
            return Err(error.clone());
        }
        let predicted = op.predict(&self.model, result.clone().ok().flatten().unwrap_or(Ino(0)));
        assert_eq!(result.err(), predicted.as_ref().err().cloned(), "{op:?}");
        if let Ok(model) = predicted {
            self.history.changed(began, &model);
            self.model = model;
        }
        Ok(())
    }

    pub fn apply(&mut self, op: Op) {
        self.attempt(&op).unwrap_or_else(|error| panic!("{op:?}: {error}"));
    }

    pub fn sync(&mut self) -> Result<()> {
        self.fs().sync().map(|()| self.history.synced(self.machine.time()))
    }

    pub fn ino(&self, name: &str) -> Ino {
        self.model.nodes[&ROOT].entries[name.as_bytes()]
    }

    /// Makes a file at the top, and syncs.
    pub fn add_file(&mut self, name: &str, len: usize) -> Ino {
        self.apply(Op::Create((ROOT, name.into()), Kind::File));
        for start in (0..len).step_by(MIB) {
            self.apply(Op::Write(self.ino(name), start..len.min(start + MIB), fastrand::u64(..)));
        }
        self.sync().unwrap();
        self.ino(name)
    }

    /// Random operations, with reads, fsyncs and background work among them. Only that work may fail.
    pub fn work(&mut self, ops: usize) {
        for _ in 0..ops {
            self.apply(Op::random(&self.model, 2 * self.segment_size()));
            match fastrand::u32(..40) {
                0..10 => self.sync().expect("fsync failed"),
                10..14 => _ = self.volume.step(),
                14 => _ = self.volume.rest(),
                15..20 => self.verify_node(*pick(self.model.nodes.keys()).unwrap()),
                _ => {}
            }
        }
    }

    fn verify_node(&self, ino: Ino) {
        let node = &*self.model.nodes[&ino];
        assert_eq!(&Node::read(self.fs(), ino).expect("a file cannot be read"), node, "inode {ino}");
        if node.kind == Kind::File {
            let from = fastrand::usize(..=node.data.len());
            let (rest, len) = (&node.data[from..], fastrand::usize(..20_000));
            assert!(self.fs().read(ino, from as u64, len).unwrap() == rest[..len.min(rest.len())], "{ino} at {from}");
            let next = |hole| rest.iter().position(|&byte| (byte == 0) == hole).map(|skip| (from + skip) as u64);
            let end = (!rest.is_empty()).then_some(node.data.len() as u64);
            assert_eq!(self.fs().seek_data(ino, from as u64), Ok(next(false)));
            assert_eq!(self.fs().seek_hole(ino, from as u64), Ok(next(true).or(end)));
        }
    }

    /// Reads everything, past the cache.
    pub fn verify(&self) {
        self.fs().store().segments().reader.release_memory();
        self.model.nodes.keys().for_each(|&ino| self.verify_node(ino));
    }

    /// Does background work until there is none left.
    pub fn settle(&self) {
        // Some of it is done at most once a second.
        clock::simulated::advance(Duration::from_secs(1));
        let done = (0..5_000).any(|_| !self.volume.step().expect("background work failed"));
        assert!(done, "background work does not end: {:#?}", self.volume.status());
    }

    /// Once it has settled, the pool has to be healthy, to leak nothing, and to survive losing r disks.
    pub fn assert_sound(&mut self) {
        for _ in 0..2 {
            self.settle();
            // Work that failed is tried again by then, and files that no record explains are given up.
            clock::simulated::advance(8 * DAY);
            self.settle();
            self.volume.rest().unwrap();
        }
        self.history.synced(self.machine.time());
        let status = self.volume.status();
        assert_eq!((status.health, status.can_lose), (Health::Healthy, self.parity()), "{status:#?}");
        audit::check_records(self.fs(), &self.model);
        audit::check_at_rest(self.fs(), &self.model, &self.machine.now().world);
        self.assert_survives_losing_r();
    }

    /// Losing all mirrors but one is the hardest case for the metadata.
    pub fn assert_survives_losing_r(&self) {
        let lost = pick_some(if one_in(3) { self.mirrors(true) } else { self.members() }, self.parity());
        self.fork(|world| {
            world.cut_power();
            lost.iter().for_each(|path| _ = world.pull(path));
        });
    }
}
