//! Which disks a pool takes for its own, and when it may write to them.

use std::path::{Path, PathBuf};

use super::seeded;
use crate::maintain::Task;
use crate::pool::{self, Mode, Options};
use crate::sim::machine::{Machine, World};
use crate::sim::rig::{DISK_SIZE, Rig, code, disk, open, options};
use crate::sim::{pick_some, with_seeds};
use crate::status::{DiskState, Health};

#[test]
fn disks_in_another_order_or_at_other_paths_mount_as_usual() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        for first in [0, 10] {
            let (old, new) = (rig.members(), pick_some((first..first + 6).map(disk), 6));
            rig.options.disks = pick_some(new.clone(), 6);
            rig.remount(|world| {
                let slots: Vec<_> = old.iter().filter_map(|path| world.pull(path)).collect();
                slots.into_iter().zip(&new).for_each(|(slot, path)| world.put_back(slot, path));
            });
            rig.assert_sound();
            assert_eq!((rig.members(), rig.volume.status().repair.bytes_rebuilt), (new, 0));
        }
    });
}

#[test]
fn what_does_not_belong_is_named_and_left_alone() {
    seeded(|| {
        let rig = Rig::filled(2, 1, 3);
        let (other, copy, foreign) = (disk(10), disk(20), disk(21));
        [10, 11, 20, 21].into_iter().for_each(|number| rig.machine.world().mount_new(&disk(number), DISK_SIZE));
        pool::create(&rig.machine.host(), &options(vec![other.clone(), disk(11)]), code(1, 1), None).unwrap();
        open(&rig.machine, &options(vec![other.clone(), disk(11)])).unwrap();
        let member = rig.machine.world()[&disk(1)].tree().clone();
        *rig.machine.world()[&copy].tree_mut() = member;
        rig.machine.world()[&foreign].tree_mut().set("holiday.jpg", b"precious");

        let refuses = |error: Option<crate::error::Error>, path: &Path, why: &str| {
            let message = error.expect(why).to_string();
            assert!(message.contains(path.to_str().unwrap()) && message.contains(why), "{message}");
        };
        let unmounted = Machine::boot(rig.machine.now().world);
        for (extra, why) in [(other, "another pool"), (copy, "cop"), (foreign, "holiday.jpg"), (disk(0), "twice")] {
            let with_extra = options([rig.members(), vec![extra.clone()]].concat());
            if ["cop", "twice"].contains(&why) {
                refuses(open(&unmounted, &with_extra).err(), &extra, why);
            } else {
                let machine = Machine::boot(unmounted.now().world);
                let warning = open(&machine, &with_extra).unwrap().status().warnings.pop();
                refuses(warning.map(crate::error::Error::refused), &extra, why);
                assert_eq!(machine.world()[&extra].counts.changes, unmounted.world()[&extra].counts.changes);
            }
            rig.take_total();
            if extra != disk(0) {
                refuses(rig.volume.run(Task::Add(vec![extra.clone()])).err(), &extra, why);
                assert_eq!(rig.machine.world()[&extra].counts.changes, 0);
            }
        }
        refuses(pool::create(&unmounted.host(), &rig.options, code(2, 1), None).err(), &disk(0), "pool");
        assert_eq!(unmounted.time(), 0);

        rig.take_total();
        refuses(open(&rig.machine, &rig.options).err(), &disk(0), "in use");
        assert_eq!(rig.take_total().changes, 0);
    });
}

#[test]
fn two_halves_of_a_pool_never_both_take_writes() {
    with_seeds(0..4, |seed| {
        let (k, r, disks) = [(1, 1, 2), (2, 2, 4), (2, 3, 5), (2, 1, 6)][seed as usize % 4];
        let mut rig = Rig::new(k, r, disks);
        rig.add_file("file", rig.segment_size());
        let mut worlds = vec![rig.machine.now().world];
        rig.machine.world().mount_new(&disk(disks), DISK_SIZE);
        let moments =
            rig.machine.moments_in(6, || rig.volume.pool().membership.add(&[disk(disks)], pool::Role::Active).unwrap());
        worlds.extend(moments.into_iter().map(|moment| moment.world));
        let all = options((0..=disks).map(disk).collect());
        let writes = |world: &World, side: u32| {
            let mut world = world.clone();
            (0..=disks).filter(|number| side >> number & 1 == 0).for_each(|number| _ = world.pull(&disk(number)));
            open(&Machine::boot(world), &all).is_ok_and(|volume| volume.fs().write(rig.ino("file"), 0, b"x").is_ok())
        };
        for world in &worlds {
            assert!(writes(world, !0));
            (0..1 << disks).for_each(|side| assert!(!(writes(world, side) && writes(world, !side)), "split {side:b}"));
        }
    });
}

#[test]
fn without_a_majority_a_pool_is_read_only_until_forced_and_the_other_half_then_follows() {
    seeded(|| {
        let mut rig = Rig::new(2, 2, 4);
        rig.add_file("file", 3 * rig.segment_size());
        let (lost, mut slots) = (rig.mirrors(true).split_off(1), Vec::new());
        rig.remount(|world| slots.extend(lost.iter().filter_map(|path| world.pull(path))));
        assert_eq!((rig.volume.status().writable, rig.machine.time()), (false, 0));
        rig.options = Options { mode: Mode::Force, ..rig.options.clone() };
        rig.remount(|_| {});
        rig.add_file("forced", rig.segment_size());
        rig.options.mode = Mode::ReadWrite;
        rig.remount(|world| slots.iter().zip(&lost).for_each(|(&slot, path)| world.put_back(slot, path)));
        rig.assert_sound();
    });
}

#[test]
fn a_bare_mount_point_is_never_written_to() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let bare: PathBuf = rig.mirrors(true).remove(0);
        rig.machine.world().unplug(&bare);
        for _ in 0..2 {
            rig.work(30);
            rig.volume.run(Task::Repair).unwrap();
            let status = rig.disk_status(&bare);
            assert!(status.note.unwrap().contains("bare mount point"));
            assert_eq!(rig.volume.status().health, Health::Degraded);
            rig.remount(|_| {});
            assert_eq!(rig.disk_status(&bare).state, DiskState::Missing);
        }
        assert_eq!(rig.machine.world()[&bare].counts.changes, 0);
        rig.machine.world().mount_new(&bare, DISK_SIZE);
        rig.assert_sound();
    });
}

#[test]
fn a_vanished_directory_is_never_made_again() {
    seeded(|| {
        let mut rig = Rig::filled(2, 1, 3);
        rig.remount(|world| _ = world.pull(&disk(1)));
        rig.volume.run(Task::Repair).unwrap();
        assert_eq!(rig.machine.world().at(&disk(1)), None);
        assert!(rig.volume.status().advice.unwrap().contains("/d1"));
    });
}
