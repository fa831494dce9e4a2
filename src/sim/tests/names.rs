//! Whiteouts and the flags of `chattr`, against the model and through power cuts.

use crate::fs::{Kind, Protection, ROOT, Rename};
use crate::pool::Feature;
use crate::sim::machine::{Machine, Moment};
use crate::sim::ops::Op;
use crate::sim::rig::Rig;
use crate::sim::{pick, with_seeds};

/// Cuts the power at some moments of `work`. Mounting compares what is left with the model.
fn crash_during(rig: &mut Rig, work: impl FnOnce(&mut Rig)) {
    for Moment { time, mut world } in rig.machine.clone().moments_in(8, || work(rig)) {
        world.cut_power();
        Rig::mount(Machine::boot(world), rig.options.clone(), rig.history.possible(time));
    }
}

#[test]
fn no_crash_parts_a_rename_from_its_whiteout() {
    with_seeds(0..2, |_| {
        let mut rig = Rig::new(2, 1, 3);
        rig.add_file("0", 100);
        let place = |number: u32| (ROOT, number.to_string().into_bytes());
        crash_during(&mut rig, |rig| {
            for number in 0..4 {
                rig.apply(Op::Whiteout(place(number), place(number + 1), Rename::Replace));
                rig.sync().unwrap();
            }
        });
        assert_eq!(rig.model.of_kind(Kind::CharDevice).count(), 4);
    });
}

#[test]
fn flags_forbid_what_the_model_forbids_and_outlast_crashes() {
    let both = Protection { immutable: true, append_only: true };
    let choices = [Protection::NONE, Protection::NONE, Protection::IMMUTABLE, Protection::APPEND_ONLY, both];
    with_seeds(0..8, |_| {
        let mut rig = Rig::new(2, 1, 3);
        rig.work(30);
        rig.apply(Op::Protect(ROOT, Protection::NONE));
        assert!(!rig.volume.pool().label().has_feature(Feature::ProtectedFiles));
        crash_during(&mut rig, |rig| {
            for _ in 0..40 {
                rig.apply(Op::Protect(*pick(rig.model.nodes.keys()).unwrap(), pick(choices).unwrap()));
                rig.work(5);
            }
        });
        rig.assert_sound();
    });
}
