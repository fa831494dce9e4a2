//! Full pools, full disks, cleaning, and what `df` says.

use std::path::PathBuf;

use super::seeded;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::fs::{Fs, Kind, ROOT, Rename, SetXattr};
use crate::maintain::Task;
use crate::sim::machine::{Machine, World};
use crate::sim::ops::Op;
use crate::sim::rig::{KIB, MIB, Rig, code, disk, machine_with, options};
use crate::sim::{one_in, pick_some, with_seeds};
use crate::status::{DiskState, Health};

fn pool_of(k: usize, r: usize, mebibytes: &[u64]) -> Rig {
    let (machine, options) = machine_with(&mebibytes.iter().map(|size| size << 20).collect::<Vec<_>>());
    Rig::create(machine, options, code(k, r), 64 * KIB)
}

/// Writes files until the pool refuses, and returns how many bytes it took.
fn fill(rig: &mut Rig, prefix: &str) -> u64 {
    const PIECE: usize = 32 * KIB;
    let mut taken = 0;
    let error = loop {
        let (name, start) = (format!("{prefix}{}", taken / (8 * PIECE)), taken % (8 * PIECE));
        let made = if start == 0 { rig.attempt(&Op::Create((ROOT, name.clone().into()), Kind::File)) } else { Ok(()) };
        match made.and_then(|()| rig.attempt(&Op::Write(rig.ino(&name), start..start + PIECE, taken as u64))) {
            Ok(()) => taken += PIECE,
            Err(error) => break error,
        }
    };
    assert_eq!(error.errno(), libc::ENOSPC, "{error}");
    rig.sync().expect("what write(2) took does not fit");
    rig.history.forget();
    taken as u64
}

fn remove_everything(rig: &mut Rig) {
    for name in rig.model.nodes[&ROOT].entries.clone().into_keys() {
        rig.apply(Op::Remove((ROOT, name), false));
    }
}

fn assert_no_disk_has_failed(rig: &Rig) {
    for status in rig.volume.status().disks {
        assert!(matches!(status.state, DiskState::Online | DiskState::Full) && status.write_errors == 0, "{status:?}");
    }
}

#[test]
fn overwriting_at_random_to_twenty_times_the_pool_never_runs_out_at_seventy_percent() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[12; 3]);
        let size = rig.fs().usage().unwrap().available as usize;
        let file = rig.add_file("file", size * 7 / 10 / BLOCK * BLOCK);
        let (mut data, mut written) = (rig.model.nodes[&file].data.clone(), 0);
        while written < 20 * size {
            let len = BLOCK << fastrand::u32(..4);
            let offset = fastrand::usize(..=(data.len() - len) / BLOCK) * BLOCK;
            data[offset..][..len].fill(fastrand::u8(1..));
            rig.fs().write(file, offset as u64, &data[offset..][..len]).unwrap_or_else(|error| {
                panic!("after {written} bytes: {error}: {:#?}", rig.volume.status());
            });
            written += len;
            if one_in(50) {
                rig.fs().sync().unwrap();
            }
        }
        rig.model.node_mut(file).data = data;
        rig.history.changed(0, &rig.model);
        rig.assert_sound();
    });
}

#[test]
fn a_full_pool_says_enospc_and_still_mounts_truncates_removes_and_cleans() {
    seeded(|| {
        let mut rig = pool_of(4, 2, &[7; 6]);
        let taken = fill(&mut rig, "a");
        assert_no_disk_has_failed(&rig);
        rig.assert_sound();
        rig.remount(|_| {});
        fill(&mut rig, "b");
        let mut rig = rig.fork(|world| world.cut_power());
        // Half of every segment is then dead, so only repacking gives the space back.
        for file in rig.model.of_kind(Kind::File).collect::<Vec<_>>() {
            rig.apply(Op::Truncate(file, rig.model.nodes[&file].data.len() / 2));
        }
        assert!(fill(&mut rig, "c") > taken * 4 / 10);
        remove_everything(&mut rig);
        assert!(fill(&mut rig, "d") > taken * 9 / 10);
        assert_no_disk_has_failed(&rig);
        rig.assert_sound();
    });
}

#[test]
fn fsync_does_not_vouch_for_data_that_a_full_disk_left_without_parity() {
    seeded(|| {
        let mut rig = pool_of(4, 2, &[64; 6]);
        let (old, file, full) = (rig.add_file("old", MIB), rig.add_file("file", 0), rig.mirrors(false).remove(0));
        rig.volume.rest().unwrap();
        rig.apply(Op::Write(file, 0..100 * KIB, 1));
        rig.machine.world().fill(&full, 0);
        rig.sync().unwrap();
        let answers =
            |rig: &Rig| [file, ROOT, old].map(|ino| rig.fs().check_parity(ino).map_err(|error| error.errno()));
        assert_eq!(answers(&rig), [Err(libc::ENOSPC), Err(libc::ENOSPC), Ok(())]);
        rig.machine.world().fill(&full, 32 << 20);
        rig.volume.run(Task::Repair).unwrap();
        assert_eq!(answers(&rig), [Ok(()), Ok(()), Ok(())]);
    });
}

#[test]
fn a_pool_that_is_full_of_names_can_be_emptied() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[8; 3]);
        let (node, name) = (crate::fs::NewNode::new(Kind::File, 0o600), |index: usize| format!("{index:0200}"));
        let mut count = 0;
        let error = loop {
            let made = rig.fs().create(ROOT, name(count).as_bytes(), &node).map(|_| count += 1);
            if let Err(error) = made.and_then(|()| rig.fs().store().commit_policy.commit_if_due()) {
                break error;
            }
        };
        assert_eq!(error.errno(), libc::ENOSPC);
        rig.fs().sync().expect("the names that were taken do not fit");
        pick_some(0..count, count).into_iter().for_each(|index| rig.fs().unlink(ROOT, name(index).as_bytes()).unwrap());
        rig.assert_sound();
        rig.add_file("file", MIB);
    });
}

#[test]
fn crashes_in_a_full_pool_lose_nothing() {
    with_seeds(0..2, |_| {
        let mut rig = pool_of(2, 1, &[6; 3]);
        fill(&mut rig, "a");
        let machine = rig.machine.clone();
        let moments = machine.moments_in(25, || {
            for _ in 0..300 {
                let refused = rig.attempt(&Op::random(&rig.model, 256 * KIB)).err();
                assert!(refused.is_none_or(|error| error.errno() == libc::ENOSPC));
                if one_in(5) {
                    rig.sync().unwrap();
                }
            }
        });
        for mut moment in moments {
            moment.world.cut_power();
            Rig::mount(Machine::boot(moment.world), rig.options.clone(), rig.history.possible(moment.time))
                .assert_sound();
        }
    });
}

#[test]
fn other_programs_may_fill_any_of_the_disks_at_any_time() {
    with_seeds(0..24, |seed| {
        let mut rig = Rig::filled(4, 2, 6);
        (0..3).for_each(|index| _ = rig.add_file(&format!("old{index}"), 2 * rig.segment_size()));
        let (filled, file) = (pick_some(rig.members(), 1 + seed as usize % 6), rig.add_file("file", 0));
        let victims = filled.clone();
        rig.machine.after(fastrand::u64(..100), move |world| victims.iter().for_each(|path| world.fill(path, 0)));
        let refusal = (0..100).find_map(|index| {
            let write = rig.attempt(&Op::Write(file, index * 20_000..(index + 1) * 20_000, 1));
            write.and_then(|()| if one_in(2) { rig.sync() } else { Ok(()) }).err()
        });
        assert_eq!(refusal.map(|error| error.errno()), Some(libc::ENOSPC));
        rig.volume.pool().probe();
        assert!(filled.iter().all(|path| rig.disk_status(path).state == DiskState::Full));
        assert_no_disk_has_failed(&rig);
        rig.verify();

        // With not a block to spare, the pool mounts, and deleting files gives space back.
        let mut restarted = rig.fork(|world| {
            world.cut_power();
            filled.iter().for_each(|path| world.fill(path, 0));
        });
        let before = restarted.stored(&filled[0]);
        (0..3).for_each(|index| restarted.apply(Op::Remove((ROOT, format!("old{index}").into()), false)));
        restarted.sync().expect("a deletion cannot be committed");
        restarted.settle();
        assert!(restarted.stored(&filled[0]) < before);

        for rig in [&mut rig, &mut restarted] {
            filled.iter().for_each(|path| rig.machine.world().fill(path, u64::MAX));
            rig.volume.run(crate::maintain::Task::Repair).unwrap();
            rig.assert_sound();
        }
    });
}

#[test]
fn with_disks_to_spare_one_that_is_full_is_passed_over() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 8);
        let full = [rig.mirrors(true).remove(0), rig.mirrors(false).remove(0)];
        full.iter().for_each(|path| rig.machine.world().fill(path, 0));
        rig.volume.pool().probe();
        rig.add_file("new", 20 * rig.segment_size());
        rig.work(200);
        rig.settle();
        assert_eq!(rig.volume.status().health, Health::Healthy);
        rig.assert_survives_losing_r();
    });
}

#[test]
fn df_promises_what_fits_on_mixed_disks_and_shared_filesystems() {
    fn on_one_filesystem() -> Rig {
        let (mut world, paths) = (World::default(), (0..3).map(|index| disk(0).join(index.to_string())));
        let paths: Vec<PathBuf> = paths.collect();
        world.mount_new(&disk(0), 36 << 20);
        paths.iter().for_each(|path| world.make_dir(path));
        Rig::create(Machine::boot(world), options(paths), code(2, 1), 64 * KIB)
    }
    seeded(|| {
        // Each disk keeps a little over 4 MiB back, and a stripe needs three different disks.
        let pools = [(pool_of(2, 1, &[12; 3]), 15), (pool_of(2, 1, &[40, 12, 8, 8]), 15), (on_one_filesystem(), 15)];
        for (mut rig, mebibytes) in pools {
            let promised = rig.fs().usage().unwrap().available;
            assert!(promised.abs_diff(mebibytes << 20) < 3 << 19, "{promised}");
            let taken = fill(&mut rig, "a");
            assert!(taken.abs_diff(promised) < promised / 12, "{taken} of {promised}");
            let usage = rig.fs().usage().unwrap();
            assert!(usage.used == taken && usage.available < 64 * KIB as u64, "{usage:?}");
            rig.assert_sound();
        }
    });
}

#[test]
fn after_deleting_everything_the_disks_are_near_empty() {
    seeded(|| {
        let mut rig = pool_of(4, 2, &[64; 6]);
        let used = |rig: &Rig| rig.members().iter().map(|path| rig.machine.world()[path].tree().used()).max().unwrap();
        let node = crate::fs::NewNode::new(Kind::File, 0o600);
        for index in 0..20_000 {
            let ino = rig.fs().create(ROOT, format!("{index:050}").as_bytes(), &node).unwrap().ino;
            rig.fs().write(ino, 0, &[1; 1000]).unwrap();
        }
        rig.volume.rest().unwrap();
        assert!(used(&rig) > 10 << 20);
        (0..20_000).for_each(|index| rig.fs().unlink(ROOT, format!("{index:050}").as_bytes()).unwrap());
        rig.assert_sound();
        assert!(used(&rig) < 3 << 20 && rig.stored(&disk(0)) == 0, "{}", used(&rig));
        assert_eq!(rig.fs().usage().map(|usage| (usage.used, usage.inodes)), Ok((0, 1)));
    });
}

#[test]
fn deleted_space_counts_as_available_at_every_stage_of_its_return() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[40; 3]);
        rig.add_file("kept", 48 * MIB);
        // It is under a sixty-fourth of what is kept, which is too little to clean for if it is scattered.
        let (len, slack) = (640 * KIB as u64, 16 * KIB as u64);
        rig.add_file("deleted", len as usize);
        rig.volume.rest().unwrap();
        let (before, stored) = (rig.fs().usage().unwrap(), rig.stored(&disk(0)));
        rig.apply(Op::Remove((ROOT, "deleted".into()), false));
        let assert_counted = |rig: &Rig, stage: &str, dead: u64| {
            let (usage, status) = (rig.fs().settled_usage().unwrap(), rig.volume.status().space);
            assert_eq!((usage.used, status.dead), (before.used - len, dead), "{stage}");
            assert!(usage.available.abs_diff(before.available + len) < slack, "{stage}: {before:?}, then {usage:?}");
            assert_eq!(status.available, usage.available, "{stage}");
        };
        assert_counted(&rig, "just deleted", len);
        let store = rig.fs().store();
        let dead: Vec<_> = store.view().unwrap().sparse_segments().unwrap().map(|dead| dead.unwrap().id).collect();
        let mut txn = store.begin_background().unwrap();
        let freed: Vec<_> = dead.into_iter().map(|id| txn.free_dead(id).unwrap().unwrap()).collect();
        txn.apply().unwrap();
        assert_counted(&rig, "out of the table", len);
        store.sync().unwrap();
        assert_eq!(rig.stored(&disk(0)), stored);
        store.deleter.delete_freed(&freed, store.version()).unwrap();
        assert!(rig.stored(&disk(0)) < stored);
        assert_counted(&rig, "off the disks", 0);
    });
}

#[test]
fn fallocate_counts_a_file_that_has_only_just_been_deleted() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[8; 3]);
        let size = rig.fs().usage().unwrap().available;
        let (next, copy) = (rig.add_file("next", 0), rig.add_file("copy", 0));
        let large = rig.add_file("large", size as usize * 8 / 10);
        rig.apply(Op::Share(large, 0..size as usize, copy, 0));
        for (name, answer) in [("large", Err(libc::ENOSPC)), ("copy", Ok(()))] {
            rig.apply(Op::Remove((ROOT, name.into()), false));
            assert_eq!(rig.fs().allocate(next, 0, size * 9 / 10, true).map_err(|error| error.errno()), answer);
        }
    });
}

#[test]
fn bytes_that_die_before_their_segment_is_closed_stay_available_and_can_be_written() {
    seeded(|| {
        let (machine, options) = machine_with(&[16 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), MIB);
        let (file, filler) = (rig.add_file("file", 0), rig.add_file("filler", 0));
        let size = rig.fs().usage().unwrap().available as usize;
        rig.apply(Op::Write(filler, 0..size - 1800 * KIB, 1));
        rig.volume.rest().unwrap();
        let before = rig.fs().usage().unwrap().available;
        // Commits this small leave the segment open.
        for seed in 0..8 {
            rig.apply(Op::Write(file, 0..128 * KIB, seed));
            rig.sync().unwrap();
        }
        let after = rig.fs().usage().unwrap().available;
        assert!(after > before / 2 + 400 * KIB as u64, "{before}, then {after}");
        let taken = fill(&mut rig, "a");
        assert!(taken + 200 * KIB as u64 > after, "{taken} of {after}");
    });
}

#[test]
fn df_does_not_promise_dead_space_that_has_to_restore_a_full_disk_s_margin() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[32; 3]);
        rig.add_file("deleted", 12 * MIB);
        rig.volume.rest().unwrap();
        let full = rig.mirrors(false).remove(0);
        rig.machine.world().fill(&full, 0);
        rig.volume.pool().probe();
        rig.apply(Op::Remove((ROOT, "deleted".into()), false));
        let promised = rig.fs().settled_usage().unwrap().available;
        let taken = fill(&mut rig, "a");
        assert!(taken > 2 * MIB as u64 && taken.abs_diff(promised) < MIB as u64 * 3 / 4, "{taken} of {promised}");
    });
}

#[test]
fn holes_cannot_take_the_room_that_deleting_needs() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[7; 3]);
        let (file, copy) = (rig.add_file("file", 4 * MIB), rig.add_file("copy", 0));
        rig.apply(Op::Share(file, 0..4 * MIB, copy, 0));
        fill(&mut rig, "a");
        let punch = |index: usize| {
            rig.fs().punch(file, index as u64 * 64, 32).and_then(|()| rig.fs().store().commit_policy.commit_if_due())
        };
        let refusal = pick_some(0..4 * MIB / 64, 4 * MIB / 64).into_iter().try_for_each(punch);
        assert_eq!(refusal, Err(Error::code(libc::ENOSPC)));
        rig.fs().punch(copy, 0, MIB as u64).expect("a hole that adds no extent is refused");
        rig.sync().expect("the holes that were made do not fit");
        remove_everything(&mut rig);
        rig.sync().expect("a deletion cannot be committed");
        rig.assert_sound();
        rig.add_file("new", 4 * MIB);
    });
}

/// Repeats a change until it is refused, and then removes the files that the model knows.
fn assert_growth_ends_before_deleting_fails(rig: &mut Rig, grow: impl Fn(&Fs, usize) -> Result<()>) {
    let step = |index| grow(rig.fs(), index).and_then(|()| rig.fs().store().commit_policy.commit_if_due());
    assert_eq!((0..).try_for_each(step), Err(Error::code(libc::ENOSPC)));
    rig.fs().sync().expect("the changes that were taken do not fit");
    rig.fs().store().committer.checkpoint().expect("the changes that were taken do not fit in the tree");
    remove_everything(rig);
    rig.fs().sync().expect("a deletion cannot be committed");
}

#[test]
fn longer_names_cannot_take_the_room_that_deleting_needs() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[10; 3]);
        let node = crate::fs::NewNode::new(Kind::File, 0o600);
        (0..12_000).for_each(|index| _ = rig.fs().create(ROOT, index.to_string().as_bytes(), &node).unwrap());
        rig.volume.rest().unwrap();
        fill(&mut rig, "a");
        assert_growth_ends_before_deleting_fails(&mut rig, |fs, index| {
            fs.rename(ROOT, index.to_string().as_bytes(), ROOT, format!("{index:0255}").as_bytes(), Rename::Replace)
        });
        rig.fs().rename(ROOT, b"11999", ROOT, b"11998", Rename::Replace).expect("replacing a file is refused");
    });
}

#[test]
fn moving_files_cannot_take_the_room_that_deleting_needs() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[16; 3]);
        let dir = rig.fs().create(ROOT, b"dir", &crate::fs::NewNode::new(Kind::Directory, 0o700)).unwrap().ino;
        let names = pick_some(add_long_names(&rig, 9_000), 9_000);
        rig.volume.rest().unwrap();
        fill(&mut rig, "a");
        assert_growth_ends_before_deleting_fails(&mut rig, |fs, index| {
            fs.rename(ROOT, names[index].as_bytes(), dir, names[index].as_bytes(), Rename::Replace)
        });
    });
}

#[test]
fn disks_that_fill_up_at_any_point_of_the_journal_take_a_deletion_and_can_be_mounted() {
    seeded(|| {
        let (machine, options) = machine_with(&[64 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), MIB);
        let (file, disks) = (rig.add_file("file", 0), rig.members());
        rig.add_file("deleted", 3 * MIB);
        rig.volume.rest().unwrap();
        let commit = |rig: &mut Rig, index: usize| {
            rig.apply(Op::Truncate(file, index + 1));
            rig.sync()
        };
        for index in 0..70 {
            commit(&mut rig, index).unwrap();
            let mut full = rig.fork(|world| disks.iter().for_each(|path| world.fill(path, 0)));
            full.apply(Op::Remove((ROOT, "deleted".into()), false));
            full.sync().unwrap_or_else(|error| panic!("after {index} commits: {error}"));
        }

        disks.iter().for_each(|path| rig.machine.world().fill(path, 0));
        let refusal = (100..300).try_for_each(|index| commit(&mut rig, index));
        assert_eq!(refusal.map_err(|error| error.errno()), Err(libc::ENOSPC));
        let full = rig.fork(|_| {});
        assert!(!full.forced && full.volume.status().writable);
    });
}

#[test]
fn disks_that_fill_up_when_the_journal_is_nearly_full_still_give_back_deleted_space() {
    seeded(|| {
        // With shards this small, the journal starts afresh twice during these commits.
        let mut rig = pool_of(2, 1, &[64; 3]);
        let (file, disks) = (rig.add_file("file", 0), rig.members());
        rig.add_file("deleted", MIB);
        rig.volume.rest().unwrap();
        for index in 0..70 {
            // These bytes are in the journal only, and a checkpoint would need room for their shards.
            rig.apply(Op::Write(file, index..index + 1, 1));
            rig.sync().unwrap();
            let mut full = rig.fork(|world| disks.iter().for_each(|path| world.fill(path, 0)));
            let before = full.stored(&disks[0]);
            full.apply(Op::Remove((ROOT, "deleted".into()), false));
            full.sync().unwrap_or_else(|error| panic!("after {index} commits: {error}"));
            full.settle();
            assert!(full.stored(&disks[0]) < before, "after {index} commits");
        }
    });
}

#[test]
fn deleting_works_when_there_is_room_for_the_metadata_but_not_for_a_stripe() {
    seeded(|| {
        let mut rig = pool_of(4, 2, &[64; 6]);
        let (file, full_disks) = (rig.add_file("file", 0), rig.mirrors(false));
        rig.add_file("deleted", MIB);
        rig.volume.rest().unwrap();
        for index in 0..35 {
            rig.apply(Op::Write(file, index..index + 1, 1));
            rig.sync().unwrap();
            let mut full = rig.fork(|world| full_disks.iter().for_each(|path| world.fill(path, 0)));
            let before = full.stored(&full_disks[0]);
            full.volume.rest().unwrap();
            full.apply(Op::Remove((ROOT, "deleted".into()), false));
            full.sync().unwrap_or_else(|error| panic!("after {index} commits: {error}"));
            full.settle();
            assert!(full.stored(&full_disks[0]) < before, "after {index} commits");
        }
    });
}

#[test]
fn large_attributes_cannot_take_the_room_that_deleting_needs() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[10; 3]);
        let files: Vec<_> = (0..16).map(|index| rig.add_file(&format!("file{index}"), 0)).collect();
        fill(&mut rig, "a");
        assert_growth_ends_before_deleting_fails(&mut rig, |fs, index| {
            fs.setxattr(files[index / 15], format!("user.{index}").as_bytes(), &[1; 64 * KIB], SetXattr::Any)
        });
    });
}

/// Makes this many empty files, unknown to the model, and returns their names.
fn add_long_names(rig: &Rig, count: usize) -> Vec<String> {
    let names: Vec<_> = (0..count).map(|index| format!("{index:0200}")).collect();
    let node = crate::fs::NewNode::new(Kind::File, 0o600);
    names.iter().for_each(|name| _ = rig.fs().create(ROOT, name.as_bytes(), &node).unwrap());
    names
}

#[test]
fn the_status_warns_for_as_long_as_commits_fail() {
    seeded(|| {
        let rig = pool_of(2, 1, &[64; 3]);
        let warns = || rig.volume.status().warnings.iter().any(|warning| warning.contains("cannot be committed"));
        add_long_names(&rig, 5_000);
        for (free, fails) in [(0, true), (u64::MAX, false)] {
            rig.members().iter().for_each(|path| rig.machine.world().fill(path, free));
            rig.volume.pool().probe();
            assert_eq!((rig.fs().sync().is_err(), warns()), (fails, fails));
        }
    });
}

#[test]
fn a_writer_gets_the_space_of_deleted_records_although_the_pool_never_rests() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[20; 3]);
        let size = rig.fs().usage().unwrap().available;
        let names = add_long_names(&rig, 8_000);
        rig.fs().store().committer.checkpoint().unwrap();
        names.iter().for_each(|name| rig.fs().unlink(ROOT, name.as_bytes()).unwrap());
        rig.volume.pool().probe();
        assert!(rig.fs().settled_usage().unwrap().available < size * 7 / 10);
        let taken = fill(&mut rig, "a");
        assert!(taken > size * 8 / 10, "{taken} of {size}");
    });
}

#[test]
fn the_space_of_kept_shards_is_available() {
    seeded(|| {
        let mut rig = pool_of(2, 1, &[12; 3]);
        let file = rig.add_file("file", 0);
        let size = rig.fs().usage().unwrap().available;
        for start in (0..10 * MIB).step_by(MIB) {
            rig.apply(Op::Write(file, start..start + MIB, 1));
        }
        let mut rig = rig.fork(|_| {});
        rig.settle();
        assert!(rig.volume.status().kept.unwrap().bytes > 12 << 20);
        let promised = rig.fs().usage().unwrap().available;
        assert!(promised.abs_diff(size) < size / 12, "{promised} of {size}");
        let allocate = |len| rig.fs().allocate(file, 0, len, true).map_err(|error| error.errno());
        assert_eq!([promised, promised + 1].map(allocate), [Ok(()), Err(libc::ENOSPC)]);
        let taken = fill(&mut rig, "a");
        assert!(taken.abs_diff(promised) < promised / 12, "{taken} of {promised}");
        assert!(rig.fs().usage().unwrap().available < 64 * KIB as u64);
    });
}
