//! What a repair reads, in what order it goes, and what it survives.

use std::collections::BTreeSet;

use super::seeded;
use crate::code::{Code, Family, Params};
use crate::disk::BLOCK;
use crate::maintain::Task;
use crate::sim::machine::Machine;
use crate::sim::rig::{DISK_SIZE, KIB, Rig, code, disk, machine_with};
use crate::sim::{pick, pick_some, with_seeds};
use crate::status::{Damage, Health};

const SHARD: u64 = 16 * KIB as u64;

fn rebuilt(rig: &Rig) -> u64 {
    rig.volume.status().repair.bytes_rebuilt
}

fn with_segments(mut rig: Rig, count: usize) -> Rig {
    rig.add_file("file", count * rig.segment_size());
    rig.assert_sound();
    rig
}

/// Twelve disks, with symbols of whole blocks.
fn wide(code: Params, segments: usize) -> Rig {
    let (machine, options) = machine_with(&[DISK_SIZE; 12]);
    with_segments(Rig::create(machine, options, code, code.m() * 8 * BLOCK), segments)
}

#[test]
fn rebuilding_one_disk_reads_only_the_symbols_of_the_plan() {
    seeded(|| {
        for family in [Family::C2Aligned, Family::C2, Family::C1, Family::Rs] {
            let code = Params::choose(8, 4, Some(family), None, None).unwrap();
            let rig = wide(code, 3);
            let lost = rig.mirrors(false).remove(0);
            let planned = rig.segments().into_iter().map(|segment| {
                let plan = Code::new(code).repairer((0..12).find(|&node| rig.shard(&segment, node).0 == lost).unwrap());
                let helpers: BTreeSet<_> = plan.inputs().iter().map(|cell| cell.node).collect();
                (plan.inputs().len() * segment.geometry.symbol + helpers.len() * BLOCK) as u64
            });
            let planned: u64 = planned.sum();
            rig.machine.world().empty(&lost);
            rig.take_total();
            rig.settle();
            assert_eq!(
                (rig.take_total().bytes_read, rig.volume.status().repair.bytes_read),
                (planned, planned),
                "{code}"
            );
        }
    });
}

#[test]
fn long_shards_are_rebuilt_without_the_helpers_checksums_unless_a_helper_is_wrong() {
    with_seeds(0..4, |seed| {
        let mut rig = wide(code(8, 4), 1);
        rig.options.quick_rebuild_from = 0;
        rig.remount(|_| {});
        let (segment, lost) = (rig.segments().remove(0), rig.mirrors(false).remove(0));
        let node = (0..12).find(|&node| rig.shard(&segment, node).0 == lost).unwrap();
        let (sealed, plan) = (rig.shard(&segment, node), Code::new(code(8, 4)).repairer(node));
        let sealed = rig.machine.world()[&sealed.0].tree().get(&sealed.1);
        let (has_wrong_helper, cell) = (seed > 0, *pick(plan.inputs()).unwrap());
        if has_wrong_helper {
            rig.flip_bit(&segment, cell.node, (15 - cell.column) * segment.geometry.symbol);
        }
        rig.machine.world().empty(&lost);
        rig.settle();
        let (disk, path) = rig.shard(&rig.segments()[0], node);
        assert!(rig.machine.world()[&disk].tree().get(&path) == sealed);
        let planned = (plan.inputs().len() * segment.geometry.symbol) as u64;
        assert_eq!(rig.volume.status().repair.bytes_read > planned, has_wrong_helper);
        rig.assert_sound();
    });
}

#[test]
fn a_bad_helper_costs_a_full_decode_of_just_that_part() {
    seeded(|| {
        let mut rig = wide(code(8, 4), 1);
        let segment = rig.segments().remove(0);
        let helper = Code::new(segment.geometry.code).repairer(0).inputs()[0];
        let (body, symbol) = (segment.geometry.body_len() as u64, segment.geometry.symbol);
        rig.flip_bit(&segment, helper.node, body as usize - 1 - helper.column * symbol);
        let lost = rig.shard(&segment, 0).0;
        rig.machine.world().empty(&lost);
        while rebuilt(&rig) == 0 {
            rig.take_total();
            rig.volume.step().unwrap();
        }
        // The plan reads a little over half of Reed-Solomon's, and a block is an eighth of a symbol.
        assert!(rig.take_total().bytes_read < 8 * body * 9 / 10);
        rig.assert_sound();
        rig.volume.run(Task::Scrub).unwrap();
        assert_eq!(rig.volume.status().scrub.unwrap().damaged, 0);
    });
}

#[test]
fn segments_with_the_least_redundancy_go_first() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(4, 2, 10), 30);
        let lost: Vec<_> = [0, 1].map(|number| rig.volume.pool().membership.find(&disk(number)).unwrap()).into();
        let lacking = |rig: &Rig, count| {
            let lacks = |segment: &&crate::segment::Segment| {
                segment.disks().iter().filter(|id| lost.contains(id)).count() == count
            };
            rig.segments().iter().filter(lacks).count()
        };
        let waiting = lacking(&rig, 1);
        assert!(waiting > 0 && lacking(&rig, 2) > 0);
        [0, 1].into_iter().for_each(|number| _ = rig.machine.world().pull(&disk(number)));
        while lacking(&rig, 2) > 0 {
            assert_eq!(lacking(&rig, 1), waiting);
            assert_eq!(rig.volume.step(), Ok(true));
        }
        rig.assert_sound();
    });
}

#[test]
fn a_repair_resumes_after_a_crash() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(4, 2, 6), 10);
        rig.machine.world().empty(&disk(0));
        // With a limit, a step repairs one segment.
        rig.volume.limit_rates(Some(1 << 30), None);
        while rebuilt(&rig) < 6 * SHARD {
            rig.volume.step().unwrap();
        }
        rig.sync().unwrap();
        let mut rig = rig.fork(|world| world.cut_power());
        rig.assert_sound();
        assert_eq!(rebuilt(&rig), 4 * SHARD);
    });
}

#[test]
fn a_repair_survives_the_loss_of_its_target() {
    with_seeds(0..12, |seed| {
        let mut rig = with_segments(Rig::new(4, 2, 6), 10);
        rig.machine.world().empty(&disk(0));
        rig.machine.after(fastrand::u64(..200), move |world| match seed % 2 {
            0 => _ = world.unplug(&disk(0)),
            _ => world.empty(&disk(0)),
        });
        (0..30).for_each(|_| _ = rig.volume.step());
        rig.machine.cancel_mishaps();
        rig.verify();
        rig.machine.world().mount_new(&disk(0), DISK_SIZE);
        rig.assert_sound();
    });
}

#[test]
fn when_a_repair_reports_success_any_r_disks_may_go_with_the_power() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(4, 2, 6), 3);
        let lost = pick_some(rig.mirrors(true), 2);
        lost.iter().for_each(|path| _ = rig.machine.world().unplug(path));
        rig.add_file("degraded", 3 * rig.segment_size() + 100);
        rig.work(30);
        lost.iter().for_each(|path| rig.machine.world().mount_new(path, DISK_SIZE));
        rig.volume.run(Task::Repair).unwrap();
        assert_eq!((rig.volume.status().health, rig.volume.status().can_lose), (Health::Healthy, 2));
        for (a, b) in (0..6).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let mut world = rig.machine.now().world;
            world.cut_power();
            [a, b].into_iter().for_each(|number| _ = world.pull(&disk(number)));
            Rig::mount(Machine::boot(world), rig.options.clone(), vec![rig.model.named()]);
        }
    });
}

#[test]
fn past_what_the_code_can_mend_only_the_listed_ranges_give_eio() {
    seeded(|| {
        let (machine, options) = machine_with(&[DISK_SIZE; 6]);
        let rs = Params::choose(4, 2, Some(Family::Rs), None, None).unwrap();
        let mut rig = with_segments(Rig::create(machine, options, rs, 4 * BLOCK), 4);
        let (segment, file) = (rig.segments().remove(1), rig.ino("file"));
        let lost = rig.shard(&segment, 0).0;
        [4, 5].into_iter().for_each(|parity| rig.flip_bit(&segment, parity, 0));
        rig.machine.world().empty(&lost);
        rig.volume.run(Task::Repair).unwrap();

        let offset = (rig.segment_size() + 3 * BLOCK) as u64;
        let status = rig.volume.status();
        assert_eq!(status.damaged, [Damage { path: "/file".into(), offset, length: BLOCK as u64 }]);
        assert_eq!((status.health, status.can_lose), (Health::Degraded, 0));
        for (at, block) in (0..).step_by(BLOCK).zip(rig.model.nodes[&file].data.chunks(BLOCK)) {
            let read = rig.fs().read(file, at, BLOCK).map(|read| read == block).map_err(|error| error.errno());
            assert_eq!(read, if at == offset { Err(libc::EIO) } else { Ok(true) }, "at {at}");
        }
        rig.apply(crate::sim::ops::Op::Write(file, offset as usize..offset as usize + BLOCK, 1));
        rig.assert_sound();
    });
}

#[test]
fn a_lost_disk_that_comes_back_mends_what_its_repair_could_not() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(2, 1, 3), 2);
        rig.machine.world().mount_new(&disk(3), DISK_SIZE);
        rig.volume.run(Task::AddSpares(vec![disk(3)])).unwrap();
        let segment = rig.segments().remove(0);
        let lost = rig.shard(&segment, 0).0;
        rig.flip_bit(&segment, 1, 0);
        let slot = rig.machine.world().pull(&lost).unwrap();
        rig.settle();
        assert_ne!(rig.volume.status().damaged, []);
        rig.machine.world().put_back(slot, &lost);
        rig.settle();
        rig.verify();
        rig.assert_sound();
    });
}

#[test]
fn a_mount_claims_no_redundancy_that_it_has_not_checked() {
    seeded(|| {
        let mut rig = Rig::filled(4, 2, 6);
        let slot = rig.machine.world().pull(&disk(0)).unwrap();
        rig.volume.pool().probe();
        rig.add_file("degraded", 2 * rig.segment_size());
        rig.options.check_at_open = std::time::Duration::ZERO;
        rig.remount(|world| world.put_back(slot, &disk(0)));
        assert_eq!((rig.volume.status().health, rig.volume.status().can_lose), (Health::Repairing, 0));
        rig.assert_sound();
        rig.remount(|_| {});
        assert_eq!((rig.volume.status().health, rig.volume.status().can_lose), (Health::Healthy, 2));
    });
}

#[test]
fn with_more_disks_than_n_a_repair_reads_from_and_writes_to_all_of_them() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(4, 2, 10), 100);
        let before: Vec<_> = (1..10).map(|number| rig.stored(&disk(number))).collect();
        rig.machine.world().pull(&disk(0));
        rig.take_total();
        rig.settle();
        for (path, before) in (1..10).map(disk).zip(before) {
            let read = rig.machine.world()[&path].counts.bytes_read;
            assert!(read > 4 * SHARD && rig.stored(&path) > before, "{path:?}");
        }
        rig.assert_sound();
    });
}

#[test]
fn free_space_is_used_only_after_the_grace_period_or_when_asked() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(2, 1, 4), 10);
        rig.options.grace = std::time::Duration::from_secs(3600);
        rig.remount(|world| _ = world.pull(&disk(0)));
        rig.settle();
        assert_eq!((rig.volume.status().health, rebuilt(&rig)), (Health::Degraded, 0));
        rig.volume.run(Task::Repair).unwrap();
        rig.assert_sound();
    });
}

#[test]
fn a_former_member_that_still_holds_data_is_not_wiped_to_be_added() {
    seeded(|| {
        let mut rig = with_segments(Rig::new(2, 1, 4), 6);
        let slot = rig.machine.world().pull(&disk(0)).unwrap();
        rig.volume.run(Task::Remove(disk(0))).unwrap();
        rig.machine.world().put_back(slot, &disk(0));
        let before = rig.stored(&disk(0));
        let refusal = rig.volume.run(Task::Add(vec![disk(0)])).unwrap_err();
        assert!(refusal.to_string().contains("empty it to reuse it"), "{refusal}");
        assert!(before > 0 && rig.stored(&disk(0)) == before);
        rig.machine.world().empty(&disk(0));
        rig.volume.run(Task::Add(vec![disk(0)])).unwrap();
        rig.assert_sound();
    });
}
