//! Disks that fail, vanish, come back or rot under a mounted pool.

use std::path::Path;

use super::seeded;
use crate::maintain::Task;
use crate::pool::{Checks, Delays, Label, Member, Mode, Options};
use crate::sim::damage::{HARMS, is_shard};
use crate::sim::machine::{Ailment, Machine, World};
use crate::sim::model::Model;
use crate::sim::ops::Op;
use crate::sim::rig::{KIB, Rig, code, disk, machine_with, open};
use crate::sim::{one_in, pick, pick_some, with_seeds};
use crate::status::{DiskState, Health};

#[test]
fn a_long_run_of_random_operations_matches_the_model() {
    with_seeds(0..3, |_| {
        let mut rig = Rig::new(4, 2, 6);
        for _ in 0..3 {
            rig.work(500);
            rig.verify();
            rig.assert_sound();
            rig.remount(|_| {});
        }
    });
}

#[test]
fn each_kind_of_failure_is_a_state_with_counts_and_costs_no_operation() {
    let cases = [
        (Ailment::Dead, DiskState::Failed),
        (Ailment::WritesFail, DiskState::Failed),
        (Ailment::ReadOnly, DiskState::ReadOnly),
        (Ailment::ReadsFail, DiskState::Online),
    ];
    seeded(|| {
        for (ailment, state) in cases {
            let mut rig = Rig::filled(4, 2, 6);
            let sick = [rig.mirrors(true).remove(0), rig.mirrors(false).remove(0)];
            sick.iter().for_each(|path| rig.machine.world()[path].ailment = Some(ailment));
            rig.verify();
            rig.add_file("new", 2 * rig.segment_size());
            rig.volume.pool().probe();
            for status in sick.iter().map(|path| rig.disk_status(path)) {
                let counted = (status.read_errors > 0, status.write_errors > 0);
                let expected = (matches!(ailment, Ailment::Dead | Ailment::ReadsFail), ailment != Ailment::ReadsFail);
                assert_eq!((status.state, counted), (state, expected), "{ailment:?}");
            }
            rig.work(40);
            sick.iter().for_each(|path| rig.machine.world()[path].ailment = None);
            rig.assert_sound();
        }
    });
}

#[test]
fn with_more_than_r_disks_gone_in_mid_write_nothing_is_taken_and_the_last_commit_is_whole() {
    with_seeds(0..24, |_| {
        let mut rig = Rig::filled(4, 2, 6);
        let file = rig.add_file("file", 0);
        let (gone, (sender, slots)) = (pick_some(rig.members(), fastrand::usize(3..=6)), std::sync::mpsc::channel());
        rig.machine.after(fastrand::u64(..250), move |world| {
            gone.into_iter().for_each(|path| sender.send((world.unplug(&path), path)).unwrap());
        });
        let failed = (0..50).any(|_| {
            let write = Op::Write(file, 0..fastrand::usize(1..2 * rig.segment_size()), fastrand::u64(..));
            let checkpoint = |rig: &Rig| if one_in(2) { rig.fs().store().committer.checkpoint() } else { Ok(()) };
            rig.attempt(&write).and_then(|()| checkpoint(&rig)).and_then(|()| rig.sync()).is_err()
        });
        assert!(failed);
        rig.volume.pool().probe();
        assert_eq!(rig.attempt(&Op::Write(file, 0..1, 0)).map_err(|error| error.errno()), Err(libc::EIO));
        assert_eq!((rig.volume.status().health, rig.volume.status().writable), (Health::Failed, false));
        (0..3).for_each(|_| _ = rig.volume.step());

        slots.try_iter().for_each(|(slot, path)| rig.machine.world().put_back(slot, &path));
        rig.fork(|world| world.cut_power()).assert_sound();
        // Without a crash, the writes that fsync refused are kept too.
        for moment in rig.machine.moments_in(4, || rig.settle()) {
            let mut world = moment.world;
            world.cut_power();
            Rig::mount(Machine::boot(world), rig.options.clone(), rig.history.possible(moment.time));
        }
        rig.assert_sound();
    });
}

#[test]
fn a_checkpoint_survives_disks_that_drop_out_one_by_one_and_a_crash_as_they_return() {
    seeded(|| {
        let mut rig = Rig::filled(2, 1, 3);
        rig.work(20);
        rig.sync().unwrap();
        for _ in 0..150 {
            let mut rig = rig.fork(|_| {});
            let (first, mut delay) = (rig.mirrors(true).remove(0), fastrand::u64(..30));
            rig.machine.after(delay, move |world| world[&first].ailment = Some(Ailment::Dead));
            delay += fastrand::u64(20..120);
            rig.machine
                .after(delay, |world| (0..3).for_each(|number| world[&disk(number)].ailment = Some(Ailment::Dead)));
            rig.apply(Op::Chmod(crate::fs::ROOT, 0o711));
            let _ = rig.fs().store().committer.checkpoint();
            rig.machine.cancel_mishaps();
            rig.volume.pool().probe();
            (0..3).for_each(|number| rig.machine.world()[&disk(number)].ailment = None);
            for mut moment in rig.machine.moments_in(4, || _ = rig.volume.step()) {
                moment.world.cut_power();
                Rig::mount(Machine::boot(moment.world), rig.options.clone(), rig.history.possible(moment.time));
            }
        }
    });
}

#[test]
fn a_failed_background_write_is_reported_by_every_fsync_until_it_has_been_made_good() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        rig.apply(Op::Write(rig.ino("big"), 0..rig.segment_size(), 1));
        rig.mirrors(false).iter().for_each(|path| rig.machine.world()[path].ailment = Some(Ailment::WritesFail));
        assert!(rig.fs().store().segments().sealer.seal_below(crate::segment::SegmentId::MAX).is_err());
        for _ in 0..2 {
            assert_eq!(rig.sync().map_err(|error| error.errno()), Err(libc::EIO));
        }
        rig.verify();
        rig.members().iter().for_each(|path| rig.machine.world()[path].ailment = None);
        rig.settle();
        rig.sync().unwrap();
        rig.assert_sound();
    });
}

#[test]
fn any_silent_damage_on_r_disks_is_read_round_and_scrubbed_away() {
    let kinds: [fn(&str) -> bool; 5] = [
        is_shard,
        |path| path.ends_with("pages"),
        |path| path.contains("root."),
        |path| path.ends_with("journal"),
        |path| path.ends_with("label"),
    ];
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let earlier = rig.machine.now().world;
        rig.remount(|_| {});
        rig.work(30);
        rig.assert_sound();
        ["in", "the", "journal"].into_iter().for_each(|name| _ = rig.add_file(name, 1000));
        for (harm, kind) in HARMS.into_iter().flat_map(|harm| kinds.map(|kind| (harm, kind))) {
            let victims = pick_some(rig.mirrors(true), 2);
            let spoil = |world: &mut crate::sim::machine::World| {
                for disk in &victims {
                    for path in world[disk].tree().paths().iter().filter(|path| kind(path)) {
                        harm.inflict(world[disk].tree_mut(), path, earlier[disk].tree());
                    }
                }
            };
            let mounted = rig.fork(|_| {});
            spoil(&mut mounted.machine.world());
            for mut rig in [rig.fork(spoil), mounted] {
                rig.verify();
                rig.volume.run(Task::Scrub).unwrap();
                rig.assert_sound();
                rig.volume.run(Task::Scrub).unwrap();
                assert_eq!(rig.volume.status().scrub.map(|scrub| scrub.damaged), Some(0), "{harm:?}");
                rig.fork(|world| {
                    rig.mirrors(true)
                        .iter()
                        .filter(|disk| !victims.contains(disk))
                        .take(2)
                        .for_each(|disk| _ = world.pull(disk))
                });
            }
        }
    });
}

#[test]
fn a_read_heals_what_it_finds_and_a_scrub_finds_bad_parity() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        rig.add_file("file", rig.segment_size());
        rig.assert_sound();
        let segment = rig.segments().remove(0);
        let contents = |node| {
            let (disk, path) = rig.shard(&segment, node);
            rig.machine.world()[&disk].tree().get(&path)
        };
        let sealed = [contents(1), contents(5)];
        rig.flip_bit(&segment, 1, 0);
        rig.verify();
        assert!(rig.disk_status(&rig.shard(&segment, 1).0).checksum_errors > 0);
        rig.settle();
        assert!(contents(1) == sealed[0]);

        rig.flip_bit(&segment, 5, 0);
        rig.volume.run(Task::Scrub).unwrap();
        let scrub = rig.volume.status().scrub.unwrap();
        assert_eq!((scrub.damaged, scrub.healed, scrub.bytes_checked), (1, 1, 6 * segment.geometry.file_len()));
        assert!(contents(5) == sealed[1]);
    });
}

#[test]
fn a_journal_that_cannot_be_read_is_not_taken_for_an_empty_one() {
    seeded(|| {
        let mut rig = Rig::filled(2, 1, 3);
        rig.add_file("acknowledged", 100);
        let mut world = rig.machine.now().world;
        for disk in rig.mirrors(true) {
            let journal = world[&disk].tree().paths().into_iter().find(|path| path.ends_with("journal")).unwrap();
            world[&disk].tree_mut().edit(&journal, |file| file.bad_pages.push(0)).unwrap();
        }
        let machine = Machine::boot(world);
        let status = open(&machine, &rig.options).unwrap().status();
        assert_eq!((status.writable, status.can_lose, machine.time()), (false, 0, 0));
        assert!(status.advice.as_ref().unwrap().contains("journal"), "{status:#?}");
    });
}

fn cut_journal(world: &mut World, disk: &Path, len: usize) {
    let journal = world[disk].tree().paths().into_iter().find(|path| path.ends_with("journal")).unwrap();
    world[disk].tree_mut().edit(&journal, |file| file.set_len(len)).unwrap();
}

#[test]
fn a_journal_that_is_cut_off_within_a_record_is_not_taken_for_a_whole_one() {
    seeded(|| {
        let (machine, options) = machine_with(&[256 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), 2 << 20);
        rig.volume.rest().unwrap();
        let mirrors = rig.mirrors(true);
        let add_long_record = |rig: &mut Rig, name| rig.add_file(name, 400 << 10);
        let opens_for_writing = |rig: &Rig, event: &dyn Fn(&mut World)| {
            let mut world = rig.machine.now().world;
            event(&mut world);
            open(&Machine::boot(world), &rig.options).unwrap().status().writable
        };
        add_long_record(&mut rig, "first");
        add_long_record(&mut rig, "second");
        for len in [280_001, 72 * 4096, 500_001] {
            let cut_the_only_mirror = |world: &mut World| {
                cut_journal(world, &mirrors[0], len);
                world.pull(&mirrors[1]);
            };
            assert!(!opens_for_writing(&rig, &cut_the_only_mirror), "at {len}");
        }
        assert!(!opens_for_writing(&rig, &|world| mirrors.iter().for_each(|disk| cut_journal(world, disk, 500_001))));

        // Resting cuts the file too, and that is no damage.
        rig.volume.rest().unwrap();
        assert!(opens_for_writing(&rig, &|world| _ = world.pull(&mirrors[1])));
    });
}

#[test]
fn a_mirror_that_is_too_full_for_the_last_record_keeps_its_copy() {
    seeded(|| {
        let (machine, options) = machine_with(&[256 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), 2 << 20);
        rig.volume.rest().unwrap();
        let (before, full) = (rig.machine.now().world, rig.mirrors(true).remove(1));
        rig.add_file("unacknowledged", 400 << 10);
        let mut world = rig.machine.now().world;
        *world[&full].tree_mut() = before[&full].tree().clone();
        [&full, &rig.mirrors(false)[0]].into_iter().for_each(|disk| world.fill(disk, 0));

        let machine = Machine::boot(world);
        let volume = open(&machine, &rig.options).unwrap();
        while volume.fs().store().keeper.step().unwrap().worked() {}
        assert_eq!(volume.status().can_lose, 0);
        assert!(machine.world()[&full].tree().paths().iter().any(|path| path.ends_with("journal")));
    });
}

#[test]
fn a_commit_that_reached_only_a_lost_mirror_does_not_come_back_with_it() {
    seeded(|| {
        let mut rig = Rig::filled(2, 1, 3);
        let (before, (mirror, other)) =
            (rig.machine.now().world, (rig.mirrors(true).remove(0), rig.mirrors(true).remove(1)));
        let possible = vec![rig.model.named()];
        rig.apply(Op::Write(rig.ino("big"), 0..100, 1));
        rig.sync().unwrap();
        let mut world = rig.machine.now().world;
        *world[&other].tree_mut() = before[&other].tree().clone();
        let slot = world.pull(&mirror).unwrap();

        let rig = Rig::mount(Machine::boot(world), rig.options.clone(), possible);
        rig.machine.world().put_back(slot, &mirror);
        let history = |member: &Member, label: Option<&Label>| rig.fs().store().check_history(member, label);
        rig.volume.pool().rejoiner.rejoin(Delays::Honour, Checks { history: &history, size: &|_, _| Ok(()) }).unwrap();
        rig.machine.world().pull(&other);
        rig.volume.pool().probe();
        while rig.fs().store().keeper.step().unwrap().worked() {}
        assert!(rig.disk_status(&mirror).mirror);
        rig.fork(|world| world.cut_power());
    });
}

#[test]
fn a_stale_disk_gets_only_what_it_missed_and_nothing_deleted_reappears() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        rig.add_file("kept", 8 * rig.segment_size());
        rig.add_file("deleted", 4 * rig.segment_size());
        rig.assert_sound();
        let stale = rig.mirrors(true).remove(0);
        let slot = rig.machine.world().unplug(&stale);
        rig.apply(Op::Remove((crate::fs::ROOT, "deleted".into()), false));
        rig.add_file("missed", 3 * rig.segment_size());
        rig.settle();
        rig.machine.world().put_back(slot, &stale);
        for mut rig in [rig.fork(|_| {}), rig] {
            rig.assert_sound();
            assert_eq!(rig.volume.status().repair.bytes_rebuilt, 3 * 16 * KIB as u64);
        }
    });
}

#[test]
fn disks_that_flap_do_no_harm() {
    with_seeds(0..6, |seed| {
        let mut rig = Rig::filled(4, 2, 6 + seed as usize % 3);
        let flappers = pick_some(rig.members(), 2);
        for _ in 0..25 {
            let path = pick(&flappers).unwrap();
            let slot =
                if one_in(2) { rig.machine.world().unplug(path) } else { rig.machine.world().pull(path).unwrap() };
            rig.work(fastrand::usize(..8));
            // A disk cannot lose power and come back without its open handles failing.
            rig.volume.pool().probe();
            rig.machine.world().put_back(slot, path);
            (0..fastrand::u32(..5)).for_each(|_| _ = rig.volume.step());
        }
        rig.assert_sound();
    });
}

#[test]
fn running_out_of_descriptors_is_never_taken_for_a_fault() {
    with_seeds(0..12, |seed| {
        let mut rig = Rig::filled(4, 2, 6);
        rig.machine.world().shortage = [1.0, 0.2, 0.02][seed as usize % 3];
        for _ in 0..60 {
            let _ = rig.attempt(&Op::random(&rig.model, rig.segment_size()));
            rig.fs().store().segments().reader.release_memory();
            let _ = match fastrand::u32(..8) {
                0 => rig.volume.step().map(drop),
                1 => rig.volume.rest(),
                2 => Model::read(rig.fs()).map(|read| assert_eq!(read, rig.model.named())),
                3 if one_in(4) => rig.volume.run(Task::Scrub).map(drop),
                _ => rig.sync(),
            };
            let status = rig.volume.status();
            let errors = status.disks.iter().map(|disk| disk.read_errors + disk.write_errors + disk.checksum_errors);
            assert!(status.disks.iter().all(|disk| disk.state == DiskState::Online), "{status:#?}");
            assert_eq!((errors.sum::<u64>(), status.damaged.len(), rig.mirrors(true).len()), (0, 0, 3), "{status:#?}");
        }
        let moment = rig.machine.now();
        let restarted = Machine::boot(moment.world);
        for _ in 0..5 {
            restarted.world().shortage = 0.003;
            if let Ok(volume) = open(&restarted, &rig.options) {
                assert!(volume.status().disks.iter().all(|disk| disk.state == DiskState::Online));
            }
        }
        restarted.world().shortage = 0.0;
        Rig::mount(restarted, rig.options.clone(), rig.history.possible(moment.time)).assert_sound();
        rig.machine.world().shortage = 0.0;
        rig.volume.run(Task::Scrub).unwrap();
        rig.assert_sound();
    });
}

#[test]
fn a_read_only_mount_writes_nothing_even_to_recover_or_heal() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        rig.add_file("journaled", 100);
        rig.apply(Op::Tmpfile);
        rig.sync().unwrap();
        rig.flip_bit(&rig.segments()[0], 0, 0);
        for mode in [Mode::ReadOnly, Mode::Salvage] {
            let mut world = rig.machine.now().world;
            world.empty(&disk(0));
            let options = Options { mode, ..rig.options.clone() };
            let rig = Rig::mount(Machine::boot(world), options, vec![rig.model.named()]);
            rig.settle();
            assert_eq!(rig.fs().write(rig.ino("big"), 0, b"x").map_err(|error| error.errno()), Err(libc::EROFS));
            assert_eq!(rig.volume.run(Task::Scrub).map_err(|error| error.errno()), Err(libc::EROFS));
            rig.volume.close().unwrap();
            assert_eq!(rig.machine.time(), 0, "changes were made");
        }
    });
}

#[test]
fn an_idle_pool_wakes_no_disk() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        for degraded in [false, true] {
            if degraded {
                rig.machine.world().pull(&disk(0));
                rig.work(20);
                (0..2).for_each(|_| (rig.settle(), rig.volume.rest().unwrap()).0);
            }
            rig.take_total();
            for _ in 0..20 {
                assert_eq!(rig.volume.step(), Ok(false));
                rig.fs().store().commit_policy.commit_if_due().unwrap();
                rig.volume.status();
            }
            assert_eq!(rig.take_total().requests, 0);
        }
    });
}
