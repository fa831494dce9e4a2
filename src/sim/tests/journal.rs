//! After every commit, each mirror shows by itself where the journal ends.

use crate::sim::machine::World;
use crate::sim::ops::Op;
use crate::sim::rig::{DISK_SIZE, KIB, Rig, code, machine_with};
use crate::sim::with_seeds;

fn assert_any_one_mirror_is_trusted(rig: &Rig) {
    let mut others = rig.mirrors(true);
    others.swap_remove(fastrand::usize(..others.len()));
    let alone = rig.fork(|world: &mut World| {
        world.cut_power();
        others.iter().for_each(|disk| _ = world.pull(disk));
    });
    assert!(!alone.forced && alone.fs().store().opening.obstacle.is_none());
}

#[test]
fn a_run_of_small_commits_keeps_its_end_through_checkpoints_and_new_mirrors() {
    with_seeds(0..3, |_| {
        let (machine, options) = machine_with(&[DISK_SIZE; 6]);
        let mut rig = Rig::create(machine, options, code(4, 2), 256 * KIB);
        let (log, mut len) = (rig.add_file("log", 0), 0);
        for commit in 1..=90 {
            let more = if commit % 25 == 0 { 40 * KIB } else { fastrand::usize(1..8 * KIB) };
            rig.apply(Op::Write(log, len..len + more, 1));
            len += more;
            rig.sync().unwrap();
            assert_any_one_mirror_is_trusted(&rig);
            if commit == 20 {
                let mirror = rig.mirrors(true).remove(0);
                rig.machine.world().empty(&mirror);
                rig.settle();
            }
        }
    });
}
