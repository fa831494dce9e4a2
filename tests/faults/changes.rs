//! The pool grows, shrinks and changes its code while mounted. Each change is killed half-way, and
//! asked for again.

use crate::common::{KIB, MIB, wait_until};
use crate::load::Load;
use crate::rig::{Rig, count, files};

const SLOWLY: &[&str] = &["--repair-rate", "1M"];

/// Kills the daemon in the middle of `command`, with programs writing; then shows that the pool can do
/// without `spare` disks at that point, lets it finish by itself, and runs the command twice more.
fn interrupt(rig: &mut Rig, command: &[&str], activity: &str, spare: &[usize]) {
    rig.remount(SLOWLY);
    let load = Load::new(&rig.mnt, 5);
    let mut first = rig.start(command);
    rig.await_progress(activity, 512 * KIB);
    let mut running = load.start();
    running.advance(15);
    rig.kill();
    let mut load = running.await_errors().0;
    assert!(!first.wait().unwrap().success());
    rig.pbfs(&["unmount", "mnt"]).ok();
    rig.verify_without(spare);

    rig.mount(SLOWLY);
    rig.await_progress(activity, 0);
    load.verify();
    let running = load.start();
    rig.pbfs(&["repair", "mnt", "--rate", "0"]).ok();
    rig.pbfs(command).ok();
    let mut load = running.finish();
    rig.pbfs(command).ok();
    rig.remount(&[]);
    load.verify();
    rig.assert_scrubs_clean();
}

fn paths(rig: &Rig) -> Vec<String> {
    let status = rig.status();
    let name = |row: &serde_json::Value| row["path"].as_str().unwrap().rsplit('/').next().unwrap().to_owned();
    let mut names: Vec<_> = status["disks"].as_array().unwrap().iter().map(name).collect();
    names.sort();
    names
}

#[test]
fn add_evens_out_disks_of_any_size() {
    let mut rig = Rig::with_devices(&[64, 64, 64, 64, 128]);
    let added = rig.disks.split_off(3);
    rig.mount(&["--shard-size", "128K"]);
    rig.store("data", 16);
    let command = ["add", "mnt", added[0].to_str().unwrap(), added[1].to_str().unwrap()];
    interrupt(&mut rig, &command, "rebalance", &[1]);
    rig.disks.extend(added);
    let shards: Vec<_> = (1..=5).map(|number| rig.shards(number).len()).collect();
    let (least, most) = (shards[..4].iter().min().unwrap(), shards[..4].iter().max().unwrap());
    assert!(least * 3 > most * 2 && shards[4] * 2 > most * 3, "{shards:?}");
    rig.verify_without(&[5]);
}

#[test]
fn remove_drains_a_disk_and_leaves_it_empty() {
    let mut rig = Rig::on_directories(7, &["--data", "4", "--parity", "2"]);
    rig.store("data", 16);
    let leaving = rig.mirrors()[0];
    let name = format!("d{leaving}");
    interrupt(&mut rig, &["remove", "mnt", &name], "drain", &[leaving, leaving % 7 + 1]);
    assert!(!paths(&rig).contains(&name) && files(rig.disk(leaving)).is_empty());
    rig.disks.remove(leaving - 1);
    rig.pbfs(&["remove", "mnt", rig.disk(1).to_str().unwrap()]).exits(1).says("recode");
    rig.verify_without(&[1, 2]);
}

#[test]
fn remove_and_recode_are_refused_up_front_when_the_data_would_not_fit() {
    let mut rig = Rig::with_devices(&[32; 4]);
    rig.mount(&["--shard-size", "128K", "--data", "2", "--parity", "1"]);
    rig.store("data", count(&rig.status()["space"]["total"]) * 85 / 100 / MIB);
    let before = rig.status();
    rig.pbfs(&["remove", "mnt", rig.disk(4).to_str().unwrap()]).exits(1).says("would fit");
    rig.pbfs(&["recode", "mnt", "--parity", "2"]).exits(1).says("would fit");
    rig.pbfs(&["recode", "mnt", "--data", "4"]).exits(1).says("5 working disks");
    let after = rig.await_whole();
    assert_eq!((&after["code"], &after["disks"][3]["state"]), (&before["code"], &"online".into()));

    // Where it just fits, the old segments have to make room for the new ones.
    rig.pbfs(&["recode", "mnt", "--data", "3"]).ok();
    rig.verify_without(&[2]);
}

#[test]
fn replace_copies_from_a_working_disk_and_rebuilds_a_dead_one() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 16);
    interrupt(&mut rig, &["replace", "mnt", "d1", "new1"], "drain", &[2, 3]);
    assert!(files(rig.disk(1)).is_empty());
    rig.disks[0] = rig.root.join("new1");

    rig.pbfs(&["replace", "mnt", "d2", "d4"]).exits(1).says("member already");
    let copied = rig.pbfs(&["replace", "mnt", "d2", "new2", "--json"]).ok().json();
    assert_eq!(copied["repair"]["bytes_rebuilt"], 0);
    rig.remove(3);
    for _ in 0..2 {
        let rebuilt = rig.pbfs(&["replace", "mnt", "d3", "new3", "--json"]).ok().json();
        assert!(count(&rebuilt["repair"]["bytes_rebuilt"]) > 4 * MIB);
    }
    assert_eq!(paths(&rig), ["d4", "d5", "d6", "new1", "new2", "new3"]);
    // The command line may still be the old one.
    rig.verify_without(&[4, 5]);
}

#[test]
fn spares_are_added_remembered_used_and_removed() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("data", 2);
    for _ in 0..2 {
        rig.pbfs(&["add", "mnt", "--spare", "s1..s2"]).ok();
    }
    rig.remount(&["--grace", "0s"]);
    assert_eq!(paths(&rig), ["d1", "d2", "d3", "s1", "s2"]);
    for _ in 0..2 {
        rig.pbfs(&["remove", "mnt", "s1"]).ok();
    }
    assert!(files(&rig.root.join("s1")).is_empty());
    rig.remove(1);
    rig.wait_for("the spare has taken over", |_| paths(&rig) == ["d2", "d3", "s2"]);
    rig.await_whole();
    rig.verify_without(&[2]);
}

#[test]
fn recode_widens_4_plus_2_to_8_plus_4() {
    let mut rig = Rig::on_directories(6, &["--code", "c2"]);
    rig.store("data", 12);
    rig.pbfs(&["add", "mnt", "d7..d12"]).ok();
    rig.disks = (1..=12).map(|number| rig.root.join(format!("d{number}"))).collect();
    let command = ["recode", "mnt", "--data", "8", "--parity", "4", "--code", "c2-aligned"];
    interrupt(&mut rig, &command, "recode", &[1, 7]);
    let status = rig.await_whole();
    assert_eq!((&status["code"]["name"], &status["can_lose"]), (&"c2-aligned".into(), &4.into()));
    let mirrors = rig.mirrors();
    rig.verify_without(&mirrors[..4]);
}

#[test]
fn recode_narrows_a_pool_that_has_lost_a_disk_for_good() {
    let mut rig = Rig::on_directories(12, &[]);
    rig.store("data", 12);
    rig.remove(12);
    rig.wait_for_disk(12, "missing");
    assert_eq!(rig.pbfs(&["recode", "mnt", "--data", "7", "--json"]).ok().json()["can_lose"], 4);
    rig.pbfs(&["remove", "mnt", "d12"]).ok();
    rig.pbfs(&["remove", "mnt", "d12"]).exits(1).says("not a disk of this pool");
    rig.await_whole();
    rig.disks.pop();
    rig.verify_without(&[1, 2, 3, 4]);
}

#[test]
fn a_disk_dies_in_the_middle_of_a_replace_and_of_a_recode() {
    let mut rig = Rig::on_directories(5, SLOWLY);
    rig.store("data", 8);
    let mut replace = rig.start(&["replace", "mnt", "d1", "new1"]);
    rig.await_progress("drain", 256 * KIB);
    rig.remove(1);
    rig.pbfs(&["repair", "mnt", "--rate", "0"]).ok();
    assert!(replace.wait().unwrap().success());
    rig.disks[0] = rig.root.join("new1");

    rig.remount(SLOWLY);
    let mut recode = rig.start(&["recode", "mnt", "--code", "rs"]);
    rig.await_progress("recode", 256 * KIB);
    rig.pull(3);
    // Going on would trade whole stripes for incomplete ones.
    wait_until("the recode gives up", || recode.try_wait().unwrap().is_some());
    assert!(!recode.wait().unwrap().success());
    assert_eq!(rig.status()["can_lose"], 1);
    rig.restore(3);
    rig.pbfs(&["repair", "mnt", "--rate", "0"]).ok();
    rig.pbfs(&["recode", "mnt", "--code", "rs"]).ok();
    rig.verify_without(&[4, 5]);
}
