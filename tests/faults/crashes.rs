//! Whatever fsync acknowledged is there after a kill, a power cut, or the loss of too many disks.
//! `scripts/soak-power` runs more rounds, on other seeds.

use std::fs::{self, File};
use std::io::Write;

use fastrand::Rng;
use rustix::process::Signal;

use crate::common::{KIB, random_bytes, wait_until};
use crate::device::Device;
use crate::load::Load;
use crate::rig::{Rig, assert_errno, write_durably};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// The seed, and a generator for each round.
fn rounds() -> (u64, impl Iterator<Item = (u64, Rng)>) {
    let seed = setting("PBFS_SEED", 1);
    let mut rng = Rng::with_seed(seed);
    (seed, (0..setting("PBFS_ROUNDS", 6)).map(move |round| (round, rng.fork())))
}

#[test]
fn kill_9_under_load() {
    let (mut rig, (seed, rounds)) = (Rig::on_directories(12, &[]), rounds());
    let mut load = Load::new(&rig.mnt, seed);
    for (_, mut rng) in rounds {
        let mut running = load.start();
        running.advance(rng.usize(1..120));
        rig.kill();
        load = running.await_errors().0;
        rig.mount(&[]);
        load.verify();
    }
    rig.assert_scrubs_clean();
}

#[test]
fn power_cuts_on_twelve_devices_that_also_destroy_four() {
    let (mut rig, (seed, rounds)) = (Rig::on_devices(12, &[]), rounds());
    let mut load = Load::new(&rig.mnt, seed);
    for (round, mut rng) in rounds {
        // The worst four to lose are four of the five with the metadata.
        let mut lost = if rng.bool() { rig.mirrors() } else { (1..=12).collect() };
        rng.shuffle(&mut lost);
        lost.truncate(if round % 3 == 0 { 0 } else { 4 });

        let mut running = load.start();
        running.advance(rng.usize(1..120));
        // Unless it is stopped, the daemon sees the disks die one by one, and carries on without them.
        if !lost.is_empty() {
            rig.signal(Signal::STOP);
        }
        rig.devices.iter().for_each(Device::cut_power);
        rig.kill();
        load = running.await_errors().0;
        rig.devices.iter().for_each(Device::restore_power);
        lost.iter().for_each(|&number| rig.empty(number));

        rig.mount(&[]);
        load.verify();
        rig.pbfs(&["repair", "mnt"]).ok();
    }
    rig.assert_scrubs_clean();
}

#[test]
fn too_many_disks_die_in_the_middle_of_writing_and_come_back() {
    let (mut rig, (seed, rounds)) = (Rig::on_devices(6, &[]), rounds());
    let mut load = Load::new(&rig.mnt, seed);
    for (round, mut rng) in rounds.step_by(3) {
        let mut lost = if round % 4 < 2 { rig.mirrors() } else { (1..=6).collect() };
        rng.shuffle(&mut lost);
        lost.truncate(3);

        let mut running = load.start();
        running.advance(rng.usize(10..60));
        lost.iter().for_each(|&number| rig.device(number).cut_power());
        let errors;
        (load, errors) = running.await_errors();
        assert!(errors.iter().all(|error| error.raw_os_error() == Some(libc::EIO)), "{errors:?}");
        let status = rig.wait_for_health("failed");
        assert_eq!(status["writable"], false);
        assert_errno(write_durably(&rig.mnt.join("refused"), b"x"), libc::EIO);

        if round % 2 == 0 {
            lost.iter().for_each(|&number| rig.device(number).restore_power());
            rig.await_whole();
            write_durably(&rig.mnt.join("taken"), b"x").unwrap();
            rig.unmount();
        } else {
            // Whether it has changes to lose, and so fails, depends on the moment.
            rig.pbfs(&["unmount", "mnt"]);
            rig.wait_for_exit();
            let refusal = rig.try_mount(&[]).exits(1);
            lost.iter().fold(refusal, |refusal, number| refusal.says(&format!("/d{number}")));
            lost.iter().for_each(|&number| rig.device(number).restore_power());
        }
        rig.mount(&[]);
        load.verify();
        rig.await_whole();
    }
    rig.assert_scrubs_clean();
}

#[test]
fn the_next_fsync_reports_a_write_that_failed_in_the_background() {
    let mut rig = Rig::on_devices(3, &["--deadline", "1s"]);
    let (path, data) = (rig.mnt.join("file"), random_bytes(1, 100 * KIB as usize));
    write_durably(&path, b"").unwrap();
    let frozen = [1, 2].map(|number| rig.device(number).freeze());
    // Closing hands the data to the daemon, which keeps it for a commit of its own.
    File::create(&path).unwrap().write_all(&data).unwrap();
    rig.wait_for_health("failed");
    let file = File::open(&path).unwrap();
    assert_errno(file.sync_all(), libc::EIO);
    assert_errno(file.sync_all(), libc::EIO);

    drop(frozen);
    wait_until("fsync succeeds", || file.sync_all().is_ok());
    drop(file);
    rig.kill();
    rig.mount(&[]);
    assert!(fs::read(&path).unwrap() == data);
}
