//! Growing, shrinking and recoding a pool while it is mounted.

use std::path::PathBuf;

use super::seeded;
use crate::code::{Family, Params};
use crate::maintain::{Achieved, Task};
use crate::pool::Mode;
use crate::sim::machine::{Machine, Moment};
use crate::sim::pick_some;
use crate::sim::rig::{DISK_SIZE, KIB, MIB, Rig, code, disk, machine_with};
use crate::status::DiskState;

fn new_disks(rig: &mut Rig, numbers: std::ops::Range<usize>, size: u64) -> Vec<PathBuf> {
    let paths: Vec<_> = numbers.map(disk).collect();
    paths.iter().for_each(|path| rig.machine.world().mount_new(path, size));
    paths
}

/// Runs the task twice. It is also cut short at several points, where the pool has to survive the
/// loss of `parity` disks, and where asking again has to finish it.
fn change(rig: &mut Rig, task: Task, parity: usize, outcome: impl Fn(&Rig)) {
    let moments = rig.machine.moments_in(6, || rig.volume.run(task.clone()).map(drop).unwrap());
    let members = rig.members();
    for mut moment in moments {
        moment.world.cut_power();
        let mount = |world| Rig::mount(Machine::boot(world), rig.options.clone(), rig.history.possible(moment.time));
        let mut resumed = mount(moment.world.clone());
        resumed.volume.run(task.clone()).unwrap();
        resumed.assert_sound();
        outcome(&resumed);
        pick_some(&members, parity).into_iter().for_each(|path| _ = moment.world.pull(path));
        mount(moment.world);
    }
    for _ in 0..2 {
        outcome(rig);
        rig.volume.run(task.clone()).unwrap();
        rig.assert_sound();
    }
}

#[test]
fn added_disks_of_any_size_get_their_share() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 4);
        rig.add_file("file", 60 * rig.segment_size());
        let new = [new_disks(&mut rig, 4..5, DISK_SIZE), new_disks(&mut rig, 5..6, DISK_SIZE / 2)].concat();
        change(&mut rig, Task::Add(new), 1, |rig| {
            // Of 180 shards, by room: 33 for a whole disk and 15 for the small one.
            let shards: Vec<_> = (0..6).map(|number| rig.stored(&disk(number)) / (20 * KIB as u64)).collect();
            assert!(
                shards[..5].iter().all(|&count| count.abs_diff(33) <= 3) && shards[5].abs_diff(15) <= 3,
                "{shards:?}"
            );
        });
    });
}

#[test]
fn a_removed_disk_is_drained_and_left_empty() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 7);
        let old = rig.mirrors(true).remove(0);
        change(&mut rig, Task::Remove(old.clone()), 2, |rig| {
            assert_eq!(rig.volume.pool().membership.find(&old), None);
            assert_eq!((rig.members().len(), rig.machine.world()[&old].tree().paths()), (6, Vec::new()));
        });
    });
}

#[test]
fn a_removal_is_refused_up_front_when_the_rest_cannot_hold_the_data() {
    seeded(|| {
        let (machine, options) = machine_with(&[6 * MIB as u64; 4]);
        let mut full = Rig::create(machine, options, code(2, 1), 16 * KIB);
        full.add_file("file", full.fs().usage().unwrap().available as usize * 8 / 10);
        full.assert_sound();
        for (rig, why) in [(full, "would fit"), (Rig::filled(2, 1, 3), "needs 3 working disks")] {
            rig.take_total();
            let error = rig.volume.run(Task::Remove(disk(0))).unwrap_err();
            assert!(error.to_string().contains(why), "{error}");
            assert_eq!((rig.take_total().changes, rig.members()), (0, rig.options.disks.clone()));
        }
    });
}

#[test]
fn a_replaced_disk_is_copied_while_it_works_and_rebuilt_if_not() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let (stored, new) = (rig.stored(&disk(0)), new_disks(&mut rig, 6..8, DISK_SIZE));
        change(&mut rig, Task::Replace { old: disk(0), new: new[0].clone() }, 2, |rig| {
            assert_eq!((rig.stored(&new[0]), rig.stored(&disk(0))), (stored, 0));
            assert_eq!(rig.volume.status().repair.bytes_rebuilt, 0);
        });
        rig.machine.world().pull(&disk(1));
        change(&mut rig, Task::Replace { old: disk(1), new: new[1].clone() }, 1, |rig| {
            assert_eq!((rig.stored(&new[1]), rig.volume.status().disks.len()), (stored, 6));
        });
    });
}

#[test]
fn spares_are_added_removed_and_take_over() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let spares = new_disks(&mut rig, 6..8, DISK_SIZE);
        change(&mut rig, Task::AddSpares(spares.clone()), 2, |rig| {
            assert!(spares.iter().all(|path| rig.disk_status(path).state == DiskState::Spare && rig.stored(path) == 0));
        });
        change(&mut rig, Task::Remove(disk(7)), 2, |rig| assert_eq!(rig.volume.status().disks.len(), 7));
        rig.machine.world().unplug(&disk(0));
        rig.assert_sound();
        assert_eq!(rig.members(), Vec::from_iter((1..7).map(disk)));
    });
}

#[test]
fn recoding_raises_width_and_parity_and_then_narrows_after_a_loss() {
    seeded(|| {
        let (machine, options) = machine_with(&[DISK_SIZE; 6]);
        let c2 = Params::choose(4, 2, Some(Family::C2), None, None).unwrap();
        let mut rig = Rig::create(machine, options, c2, 16 * KIB);
        rig.add_file("file", 8 * rig.segment_size());
        rig.work(40);
        assert!(rig.volume.run(Task::Recode(code(8, 4))).unwrap_err().to_string().contains("needs 12 working disks"));
        let new = new_disks(&mut rig, 6..12, DISK_SIZE);
        rig.volume.run(Task::Add(new)).unwrap();
        let has = |code| move |rig: &Rig| assert!(rig.segments().iter().all(|segment| segment.geometry.code == code));
        change(&mut rig, Task::Recode(code(8, 4)), 2, has(code(8, 4)));

        rig.machine.world().pull(&disk(3));
        change(&mut rig, Task::Recode(code(7, 4)), 3, has(code(7, 4)));
    });
}

#[test]
fn a_change_that_a_crash_cut_short_carries_on_by_itself() {
    seeded(|| {
        for task in [Task::Recode(code(3, 2)), Task::Remove(disk(0))] {
            let rig = Rig::filled(2, 1, 5);
            let moment = rig.machine.moments_in(9, || rig.volume.run(task).map(drop).unwrap()).remove(5);
            let mut world = moment.world;
            world.cut_power();
            let mut resumed = Rig::mount(Machine::boot(world), rig.options.clone(), vec![rig.model.named()]);
            resumed.assert_sound();
            assert_eq!(resumed.volume.status().disks.len(), rig.volume.status().disks.len());
            assert!(resumed.segments().iter().all(|segment| segment.geometry.code == rig.volume.pool().label().code));
        }
    });
}

#[test]
fn any_k_disks_give_up_every_file_without_being_written_to() {
    seeded(|| {
        let mut rig = Rig::filled(2, 3, 5);
        rig.add_file("journaled", 100);
        rig.options.mode = Mode::Salvage;
        for (a, b) in (0..5).flat_map(|a| (0..a).map(move |b| (a, b))) {
            rig.options.disks = vec![disk(a), disk(b)];
            let lose_others = |world: &mut crate::sim::machine::World| {
                (0..5).filter(|number| ![a, b].contains(number)).for_each(|number| _ = world.pull(&disk(number)));
            };
            assert_eq!(rig.fork(lose_others).machine.time(), 0);
        }
    });
}

#[test]
fn a_change_can_be_cancelled_at_any_point_and_the_power_cut_meanwhile() {
    seeded(|| {
        for task in [Task::Recode(code(3, 2)), Task::Recode(code(4, 1)), Task::Remove(disk(0))] {
            let mut rig = Rig::filled(2, 2, 5);
            rig.sync().unwrap();
            let mount = |Moment { mut world, .. }| {
                world.cut_power();
                Rig::mount(Machine::boot(world), rig.options.clone(), vec![rig.model.clone()])
            };
            let mut cancelled = 0;
            for mut interrupted in
                rig.machine.moments_in(5, || _ = rig.volume.run(task.clone()).unwrap()).into_iter().map(mount)
            {
                let mut report = Achieved::AsAsked;
                let moments =
                    interrupted.machine.moments_in(3, || report = interrupted.volume.run(Task::Cancel).unwrap());
                moments.into_iter().map(mount).for_each(|mut crashed| crashed.assert_sound());
                interrupted.assert_sound();
                if matches!(report, Achieved::Described(text) if text.starts_with("cancelled")) {
                    cancelled += 1;
                    assert_eq!((interrupted.volume.pool().label().code, interrupted.members().len()), (code(2, 2), 5));
                }
            }
            assert!(cancelled > 0, "{task:?}");
        }
    });
}
