//! What an idle pool writes, on the simulated clock.

use std::time::Duration;

use super::seeded;
use crate::clock::{Instant, simulated};
use crate::maintain::duty::{self, Duty};
use crate::sim::ops::Op;
use crate::sim::rig::{KIB, Rig};

const TICK: Duration = Duration::from_millis(500);

fn pass_time(rig: &Rig, duties: &mut [Duty], seconds: u64) {
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(seconds) {
        duties.iter_mut().for_each(|duty| _ = duty.step(&rig.volume));
        simulated::advance(TICK);
    }
}

fn labels_know_the_last_commit(rig: &Rig) -> bool {
    rig.volume.pool().label().history.floor == rig.fs().store().mirrors.position()
}

#[test]
fn a_trickle_costs_little_more_than_its_journal_and_the_pool_still_comes_to_rest() {
    seeded(|| {
        let mut rig = Rig::new(4, 2, 6);
        let (log, mut duties) = (rig.add_file("log", 0), duty::all(&rig.volume));
        pass_time(&rig, &mut duties, 15);
        rig.take_total();
        let lines = 100;
        for line in 0..lines {
            rig.apply(Op::Write(log, 100 * line..100 * (line + 1), 1));
            rig.sync().unwrap();
            pass_time(&rig, &mut duties, 15);
            assert!(line > 0 || labels_know_the_last_commit(&rig));
        }
        // A record and an end block on each of three mirrors take 24 KiB.
        let written = rig.take_total().bytes_written as usize / lines;
        assert!(written < 64 * KIB, "{written} bytes for each line");

        pass_time(&rig, &mut duties, 300);
        assert!(labels_know_the_last_commit(&rig) && rig.fs().store().segments().buffer.unsealed_bytes() == 0);
        rig.take_total();
        pass_time(&rig, &mut duties, 4000);
        assert_eq!(rig.take_total().requests, 0);
    });
}
