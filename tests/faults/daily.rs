//! The commands of daily work: list, offline, online, cancel, clear and forget.

use std::fs;
use std::process::Child;

use serde_json::Value;

use crate::common::Pool;
use crate::rig::{Rig, SMALL, UNHEALTHY, count};

/// Other tests have pools mounted as well.
fn entry_of<'a>(list: &'a Value, pool: &Pool) -> Option<&'a Value> {
    list.as_array().unwrap().iter().find(|entry| entry["mountpoint"] == pool.mnt.to_str().unwrap())
}

#[test]
fn list_and_a_bare_status_show_every_pool() {
    let (mut one, two) = (Pool::mounted(3, &[]), Pool::mounted(3, &[]));
    two.pull(1);
    two.wait_for_disk(1, "missing");
    let listed = one.pbfs(&["list", "--json"]).ok().json();
    let healths = [&one, &two].map(|pool| entry_of(&listed["pools"], pool).unwrap()["health"].clone());
    assert_eq!(healths, ["healthy", "degraded"]);
    let pages = one.pbfs(&["status"]).says(one.mnt.to_str().unwrap()).says(two.disk(1).to_str().unwrap());
    assert_ne!(pages.code, Some(0));

    one.kill();
    two.sh("pbfs list | grep \"$PWD/mnt  *degraded\"").ok();
    two.pbfs(&["list"]).ok().says(&format!("the daemon of {} has died", one.mnt.display()));
    assert!(entry_of(&two.pbfs(&["status", "--json"]).exits(1).json()["unanswered"], &one).is_some());
    let up = |pool: &Pool, value| format!("pbfs_up{{mountpoint=\"{}\"}} {value}", pool.mnt.display());
    let metrics = two.pbfs(&["status", "--prometheus"]).exits(1).says(&up(&one, 0)).says(&up(&two, 1));
    fs::write(two.root.join("metrics"), metrics.stdout).unwrap();
    two.sh("promtool check metrics <metrics").ok();
}

#[test]
fn an_offline_disk_can_be_unmounted_and_checked_and_no_spare_takes_its_place() {
    let mut rig = Rig::with_devices(&[48; 4]);
    let spare = rig.disks.pop().unwrap();
    rig.mount(&[SMALL, &["--grace", "0", "--spare", spare.to_str().unwrap()]].concat());
    rig.store("before", 2);
    let (number, before) = (rig.mirrors()[0], rig.status());
    let [disk, other] = [number, number % 3 + 1].map(|number| rig.disk(number).to_str().unwrap().to_owned());
    rig.pbfs(&["offline", "mnt", &disk]).ok().says("can be unmounted");
    rig.pbfs(&["offline", "mnt", &other]).exits(1).says("stays online");
    rig.sh(&format!("umount {disk}; e2fsck -fn {}", rig.device(number).image().display())).ok();
    rig.store("meanwhile", 2);
    rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY).says("is offline").says("pbfs online");
    rig.pbfs(&["online", "mnt", &disk]).exits(1).says("bare mount point");
    rig.pbfs(&["status", "mnt", "--devices"]).exits(UNHEALTHY).says("offline").says("was /dev/loop");

    rig.device(number).mount();
    let after = rig.pbfs(&["online", "mnt", &disk, "--json"]).ok().json();
    assert_eq!((&after["health"], &after["disks"][3]["state"]), (&"healthy".into(), &"spare".into()));
    assert_eq!(after["disks"][number - 1]["id"], before["disks"][number - 1]["id"]);
    rig.verify_without(&[number % 3 + 1]);
}

#[test]
fn errors_and_the_device_outlast_a_crash_until_they_are_cleared() {
    let mut rig = Rig::with_devices(&[32; 3]);
    rig.mount(SMALL);
    rig.store("data", 2);
    fs::write(&rig.shards(2)[0], vec![7; 64 << 10]).unwrap();
    rig.pbfs(&["scrub", "mnt"]).ok();
    let row = rig.row(2);
    assert!(count(&row["checksum_errors"]) > 0 && row["device"].as_str().unwrap().starts_with("/dev/loop"), "{row}");
    rig.unmount();
    rig.device(2).unmount();
    rig.mount(&[]);
    rig.kill();
    rig.mount(&[]);
    assert_eq!((&rig.row(2)["checksum_errors"], &rig.row(2)["device"]), (&row["checksum_errors"], &row["device"]));
    rig.pbfs(&["clear", "mnt"]).ok();
    rig.kill();
    rig.mount(&[]);
    assert_eq!(rig.row(2)["checksum_errors"], 0);
}

/// Cancels the work of `command`, which then has to fail.
#[track_caller]
fn cancel(rig: &Rig, mut command: Child, kind: &str, report: &str) {
    rig.await_progress(kind, 1);
    rig.pbfs(&["cancel", "mnt"]).ok().says(report);
    assert_eq!(command.wait().unwrap().code(), Some(1));
}

#[test]
fn cancel_stops_a_scrub_a_drain_and_a_recode_for_good() {
    let mut rig = Rig::on_directories(5, &["--data", "2", "--parity", "1", "--repair-rate", "1M"]);
    rig.store("data", 24);
    rig.pbfs(&["cancel", "mnt"]).ok().says("nothing to cancel");
    let scrubbed = rig.pbfs(&["scrub", "mnt", "--json"]).ok().json()["scrub"].clone();
    cancel(&rig, rig.start(&["scrub", "mnt", "--rate", "1M"]), "scrub", "cancelled the scrub");
    cancel(&rig, rig.start(&["remove", "mnt", "d1"]), "drain", "d1 stays in the pool");
    cancel(&rig, rig.start(&["replace", "mnt", "d2", "new"]), "drain", "new until you `pbfs remove` it");
    cancel(&rig, rig.start(&["recode", "mnt", "--data", "4", "--parity", "2"]), "recode", "stays as it is");
    rig.kill();
    rig.mount(&["--repair-rate", "1"]);
    let status = rig.pbfs(&["repair", "mnt", "--json"]).ok().json();
    assert_eq!((&status["activity"], &status["scrub"], &status["code"]["data"]), (&Value::Null, &scrubbed, &2.into()));
    assert!(status["disks"].as_array().unwrap().iter().all(|disk| disk["state"] == "online"), "{status:#}");
    let left_over = rig.pbfs(&["recode", "mnt", "--dry-run", "--json"]).ok().json();
    assert!(count(&left_over["bytes_to_move"]) > 0);
    rig.verify_without(&[1]);
}

#[test]
fn cancelling_a_recode_to_less_parity_gives_the_parity_back() {
    let mut rig = Rig::on_directories(4, &["--data", "2", "--parity", "2", "--repair-rate", "1M"]);
    rig.store("data", 8);
    cancel(&rig, rig.start(&["recode", "mnt", "--parity", "1"]), "recode", "rewritten to get it back");
    assert_eq!(rig.pbfs(&["repair", "mnt", "--rate", "0", "--json"]).ok().json()["can_lose"], 2);
    // A recode that has ended is not undone.
    rig.pbfs(&["recode", "mnt", "--parity", "1"]).ok();
    rig.pbfs(&["cancel", "mnt"]).ok().says("nothing to cancel");
    rig.verify();
}

#[test]
fn cancel_goes_back_only_to_a_code_that_was_meant_and_that_fits() {
    let mut rig = Rig::with_devices(&[32; 4]);
    rig.mount(&[SMALL, &["--data", "2", "--parity", "2", "--repair-rate", "100K"]].concat());
    rig.store("data", 16);
    let start = |data: u64| {
        let mut command = rig.start(&["recode", "mnt", "--data", &data.to_string(), "--parity", "1"]);
        rig.wait_for("the code has changed", |status| status["code"]["data"] == data);
        command.kill().and_then(|()| command.wait()).unwrap();
    };
    start(3);
    start(1);
    rig.pbfs(&["cancel", "mnt"]).ok().says("2+2");

    start(3);
    rig.sh("head -c 32M /dev/urandom >mnt/more; sync mnt/more").ok();
    rig.pbfs(&["cancel", "mnt"]).exits(1).says("cannot be taken back").says("would fit");
    assert_eq!(rig.status()["code"]["parity"], 1);
}

#[test]
fn ctrl_c_says_that_the_work_goes_on() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("data", 4);
    rig.sh("timeout --signal INT 1 pbfs scrub mnt --rate 100K").exits(124).says("the work goes on").says("pbfs cancel");
    assert_eq!(rig.status()["activity"]["kind"], "scrub");
}

#[test]
fn forget_empties_only_what_has_left_its_pool() {
    let mut rig = Rig::on_directories(5, &["--data", "2", "--parity", "1"]);
    rig.store("data", 2);
    rig.pull(4);
    rig.wait_for_disk(4, "missing");
    rig.sh("pbfs forget d1").exits(1).says("in use");
    rig.sh("pbfs forget d4.pulled").exits(1).says("it is a member");
    rig.sh("pbfs remove mnt d4").ok();
    rig.unmount();
    rig.sh("mkdir other; touch other/notes d4.pulled/notes").ok();
    let before = rig.fingerprint();
    rig.sh("pbfs forget d4.pulled d1").exits(1).says("d1 is left alone").says("--force");
    rig.sh("pbfs forget d1..d3 d5").exits(1).says("it is a member");
    rig.sh("pbfs forget --force d4.pulled other").exits(1).says("no disk of pbfs");
    assert_eq!(rig.fingerprint(), before);
    rig.sh("mkdir away; mv d[1235] away; pbfs forget d4.pulled").exits(1).says("cannot be found");

    rig.sh("mv away/* .; pbfs forget d4.pulled").ok().says("deleted what the pool");
    assert_eq!(rig.sh("ls -A d4.pulled").stdout, "notes\n");
    rig.mount(&[]);
    rig.verify();
    rig.unmount();
    rig.sh("pbfs forget --force d1..d3 d5; rmdir d[1235]").ok();
}
