//! Crashes at any point of whatever a pool does, one after another, with up to r disks lost.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use crate::code::{Family, Params};
use crate::fs::Kind;
use crate::maintain::Task;
use crate::pool::{self, Options};
use crate::sim::machine::{Ailment, Machine, Moment, SlotId, World};
use crate::sim::model::Model;
use crate::sim::ops::Op;
use crate::sim::rig::{DISK_SIZE, KIB, Rig, code, disk, machine_with};
use crate::sim::{damage, one_in, pick, pick_some, setting, with_seeds};

/// A run crashes in this many activities, at this many points of each, and lives on from one of them.
const LIVES: usize = 8;
const POINTS: usize = 3;

type NameTest = fn(&str) -> bool;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Creation,
    Recovery,
    Work,
    FailingDisks,
    Repair,
    Cleaning,
    Scrub,
    Reshaping,
}

const AFTER_CREATION: [Activity; 7] = [
    Activity::Recovery,
    Activity::Work,
    Activity::FailingDisks,
    Activity::Repair,
    Activity::Cleaning,
    Activity::Scrub,
    Activity::Reshaping,
];

/// What the pool has been through since it was last sound, which limits what else it has to survive.
#[derive(Clone)]
struct Wounds {
    parity: usize,
    hurt: BTreeSet<PathBuf>,
    pulled: BTreeMap<PathBuf, SlotId>,
    /// Whether there is damage that only a scrub is sure to find.
    hidden: bool,
    /// Whether the pool was forced to go on without the disks that are out.
    given_up: bool,
}

impl Wounds {
    fn none(parity: usize) -> Self {
        Self { parity, hurt: BTreeSet::new(), pulled: BTreeMap::new(), hidden: false, given_up: false }
    }

    /// More disks that may be hurt; often as many as can be.
    fn victims(&mut self, disks: &[PathBuf]) -> Vec<PathBuf> {
        let left = self.parity.saturating_sub(self.hurt.len());
        let count = if one_in(2) { left } else { fastrand::usize(..=left) };
        let victims = pick_some(disks.iter().filter(|path| !self.hurt.contains(*path)).cloned(), count);
        self.hurt.extend(victims.clone());
        victims
    }

    fn lose(&mut self, world: &mut World, path: &Path) {
        match fastrand::u32(..4) {
            0 => world.empty(path),
            1 => _ = self.pulled.insert(path.into(), world.unplug(path)),
            _ => self.pulled.extend(world.pull(path).map(|slot| (path.into(), slot))),
        }
    }

    /// Each lost disk comes back stale, or a new one takes its place.
    fn bring_back(&mut self, world: &mut World) {
        for (path, slot) in std::mem::take(&mut self.pulled) {
            if self.given_up || one_in(3) { world.mount_new(&path, DISK_SIZE) } else { world.put_back(slot, &path) }
        }
        self.hurt.iter().for_each(|path| world[path].ailment = None);
    }

    fn heal(&mut self, rig: &mut Rig) {
        rig.volume.pool().probe();
        self.bring_back(&mut rig.machine.world());
        if self.hidden {
            rig.volume.run(Task::Scrub).expect("the scrub failed");
        }
        rig.assert_sound();
        *self = Self::none(rig.parity());
    }
}

/// A machine that has just gone down.
#[derive(Clone)]
struct Wreck {
    world: World,
    options: Options,
    possible: Vec<Model>,
    wounds: Wounds,
}

impl Wreck {
    fn new(moment: Moment, rig: &Rig, wounds: &Wounds) -> Self {
        let (mut world, mut wounds) = (moment.world, wounds.clone());
        // Otherwise only the process dies, and what it did not flush can still be lost later.
        if !one_in(5) {
            world.cut_power();
        }
        if !one_in(3) {
            wounds.victims(&rig.options.disks).iter().for_each(|path| wounds.lose(&mut world, path));
        }
        log::info!("crash at {} with {:?} hurt, of which {:?} are out", moment.time, wounds.hurt, wounds.pulled);
        Self { world, options: rig.options.clone(), possible: rig.history.possible(moment.time), wounds }
    }

    fn check(mut self) {
        log::info!("checking a crash");
        let mut rig = Rig::mount(Machine::boot(self.world), self.options, self.possible);
        self.wounds.given_up |= rig.forced;
        rig.work(2);
        self.wounds.heal(&mut rig);
    }
}

/// Makes a file of more extents than one transaction frees, and then frees them.
fn churn(rig: &mut Rig) {
    if let Some(file) = pick(rig.model.of_kind(Kind::File)).filter(|_| one_in(3)) {
        rig.apply(Op::Truncate(file, 0));
        (0..600).for_each(|index| rig.apply(Op::Write(file, 3 * index..3 * index + 2, index as u64)));
        rig.sync().unwrap();
        rig.apply(Op::Truncate(file, fastrand::usize(..100)));
    }
    for _ in 0..10 {
        rig.work(2);
        rig.sync().unwrap();
        rig.fs().store().committer.checkpoint().unwrap();
    }
}

/// A change that a sound pool must accept. New disks are mounted for it.
fn random_change(rig: &mut Rig) -> Task {
    let (members, old) = (rig.members(), rig.volume.pool().label().code);
    let new = disk(fastrand::usize(100..1 << 30));
    let task = match fastrand::u32(..6) {
        0 | 1 if members.len() > old.n() => return Task::Remove(pick(members).unwrap()),
        2 | 3 => {
            let r = fastrand::usize(1..=((members.len() - 1) / 2).min(4));
            return Task::Recode(code(fastrand::usize(r + 1..=members.len() - r), r));
        }
        4 => Task::Replace { old: pick(members).unwrap(), new: new.clone() },
        5 => Task::AddSpares(vec![new.clone()]),
        _ => Task::Add(vec![new.clone()]),
    };
    rig.machine.world().mount_new(&new, DISK_SIZE);
    rig.options.disks.push(new);
    task
}

/// Mounts the wreck, and crashes it again in the middle of `activity`.
fn live(wreck: Wreck, activity: Activity) -> Vec<Wreck> {
    log::info!("living on, until a crash in {activity:?}");
    let (Wreck { world, options, possible, mut wounds }, mut rig) = (wreck, None);
    let (machine, earlier) = (Machine::boot(world.clone()), world);
    let in_recovery = machine.moments_in(POINTS, || {
        let rig = rig.insert(Rig::mount(machine.clone(), options, possible));
        (0..fastrand::u32(..6)).for_each(|_| _ = rig.volume.step());
    });
    let rig = &mut rig.unwrap();
    wounds.given_up |= rig.forced;
    let moments = match activity {
        Activity::Creation | Activity::Recovery => in_recovery,
        Activity::Work => machine.moments_in(POINTS, || rig.work(30)),
        Activity::FailingDisks => {
            if one_in(2) {
                wounds.heal(rig);
            }
            let victims = wounds.victims(&rig.members());
            let ailments = [Ailment::Dead, Ailment::WritesFail, Ailment::ReadsFail, Ailment::ReadOnly];
            machine.after(fastrand::u64(..100), move |world| {
                victims.iter().for_each(|path| world[path].ailment = pick(ailments));
            });
            let moments = machine.moments_in(POINTS, || rig.work(20));
            machine.cancel_mishaps();
            moments
        }
        Activity::Repair => {
            wounds.victims(&rig.members()).iter().for_each(|path| wounds.lose(&mut machine.world(), path));
            rig.work(20);
            rig.volume.pool().probe();
            wounds.bring_back(&mut machine.world());
            machine.moments_in(POINTS, || rig.settle())
        }
        Activity::Cleaning => {
            wounds.heal(rig);
            churn(rig);
            machine.moments_in(POINTS, || {
                rig.settle();
                rig.volume.close().unwrap();
            })
        }
        Activity::Scrub => {
            wounds.heal(rig);
            rig.work(10);
            for path in wounds.victims(&rig.members()).iter().filter(|path| earlier.at(path).is_some()) {
                damage::ravage(machine.world()[path].tree_mut(), earlier[path].tree());
            }
            wounds.hidden = true;
            machine.moments_in(POINTS, || rig.volume.run(Task::Scrub).map(drop).expect("the scrub failed"))
        }
        Activity::Reshaping => {
            wounds.heal(rig);
            rig.work(10);
            let task = random_change(rig);
            log::info!("{task:?}");
            let moments = machine.moments_in(POINTS, || rig.volume.run(task).map(drop).expect("the change failed"));
            wounds.parity = wounds.parity.min(rig.parity());
            moments
        }
    };
    let moments = if moments.is_empty() { vec![machine.now()] } else { moments };
    moments.into_iter().map(|moment| Wreck::new(moment, rig, &wounds)).collect()
}

/// Crashes while the pool is made and first mounted. Mounting again has to finish the job.
fn be_born(seed: u64, skips_flush: NameTest) -> Vec<Wreck> {
    let named = |family| Params::choose(5, 4, Some(family), None, None).unwrap();
    let (code, disks, shard_size) = match seed % 12 {
        0 | 6 => (code(2, 1), 3, 16 * KIB),
        1 | 7 => (code(2, 1), 5, 4 * KIB),
        2 | 8 => (code(3, 2), 5, 8 * KIB),
        3 | 9 => (code(4, 2), 7, 16 * KIB),
        4 => (code(8, 4), 12, 8 * KIB),
        5 => (named(Family::C1), 9, 8 * KIB),
        10 => (code(3, 2), 5, 32 * KIB),
        _ => (code(3, 1), 4, 12 * KIB),
    };
    let (mut machine, options) = machine_with(&vec![DISK_SIZE; disks]);
    machine.world().skips_flush = skips_flush;
    let first_mount = |machine: &Machine| {
        if pool::is_blank(&machine.host(), &options).unwrap() {
            pool::create(&machine.host(), &options, code, Some(shard_size as u32)).expect("creation failed");
        }
        Rig::mount(machine.clone(), options.clone(), vec![Model::default()])
    };
    let crash = |_| {
        let mut world = machine.moments_in(1, || _ = first_mount(&machine)).remove(0).world;
        world.cut_power();
        machine = Machine::boot(world.clone());
        let rig = first_mount(&Machine::boot(world));
        Wreck::new(rig.machine.now(), &rig, &Wounds::none(code.r()))
    };
    (0..POINTS).map(crash).collect()
}

/// Returns how many crashes it checked in each activity, and a hash of all the I/O.
fn run(seed: u64, skips_flush: NameTest) -> (BTreeMap<Activity, usize>, u64) {
    let (mut activity, mut wrecks) = (Activity::Creation, be_born(seed, skips_flush));
    let mut counts = BTreeMap::new();
    for life in 1.. {
        *counts.entry(activity).or_default() += wrecks.len();
        wrecks.iter().cloned().for_each(Wreck::check);
        if life == LIVES {
            break;
        }
        activity = if life == 1 { Activity::Work } else { pick(AFTER_CREATION).unwrap() };
        wrecks = live(pick(wrecks).unwrap(), activity);
    }
    let Wreck { world, options, possible, .. } = wrecks.remove(0);
    (counts, Rig::mount(Machine::boot(world), options, possible).machine.trace() ^ fastrand::u64(..))
}

/// Checks at least `points` crashes, on two threads.
fn crash_at(points: usize, first_seed: u64) {
    let half = |first: u64| {
        let (mut total, runs) = (BTreeMap::new(), (points / 2).div_ceil(LIVES * POINTS - 1) as u64);
        with_seeds(first..first + runs, |seed| {
            run(seed, |_| false)
                .0
                .into_iter()
                .for_each(|(activity, count)| *total.entry(activity).or_insert(0) += count);
        });
        total
    };
    let (mut total, other) = std::thread::scope(|scope| {
        let other = scope.spawn(|| half(first_seed + (1 << 32)));
        (half(first_seed), other.join().unwrap())
    });
    other.into_iter().for_each(|(activity, count)| *total.entry(activity).or_insert(0) += count);
    let sum: usize = total.values().sum();
    println!("{sum} crash points: {total:?}");
    let even = total.len() == 1 + AFTER_CREATION.len() && total.values().all(|&count| count >= points / 20);
    assert!((sum >= points && even) || setting("PBFS_SEED").is_some());
}

#[test]
fn any_crash_leaves_a_state_no_older_than_the_last_fsync_and_leaks_nothing() {
    crash_at(setting("PBFS_CRASH_POINTS").unwrap_or(2_000) as usize, setting("PBFS_FIRST_SEED").unwrap_or(0));
}

#[test]
fn a_seed_repeats_its_run() {
    let mut runs = [Vec::new(), Vec::new()];
    runs.iter_mut().for_each(|runs| with_seeds(0..4, |seed| runs.push(run(seed, |_| false))));
    assert_eq!(runs[0], runs[1]);
}

#[test]
fn a_flush_that_is_left_out_is_caught() {
    let omissions: [(&str, NameTest); 5] = [
        ("the journal", |name| name.ends_with("/journal")),
        ("the pages", |name| name.ends_with("/pages")),
        ("the roots", |name| name.contains("/root.")),
        ("shards", |name| damage::is_shard(name) && !name.ends_with('/')),
        ("the directories of shards", |name| damage::is_shard(name) && name.ends_with('/')),
    ];
    for (what, skips_flush) in omissions {
        let caught = catch_unwind(|| with_seeds(0..4, |seed| _ = run(seed, skips_flush))).is_err();
        assert!(caught, "nothing noticed that {what} were never flushed");
    }
}

/// The processes are killed, so that whatever they wrote is there, and the moments follow each other closely.
#[test]
fn a_crash_in_a_checkpoint_and_another_in_the_next_mount_leave_every_mirror_whole() {
    with_seeds(0..1, |_| {
        let mut rig = Rig::new(2, 1, 3);
        rig.add_file("file", 100);
        rig.sync().unwrap();
        let (mirrors, possible) = (rig.mirrors(true), vec![rig.model.clone()]);
        for first in rig.machine.moments_in(usize::MAX, || rig.fs().store().committer.checkpoint().unwrap()) {
            let machine = Machine::boot(first.world);
            let mount = || _ = Rig::mount(machine.clone(), rig.options.clone(), possible.clone());
            // The mirrors are brought into line first.
            for second in machine.moments_in(usize::MAX, mount).iter().take(24) {
                for lost in &mirrors {
                    let mut world = second.world.clone();
                    world.pull(lost);
                    Rig::mount(Machine::boot(world), rig.options.clone(), possible.clone());
                }
            }
        }
    });
}
