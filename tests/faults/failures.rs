//! One disk returns errors, goes read-only, is slow or hangs, and programs notice nothing.

use std::time::Duration;

use crate::common::{KIB, wait_until};
use crate::device::{Device, Throttle};
use crate::load::Load;
use crate::rig::{Rig, UNHEALTHY, count, write_durably};

/// Far beyond the patience of any test, so one that passes has not waited for it.
const NEVER: &str = "3600s";

#[test]
fn a_disk_that_returns_eio_is_failed_and_taken_back() {
    let mut rig = Rig::on_devices(6, &[]);
    rig.store("before", 4);
    let victim = rig.mirrors()[0];
    let mut running = Load::new(&rig.mnt, 1).start();
    running.advance(10);
    rig.device(victim).cut_power();
    rig.wait_for_disk(victim, "failed");
    rig.wait_for("one more disk may go", |status| status["health"] == "degraded" && status["can_lose"] == 1);
    let row = rig.row(victim);
    assert!(count(&row["read_errors"]) + count(&row["write_errors"]) > 0, "{row}");
    running.advance(30);
    let mut load = running.finish();
    assert_eq!(rig.mirrors().len(), 3);
    rig.store("degraded", 2);
    rig.verify();

    rig.device(victim).restore_power();
    rig.await_whole();
    rig.verify_without(&[victim % 6 + 1, (victim + 1) % 6 + 1]);
    rig.mount(&[]);
    load.verify();
}

#[test]
fn an_idle_disk_that_dies_shows_its_error_and_is_not_taken_for_a_new_one() {
    let mut rig = Rig::on_devices(3, &[]);
    rig.store("data", 1);
    rig.device(2).cut_power();
    rig.wait_for_disk(2, "failed");
    rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY).says("/d2");
    let row = rig.row(2);
    assert!(row["state"] == "failed" && count(&row["read_errors"]) > 0, "{row}");
    rig.remount(&[]);
    rig.pbfs(&["status", "mnt"]).exits(UNHEALTHY).says("Input/output error");
    rig.verify();
    rig.device(2).restore_power();
    rig.await_whole();
}

#[test]
fn a_read_only_disk_is_still_read_and_its_shards_go_to_a_spare() {
    let mut rig = Rig::with_devices(&[96; 4]);
    let spare = rig.disks.pop().unwrap();
    rig.mount(&["--shard-size", "128K", "--grace", "1s"]);
    rig.store("before", 4);
    rig.device(1).turn_read_only();
    rig.store("after", 2);
    rig.wait_for_disk(1, "read-only");
    assert!(count(&rig.row(1)["write_errors"]) > 0);
    rig.verify();

    rig.pbfs(&["add", "mnt", "--spare", spare.to_str().unwrap()]).ok();
    let status = rig.await_whole();
    // What it still had was copied; only what it missed had to be rebuilt.
    assert!(count(&status["repair"]["bytes_rebuilt"]) < 2048 * KIB, "{status:#}");
    rig.device(1).unmount();
    rig.verify_without(&[2]);
}

#[test]
fn reads_go_round_a_slow_disk() {
    let mut rig = Rig::on_devices(6, &[]);
    rig.store("data", 16);
    rig.remount(&["--deadline", NEVER]);
    rig.await_whole();
    let slow = (1..=6).find(|number| !rig.mirrors().contains(number)).unwrap();
    let mut throttle = Throttle::new(rig.pid() as u32);
    throttle.limit(rig.device(slow), 4 * KIB, 0);
    let before = rig.device(slow).traffic();
    rig.verify();
    // Its share is nearly 3 MiB, which would take twelve minutes.
    assert!(rig.device(slow).traffic().read - before.read < 512 * KIB);
    let status = rig.wait_for_disk(slow, "slow");
    assert_eq!(status["health"], "healthy");
}

#[test]
fn a_disk_that_is_slow_to_read_is_gone_round_although_it_takes_commits() {
    let mut rig = Rig::on_devices(6, &[]);
    rig.sh("head -c 16M /dev/urandom >mnt/file").ok();
    rig.remount(&["--deadline", NEVER, "--readahead", "0"]);
    rig.await_whole();
    let slow = rig.mirrors()[0];
    let mut throttle = Throttle::new(rig.pid() as u32);
    throttle.limit(rig.device(slow), 12 * KIB, 0);
    let (mut running, file) = (Load::new(&rig.mnt, 2).start(), std::fs::File::open(rig.mnt.join("file")).unwrap());
    running.advance(5);
    let mut blocks = (0..4096).map(|index| index * 1031 % 4096);
    let has_gone_round = blocks.any(|block| {
        std::os::unix::fs::FileExt::read_exact_at(&file, &mut [0; 4096], block * 4096).unwrap();
        block % 8 == 0 && rig.row(slow)["state"] == "slow"
    });
    drop(throttle);
    running.finish();
    assert!(has_gone_round);
}

#[test]
fn a_hung_disk_is_failed_at_the_deadline_and_its_late_writes_do_no_harm() {
    let mut rig = Rig::on_devices(6, &["--deadline", "2s"]);
    rig.store("before", 2);
    let victim = rig.mirrors()[0];
    let mut running = Load::new(&rig.mnt, 2).start();
    running.advance(10);
    let frozen = rig.device(victim).freeze();
    rig.wait_for_disk(victim, "hung");
    assert!(count(&rig.row(victim)["write_errors"]) > 0);
    running.advance(40);
    drop(frozen);
    running.advance(20);
    let mut load = running.finish();
    rig.await_whole();
    rig.assert_scrubs_clean();
    rig.verify_without(&[victim % 6 + 1, (victim + 1) % 6 + 1]);
    rig.mount(&[]);
    load.verify();
}

#[test]
fn status_unmount_and_the_next_mount_do_not_wait_for_a_hung_disk() {
    let mut rig = Rig::on_devices(6, &["--deadline", NEVER]);
    rig.store("before", 1);
    let victim = rig.mirrors()[0];
    let frozen = rig.device(victim).freeze();
    // More than a segment, so that the daemon starts to seal one, and too little to hold up the writer.
    rig.sh("head -c 600K mnt/data/before/large >mnt/copy").ok();
    rig.wait_for_disk(victim, "slow");
    let mut unmount = rig.start(&["unmount", "mnt"]);
    wait_until("the unmount returns", || unmount.try_wait().unwrap().is_some());
    assert!(unmount.wait().unwrap().success());

    // The old daemon cannot end while the kernel holds one of its threads.
    rig.mount(&["--deadline", "2s"]);
    rig.sh("head -c 600K mnt/data/before/large | cmp - mnt/copy").ok();
    write_durably(&rig.mnt.join("later"), b"x").unwrap();
    drop(frozen);
    rig.await_whole();
    rig.assert_scrubs_clean();
}

#[test]
fn an_idle_pool_leaves_its_disks_alone_even_when_degraded() {
    let mut rig = Rig::on_devices(6, &["--grace", "1s"]);
    rig.store("data", 2);
    rig.device(6).detach();
    rig.wait_for_disk(6, "missing");
    rig.store("more", 1);
    let traffic = || {
        rig.devices[..5].iter().for_each(Device::flush);
        rig.devices[..5].iter().map(Device::traffic).collect::<Vec<_>>()
    };
    // Ten seconds after the last change, it tidies up once.
    std::thread::sleep(Duration::from_secs(12));
    wait_until("no disk is touched for six seconds", || {
        let before = traffic();
        for _ in 0..6 {
            rig.status();
            rig.sh("df mnt").ok();
            std::thread::sleep(Duration::from_secs(1));
        }
        traffic() == before
    });
}
