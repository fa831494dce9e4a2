//! A sector that cannot be read costs that block at most, wherever in a shard it lies.

use super::seeded;
use crate::disk::BLOCK;
use crate::maintain::Task;
use crate::segment::Segment;
use crate::sim::machine::Ailment;
use crate::sim::rig::{DISK_SIZE, KIB, MIB, Rig, code, machine_with};
use crate::sim::{pick_some, with_seeds};

/// A pool whose one file fills one segment.
fn one_segment(k: usize, r: usize, shard_size: usize) -> (Rig, Segment) {
    let (machine, options) = machine_with(&vec![DISK_SIZE; k + r]);
    let mut rig = Rig::create(machine, options, code(k, r), shard_size);
    rig.add_file("file", rig.segment_size());
    rig.assert_sound();
    let segment = rig.segments().remove(0);
    (rig, segment)
}

fn header_blocks(segment: &Segment) -> usize {
    (segment.geometry.file_len() as usize - segment.geometry.body_len()) / BLOCK
}

/// Blocks count from the start of the file.
fn spoil(rig: &Rig, segment: &Segment, node: usize, blocks: impl IntoIterator<Item = usize>) {
    let (disk, path) = rig.shard(segment, node);
    rig.machine.world()[&disk].tree_mut().edit(&path, |file| file.bad_pages.extend(blocks)).unwrap();
}

fn swap_disk(rig: &Rig, segment: &Segment, node: usize) {
    let disk = rig.shard(segment, node).0;
    rig.machine.world().empty(&disk);
}

/// Checks that the status lists exactly the bytes that cannot be read, and returns how many they are.
fn lost_bytes(rig: &Rig) -> usize {
    rig.settle();
    rig.settle();
    rig.fs().store().segments().reader.release_memory();
    let (ino, damaged) = (rig.ino("file"), rig.volume.status().damaged);
    let data = &rig.model.nodes[&ino].data;
    let mut readable_from = 0;
    let lost = damaged.iter().map(|damage| damage.offset as usize..(damage.offset + damage.length) as usize);
    for lost in lost.chain(std::iter::once(data.len()..data.len())) {
        let readable = readable_from..lost.start;
        let found = rig.fs().read(ino, readable.start as u64, readable.len());
        assert!(found.is_ok_and(|bytes| bytes == data[readable.clone()]), "{readable:?} is not listed in {damaged:?}");
        for offset in lost.clone().step_by(64) {
            assert!(rig.fs().read(ino, offset as u64, 1).is_err(), "{offset} reads, but is listed in {damaged:?}");
        }
        readable_from = lost.end;
    }
    damaged.iter().map(|damage| damage.length as usize).sum()
}

#[test]
fn a_bad_sector_in_the_last_helper_costs_its_block_and_the_one_it_would_rebuild() {
    seeded(|| {
        for shard_size in [4 * KIB, 64 * KIB, MIB] {
            let (rig, segment) = one_segment(2, 1, shard_size);
            spoil(&rig, &segment, 1, [header_blocks(&segment) + fastrand::usize(..shard_size / BLOCK)]);
            swap_disk(&rig, &segment, 0);
            assert_eq!(lost_bytes(&rig), 2 * BLOCK);
        }
    });
}

#[test]
fn a_bad_sector_in_a_header_costs_nothing_even_without_redundancy() {
    seeded(|| {
        for (shard_size, block) in [(16 * KIB, 0), (3 * MIB, 0), (3 * MIB, 1)] {
            let (mut rig, segment) = one_segment(2, 1, shard_size);
            let swapped = rig.shard(&segment, 0).0;
            spoil(&rig, &segment, 1, [block]);
            // Mounting reads every file, with no checksums in memory and before any repair.
            rig.remount(|world| world.empty(&swapped));
            assert_eq!(lost_bytes(&rig), 0);
            rig.assert_sound();
        }
    });
}

#[test]
fn a_scrub_heals_bad_sectors_in_every_shard_at_once() {
    seeded(|| {
        let (mut rig, segment) = one_segment(2, 1, 256 * KIB);
        (0..3).for_each(|node| spoil(&rig, &segment, node, [0]));
        rig.volume.run(Task::Scrub).unwrap();
        (0..3).for_each(|node| spoil(&rig, &segment, node, [1 + node, 20 + node]));
        rig.volume.run(Task::Scrub).unwrap();
        assert_eq!(rig.volume.status().scrub.map(|scrub| (scrub.damaged, scrub.healed)), Some((3, 3)));
        rig.volume.run(Task::Scrub).unwrap();
        assert_eq!(rig.volume.status().scrub.unwrap().damaged, 0);
        rig.assert_sound();
    });
}

#[test]
fn a_long_run_of_bad_sectors_costs_only_itself() {
    seeded(|| {
        let (rig, segment) = one_segment(2, 1, MIB);
        spoil(&rig, &segment, 1, 10..110);
        swap_disk(&rig, &segment, 0);
        assert_eq!(lost_bytes(&rig), 2 * 100 * BLOCK);
    });
}

#[test]
fn the_status_lists_exactly_what_cannot_be_read_wherever_the_sectors_lie() {
    with_seeds(0..24, |seed| {
        let (k, r) = [(2, 1), (4, 2), (5, 3)][seed as usize % 3];
        let (rig, segment) = one_segment(k, r, [10 * KIB, 42 * KIB, 256 * KIB][fastrand::usize(..3)]);
        let blocks = segment.geometry.file_len() as usize / BLOCK;
        for node in pick_some(0..k + r, r + 1) {
            if fastrand::bool() && node < r {
                swap_disk(&rig, &segment, node);
            } else {
                spoil(&rig, &segment, node, [fastrand::usize(..blocks), fastrand::usize(1..blocks)]);
            }
        }
        rig.settle();
        let _ = rig.volume.run(Task::Scrub);
        lost_bytes(&rig);
    });
}

#[test]
fn sectors_that_read_again_later_have_not_been_written_over() {
    seeded(|| {
        let (mut rig, segment) = one_segment(2, 1, 64 * KIB);
        (0..2).for_each(|node| spoil(&rig, &segment, node, [3]));
        let _ = rig.volume.run(Task::Scrub);
        assert_eq!(lost_bytes(&rig), 2 * BLOCK);
        let shards = [0, 1].map(|node| rig.shard(&segment, node));
        rig.remount(|world| {
            for (disk, path) in &shards {
                world[disk].tree_mut().edit(path, |file| file.bad_pages.clear()).unwrap();
            }
        });
        assert_eq!(lost_bytes(&rig), 0);
    });
}

#[test]
fn a_disk_that_reads_nothing_is_asked_little_while_the_others_suffice() {
    seeded(|| {
        let (rig, segment) = one_segment(2, 2, MIB);
        let dying = rig.shard(&segment, 1).0;
        rig.machine.world()[&dying].ailment = Some(Ailment::ReadsFail);
        rig.take_total();
        let rebuilt = rig.fs().store().segments().rebuilder.rebuild(&segment, &[0]).unwrap();
        assert!(rebuilt.images[&0].whole);
        assert!(rig.machine.world()[&dying].counts.requests <= 40);
    });
}
