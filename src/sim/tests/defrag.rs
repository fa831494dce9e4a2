//! Putting scattered files in order, whatever else happens to them.

use super::seeded;
use crate::disk::BLOCK;
use crate::fs::{Ino, ROOT};
use crate::maintain::Task;
use crate::sim::machine::Machine;
use crate::sim::ops::Op;
use crate::sim::rig::Rig;
use crate::sim::{pick_some, with_seeds};
use crate::status::DefragTotals;

const BLOCKS: usize = 100;
const PIECE: usize = BLOCK / 8;

/// Writes the pieces of a new file in random order.
fn scatter(rig: &mut Rig, name: &str) -> Ino {
    let ino = rig.add_file(name, 0);
    for index in pick_some(0..BLOCKS, BLOCKS) {
        rig.apply(Op::Write(ino, index * PIECE..(index + 1) * PIECE, fastrand::u64(..)));
    }
    rig.sync().unwrap();
    ino
}

fn extents(rig: &Rig, ino: Ino) -> usize {
    rig.fs().store().view().unwrap().extents(ino, 0..u64::MAX).unwrap().count()
}

fn defragment(rig: &Rig) -> DefragTotals {
    rig.volume.run(Task::Defrag(vec![ROOT])).unwrap();
    rig.volume.status().defrag.unwrap()
}

#[test]
fn a_scattered_file_is_rewritten_once_and_no_other() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        rig.add_file("in order", 3 * rig.segment_size());
        let ino = scatter(&mut rig, "scattered");
        let bytes_rewritten = (BLOCKS * PIECE) as u64;
        assert_eq!(
            defragment(&rig),
            DefragTotals { files_checked: 2, files_rewritten: 1, bytes_rewritten, ..DefragTotals::default() }
        );
        assert!(extents(&rig, ino) <= 2);
        assert_eq!(defragment(&rig), DefragTotals { files_checked: 2, ..DefragTotals::default() });
        rig.verify();
        rig.assert_sound();
    });
}

#[test]
fn shared_bytes_stay_shared_and_their_neighbours_move() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        let (ino, copy, half) = (scatter(&mut rig, "scattered"), rig.add_file("copy", 0), BLOCKS * PIECE / 2);
        rig.apply(Op::Share(ino, 0..half, copy, 0));
        rig.assert_sound();
        let used = rig.volume.status().space.used;
        let totals = defragment(&rig);
        assert_eq!((totals.bytes_rewritten, totals.bytes_shared), (half as u64, 2 * half as u64));
        rig.verify();
        rig.assert_sound();
        assert_eq!(rig.volume.status().space.used, used);
    });
}

#[test]
fn a_power_cut_at_any_point_changes_no_file() {
    with_seeds(0..3, |_| {
        let mut rig = Rig::filled(4, 2, 6);
        (0..4).for_each(|index| _ = scatter(&mut rig, &format!("scattered {index}")));
        let work = || {
            defragment(&rig);
            rig.settle();
        };
        for mut moment in rig.machine.moments_in(12, work) {
            moment.world.cut_power();
            Rig::mount(Machine::boot(moment.world), rig.options.clone(), vec![rig.model.named()]).assert_sound();
        }
    });
}

#[test]
fn nothing_is_traded_for_a_stripe_with_less_parity() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        let ino = scatter(&mut rig, "scattered");
        let before = extents(&rig, ino);
        rig.machine.world().pull(&rig.members()[0]);
        let refusal = rig.volume.run(Task::Defrag(vec![ino])).unwrap_err();
        assert!(refusal.to_string().contains("repair the pool first"), "{refusal}");
        assert_eq!(extents(&rig, ino), before);
    });
}
