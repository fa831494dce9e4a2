//! Time in which the daemon does not run counts against no disk.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::load::Load;
use crate::rig::Rig;

const DEADLINE: &[&str] = &["--deadline", "3s"];

fn pause(rig: &Rig) {
    rig.signal(Signal::STOP);
    sleep(Duration::from_millis(3500));
    rig.signal(Signal::CONT);
}

#[test]
fn a_pause_beyond_the_deadline_fails_no_disk_and_one_that_hangs_is_still_failed() {
    let mut rig = Rig::on_devices(3, DEADLINE);
    let mut running = Load::new(&rig.mnt, 8).start();
    for _ in 0..3 {
        running.advance(5);
        // A request that is stuck for a moment is sure to be under way when the daemon stops.
        let frozen = rig.device(rig.mirrors()[0]).freeze();
        sleep(Duration::from_millis(200));
        pause(&rig);
        sleep(Duration::from_millis(200));
        drop(frozen);
    }
    running.advance(5);
    assert!(!rig.log().contains("out of service"));

    let frozen = rig.device(1).freeze();
    pause(&rig);
    rig.wait_for_disk(1, "hung");
    drop(frozen);
    let mut load = running.finish();
    rig.await_whole();
    rig.remount(DEADLINE);
    load.verify();
}
