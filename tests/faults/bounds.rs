//! Descriptors and memory are bounded, and running out is not the disks' fault.

use std::fs;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::common::{KIB, MIB, Pool, random_bytes, sh, wait_until};
use crate::device::Throttle;
use crate::rig::{Rig, count, write_durably};

fn assert_untroubled(rig: &Rig) {
    let status = rig.await_whole();
    let errors =
        |row: &serde_json::Value| ["read", "write", "checksum"].map(|kind| count(&row[format!("{kind}_errors")]));
    assert!(status["disks"].as_array().unwrap().iter().all(|row| errors(row) == [0; 3]), "{status:#}");
    assert!(!rig.log().contains("out of service"));
}

#[test]
fn thousands_of_shards_and_open_files_fit_in_1024_descriptors() {
    let mut rig = Rig::new(Pool::new(12));
    rig.sh("ulimit -n 1024; pbfs mount mnt --disks d1..d12 --shard-size 64K --log-file log").ok();
    rig.adopt();
    rig.store("data", 72);
    assert!(rig.shards(1).len() * 8 > 1024);
    rig.sh("ulimit -n 4096; for _ in {1..1500}; do exec {fd}<mnt/data/data/large; done; pbfs scrub mnt").ok();
    rig.verify();
    assert_untroubled(&rig);
}

#[test]
fn running_out_of_descriptors_fails_no_disk_and_loses_nothing() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("before", 8);
    rig.remount(&[]);
    rig.await_whole();
    let pid = Pid::from_raw(rig.pid());
    let limit = |most| _ = prlimit(pid, Resource::Nofile, Rlimit { current: Some(most), maximum: Some(1024) }).unwrap();

    // A few more than the daemon holds for good: slow, but everything works.
    limit(32);
    rig.store("few", 2);
    rig.verify();

    limit(0);
    let (path, data) = (rig.mnt.join("none"), random_bytes(1, 600 * KIB as usize));
    assert!(write_durably(&path, &data).is_err());
    limit(1024);
    write_durably(&path, &data).unwrap();
    assert_untroubled(&rig);
    rig.assert_scrubs_clean();
    rig.verify_without(&[1, 2]);
}

#[test]
fn writers_wait_for_slow_disks_in_bounded_memory() {
    let mut rig = Rig::with_devices(&[256; 3]);
    rig.mount(&["--shard-size", "1M"]);
    let mut throttle = Throttle::new(rig.pid() as u32);
    rig.devices.iter().for_each(|device| throttle.limit(device, 0, 2 * MIB));
    let before = rig.device(1).traffic().written;
    let root = rig.root.clone();
    let writer = std::thread::spawn(move || _ = sh(&root, "head -c 300M <(yes) >mnt/file").ok());
    wait_until("some is written", || rig.device(1).traffic().written > before + 4 * MIB);
    std::thread::sleep(Duration::from_secs(1));
    assert!(!writer.is_finished() && count(&rig.status()["space"]["used"]) < 100 * MIB);

    drop(throttle);
    writer.join().unwrap();
    rig.sync();
    let status = fs::read_to_string(format!("/proc/{}/status", rig.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse().ok());
    assert!(peak.is_some_and(|peak: u64| peak * KIB < 192 * MIB), "{peak:?} KiB");
    assert_untroubled(&rig);
}
