//! Bytes that several extents share: counting them once, and keeping them shared.

use std::collections::BTreeMap;

use super::seeded;
use crate::fs::{Ino, Kind, NewNode, ROOT};
use crate::meta::{Key, Recount, Tag, recount};
use crate::pool::Feature;
use crate::sim::machine::{Machine, Moment};
use crate::sim::ops::Op;
use crate::sim::rig::{KIB, Rig, code, machine_with};
use crate::sim::{audit, one_in, pick, with_seeds};
use crate::step::Step;

const TILE: usize = 50;

fn used(rig: &Rig) -> usize {
    rig.fs().settled_usage().unwrap().used as usize
}

fn is_flagged(rig: &Rig) -> bool {
    rig.volume.pool().label().has_feature(Feature::SharedCounts)
}

fn remove(rig: &mut Rig, name: &str) {
    rig.apply(Op::Remove((ROOT, name.into()), false));
}

fn copy(rig: &mut Rig, from: &str, to: &str) -> Ino {
    let (from, to) = (rig.ino(from), rig.add_file(to, 0));
    rig.apply(Op::Share(from, 0..rig.model.nodes[&from].data.len(), to, 0));
    to
}

/// Makes a file of 2^`doublings` extents that all point at the same bytes, in a segment that is
/// otherwise dead.
fn add_tiles(rig: &mut Rig, doublings: u32) -> Ino {
    let file = rig.add_file("tiles", TILE);
    rig.add_file("filler", rig.segment_size() - TILE);
    remove(rig, "filler");
    (0..doublings).for_each(|step| rig.apply(Op::Share(file, 0..TILE << step, file, TILE << step)));
    rig.sync().unwrap();
    file
}

fn after_power_cut(rig: &Rig, mut moment: Moment) -> Rig {
    moment.world.cut_power();
    Rig::mount(Machine::boot(moment.world), rig.options.clone(), rig.history.possible(moment.time))
}

fn downgrade(rig: &mut Rig) {
    recount::imitate_first_release(rig.fs().store()).unwrap();
    *rig = rig.fork(|_| {});
}

/// Shares, overwrites or punches a few bytes of any file.
fn scramble(rig: &mut Rig, files: &[Ino]) {
    let (from, to) = (*pick(files).unwrap(), *pick(files).unwrap());
    let place = |file| fastrand::usize(..=rig.model.nodes[file].data.len());
    let (start, at, len) = (place(&from), place(&to), fastrand::usize(1..5_000));
    rig.apply(match fastrand::u32(..4) {
        0 => Op::Punch(from, start..start + len),
        1 => Op::Write(from, start..start + len, fastrand::u64(..)),
        _ => Op::Share(from, start..start + len, to, at),
    });
}

#[test]
fn bytes_count_once_until_their_last_extent_goes() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 3);
        let original = rig.add_file("original", 100 * KIB);
        assert!(!is_flagged(&rig));
        let (first, second) = (copy(&mut rig, "original", "first"), copy(&mut rig, "original", "second"));
        assert_eq!((used(&rig), is_flagged(&rig)), (100 * KIB, true));
        rig.apply(Op::Write(first, 1_000..3_000, 1));
        rig.apply(Op::Punch(second, 2_000..50_000));
        assert_eq!(used(&rig), 100 * KIB + 2_000);
        rig.apply(Op::Truncate(original, 0));
        assert_eq!(used(&rig), 100 * KIB + 1_000);
        remove(&mut rig, "first");
        assert_eq!(used(&rig), 100 * KIB - 48_000);
        rig.assert_sound();
        remove(&mut rig, "second");
        rig.assert_sound();
        assert_eq!((used(&rig), audit::records(rig.fs().store(), Tag::Coverage).len()), (0, 0));
    });
}

#[test]
fn counts_are_exact_after_every_change() {
    with_seeds(0..4, |_| {
        let mut rig = Rig::new(2, 1, 3);
        let files = ["a", "b", "c"].map(|name| rig.add_file(name, 20 * KIB));
        for _ in 0..200 {
            scramble(&mut rig, &files);
            if one_in(10) {
                rig.volume.step().unwrap();
            }
            audit::check_records(rig.fs(), &rig.model);
        }
        rig.assert_sound();
    });
}

#[test]
fn one_more_copy_changes_few_records_however_the_others_overlap() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 3);
        let (original, parts) = (rig.add_file("original", 30_000), rig.add_file("parts", 0));
        (0..1_000).for_each(|index| rig.apply(Op::Share(original, index * 29..index * 29 + 40, parts, index * 40)));
        let coverage = |rig: &Rig| BTreeMap::from_iter(audit::records(rig.fs().store(), Tag::Coverage));
        let before = coverage(&rig);
        copy(&mut rig, "original", "copy");
        let changed = coverage(&rig).into_iter().filter(|(key, value)| before.get(key) != Some(value)).count();
        assert!(before.len() > 100 && (1..=7).contains(&changed), "{changed} of {}", before.len());
    });
}

#[test]
fn cleaning_keeps_very_many_users_on_one_copy_also_across_power_cuts() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 3);
        add_tiles(&mut rig, 16);
        let old = rig.segments()[0].id;
        let moments = rig.machine.clone().moments_in(4, || rig.settle());
        assert_eq!(used(&rig), TILE);
        assert!(rig.segments().iter().all(|segment| segment.id != old));
        let mut half_moved = 0;
        for moment in moments {
            let mut rig = after_power_cut(&rig, moment);
            half_moved += usize::from(rig.fs().store().view().unwrap().has_forwards(old).unwrap());
            rig.assert_sound();
            assert_eq!(used(&rig), TILE);
        }
        assert!(half_moved > 0);
    });
}

#[test]
fn a_half_moved_segment_survives_the_deletion_of_the_users_on_either_side() {
    for deleted in [&["moved"][..], &["left"], &["moved", "left"]] {
        seeded(|| {
            let mut rig = Rig::new(2, 1, 3);
            let moved = rig.add_file("moved", 20 * KIB);
            copy(&mut rig, "moved", "left");
            rig.volume.rest().unwrap();
            let mut txn = rig.fs().store().begin_background().unwrap();
            let extent = txn.extents(moved, 0..1).unwrap().next().unwrap().unwrap();
            txn.forward(extent.span, 0, &rig.model.nodes[&moved].data).unwrap();
            assert_eq!(txn.follow_forwards(moved, extent), Ok(Step::Worked));
            txn.apply().unwrap();
            deleted.iter().for_each(|name| remove(&mut rig, name));
            rig.assert_sound();
            rig.verify();
            assert_eq!(used(&rig), if deleted.len() == 2 { 0 } else { 20 * KIB });
        });
    }
}

#[test]
fn an_old_pool_that_shares_nothing_gets_exact_counts_and_no_flag() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 3);
        let file = rig.add_file("file", 100 * KIB);
        (0..1_500).for_each(|index| rig.apply(Op::Punch(file, index * 20..index * 20 + 15)));
        downgrade(&mut rig);
        rig.assert_sound();
        assert_eq!((used(&rig), is_flagged(&rig)), (100 * KIB - 1_500 * 15, false));
        assert_eq!(audit::records(rig.fs().store(), Tag::Coverage), []);
    });
}

#[test]
fn an_old_pool_s_counts_become_exact_while_it_is_changed_and_loses_power() {
    with_seeds(0..2, |_| {
        let mut rig = Rig::new(2, 1, 3);
        let files = [add_tiles(&mut rig, 13), rig.add_file("a", 40 * KIB), copy(&mut rig, "a", "b")];
        let exact = used(&rig);
        downgrade(&mut rig);
        assert!(used(&rig) > exact + 20 * KIB && !is_flagged(&rig));
        let mut pass = Recount::default();
        let moments = rig.machine.clone().moments_in(5, || {
            while pass.step(rig.fs().store()).unwrap().worked() {
                (0..15).for_each(|_| scramble(&mut rig, &files));
                audit::check_records(rig.fs(), &rig.model);
                rig.sync().unwrap();
            }
        });
        rig.assert_sound();
        moments.into_iter().for_each(|moment| after_power_cut(&rig, moment).assert_sound());
    });
}

#[test]
fn a_writer_gets_the_space_that_an_old_pool_s_counts_still_hide() {
    seeded(|| {
        let (machine, options) = machine_with(&[7 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), 64 * KIB);
        let (size, piece) = (rig.fs().usage().unwrap().available as usize * 7 / 10, 16 * KIB);
        let file = rig.add_file("file", size);
        (0..size / piece / 4).for_each(|index| rig.apply(Op::Punch(file, index * 4 * piece..(index * 4 + 3) * piece)));
        ["a", "b", "c"].into_iter().for_each(|name| _ = copy(&mut rig, "file", name));
        downgrade(&mut rig);
        assert!((rig.fs().usage().unwrap().available as usize) < size / 2);
        let new = rig.add_file("new", 0);
        (0..size * 9 / 10 / piece).for_each(|index| rig.apply(Op::Write(new, index * piece..(index + 1) * piece, 1)));
        rig.assert_sound();
    });
}

#[test]
fn a_wrong_count_frees_nothing_and_is_put_right() {
    // The sum of the extents is at the start of the record, and the live bytes are at its end.
    for wrong in [0..8, 14..22] {
        seeded(|| {
            let mut rig = Rig::new(2, 1, 3);
            rig.add_file("file", 20 * KIB);
            copy(&mut rig, "file", "copy");
            rig.volume.rest().unwrap();
            let (key, mut value) = audit::records(rig.fs().store(), Tag::Usage).remove(0);
            value[wrong.clone()].fill(0);
            let ranks = audit::records(rig.fs().store(), Tag::Rank);
            let mut txn = rig.fs().store().begin_background().unwrap();
            ranks.into_iter().for_each(|(rank, _)| txn.delete(rank));
            txn.put(Key::new(Tag::Rank).bytes(&[0]).bytes(&key[1..]), &[]);
            txn.put(key.clone(), &value);
            txn.apply().unwrap();
            rig.settle();
            rig.verify();
            let (same, value) = audit::records(rig.fs().store(), Tag::Usage).remove(0);
            let counts = [&value[..8], &value[14..]].map(|field| u64::from_be_bytes(field.try_into().unwrap()));
            assert_eq!((same, counts), (key, [40 << 10, 20 << 10]));
        });
    }
}

/// Another program leaves this much of every disk.
fn leave_free(rig: &Rig, bytes: u64) {
    rig.members().iter().for_each(|path| rig.machine.world().fill(path, bytes));
    rig.volume.pool().probe();
}

fn add_fragmented(rig: &mut Rig, name: &str, extents: usize) -> Ino {
    let file = rig.add_file(name, extents * 20);
    (0..extents).for_each(|index| rig.apply(Op::Punch(file, index * 20..index * 20 + 5)));
    rig.history.forget();
    file
}

#[test]
fn an_old_pool_is_neither_counted_nor_flagged_until_its_disks_have_room() {
    for free in [0, 2 << 20] {
        seeded(|| {
            let mut rig = Rig::new(2, 1, 3);
            add_fragmented(&mut rig, "a", 1_000);
            ["b", "c"].into_iter().for_each(|name| _ = copy(&mut rig, "a", name));
            rig.volume.rest().unwrap();
            downgrade(&mut rig);
            leave_free(&rig, free);
            rig.settle();
            assert_eq!((is_flagged(&rig), audit::records(rig.fs().store(), Tag::Coverage).len()), (false, 0));
            remove(&mut rig, "c");
            rig.sync().expect("a deletion cannot be committed");
            leave_free(&rig, u64::MAX);
            rig.assert_sound();
            assert_eq!((used(&rig), is_flagged(&rig)), (15_000, true));
        });
    }
}

#[test]
fn deleting_on_full_disks_adds_no_coverage_and_the_count_follows_later() {
    seeded(|| {
        let mut rig = Rig::new(2, 1, 3);
        let files = ["a", "b"].map(|name| rig.add_file(name, 0));
        (0..200).for_each(|index| rig.apply(Op::Write(files[index % 2], index / 2 * 100..(index / 2 + 1) * 100, 1)));
        let part = rig.add_file("part", 0);
        rig.apply(Op::Share(files[1], 0..100, part, 0));
        rig.volume.rest().unwrap();
        rig.settle();
        let before = audit::records(rig.fs().store(), Tag::Coverage);
        leave_free(&rig, 0);
        remove(&mut rig, "a");
        assert_eq!(used(&rig), 10_100);
        assert_eq!(audit::records(rig.fs().store(), Tag::Coverage), before);
        audit::check_records(rig.fs(), &rig.model);
        rig.sync().unwrap();
        leave_free(&rig, u64::MAX);
        rig.assert_sound();
        assert_eq!(used(&rig), 10_000);
    });
}

#[test]
fn a_copy_that_runs_out_of_room_says_how_far_it_got() {
    seeded(|| {
        let (machine, options) = machine_with(&[7 << 20; 3]);
        let mut rig = Rig::create(machine, options, code(2, 1), 64 * KIB);
        let (source, fs) = (add_fragmented(&mut rig, "source", 3_000), rig.fs());
        let copy = |index: usize| {
            let file = fs.create(ROOT, index.to_string().as_bytes(), &NewNode::new(Kind::File, 0o600)).unwrap().ino;
            (file, fs.copy_range(source, 0, file, 0, 60_000).unwrap())
        };
        let (file, copied) = (0..).map(copy).find(|(_, copied)| *copied < 60_000).unwrap();
        assert!(copied > 0 && fs.read(file, 0, 60_000) == fs.read(source, 0, copied as usize));
        let rest = fs.copy_range(source, copied, file, copied, 60_000);
        assert_eq!(rest.map_err(|error| error.errno()), Err(libc::ENOSPC));
    });
}
