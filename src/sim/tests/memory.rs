//! Stripes that were written with plenty of memory, in a pool that is mounted with little.

use std::time::Duration;

use super::seeded;
use crate::clock::simulated;
use crate::disk::BLOCK;
use crate::maintain::Task;
use crate::memory::Budget;
use crate::sim::rig::{DISK_SIZE, KIB, Rig, code, machine_with};
use crate::sim::{pick_some, with_seeds};

const SHARD: usize = 512 * KIB;

/// There is room to make one shard at a time, from slices of the others.
fn short_of_memory() -> Rig {
    let (machine, options) = machine_with(&[DISK_SIZE; 12]);
    let mut rig = Rig::create(machine, options, code(8, 4), SHARD);
    rig.add_file("file", rig.segment_size() + 100 * KIB);
    rig.options.memory = Budget { writing: SHARD, reading: 2 * SHARD, repair: 3 * SHARD, ..rig.options.memory };
    rig.remount(|_| {});
    rig
}

#[test]
fn new_segments_shrink_to_fit() {
    seeded(|| {
        let mut rig = short_of_memory();
        let before = rig.segments().len();
        rig.add_file("new", 2 * SHARD);
        let fits = |len| (2 * 8 + 4) * len / 8 <= SHARD;
        assert!(rig.segments()[before..].iter().all(|segment| fits(segment.geometry.len)));
        assert!(rig.segments().len() > before);
        rig.assert_sound();
    });
}

#[test]
fn the_cleaners_reserve_holds_the_longest_segment_even_if_the_label_has_forgotten_it() {
    seeded(|| {
        let (machine, options) = machine_with(&[4 << 30; 2]);
        let mut rig = Rig::create(machine, options, code(1, 1), 8 << 20);
        rig.volume.pool().labels.set_shard_limit(Some(10 << 20)).unwrap();
        simulated::advance(Duration::from_secs(10));
        rig.add_file("long", 10 << 20);
        rig.volume.pool().labels.set_shard_limit(None).unwrap();
        rig.remount(|_| {});
        rig.settle();
        assert_eq!(rig.segment_size(), 10 << 20);
    });
}

#[test]
fn any_lost_disks_are_read_round_and_rebuilt() {
    with_seeds(0..4, |seed| {
        let mut rig = short_of_memory();
        let lost = pick_some(rig.members(), seed as usize + 1);
        lost.iter().for_each(|disk| rig.machine.world().empty(disk));
        rig.volume.pool().probe();
        rig.verify();
        rig.assert_sound();
    });
}

#[test]
fn a_scrub_heals_more_shards_than_fit_at_once() {
    with_seeds(0..3, |_| {
        let mut rig = short_of_memory();
        let segment = rig.segments().remove(0);
        let nodes = pick_some(0..12, 4);
        for &node in &nodes[..2] {
            rig.flip_bit(&segment, node, fastrand::usize(..SHARD));
        }
        for &node in &nodes[2..] {
            let (disk, path) = rig.shard(&segment, node);
            rig.machine.world()[&disk].tree_mut().set(&path, &vec![7; SHARD + BLOCK]);
        }
        rig.volume.run(Task::Scrub).unwrap();
        let scrub = rig.volume.status().scrub.unwrap();
        assert_eq!((scrub.damaged, scrub.healed), (4, 4));
        rig.assert_sound();
    });
}
