//! Which directories count as the pool's disks: moved, foreign, stale, flapping and split ones.

use std::fs;

use crate::common::{KIB, Pool};
use crate::load::Load;
use crate::rig::{Rig, UNHEALTHY, count, files, write_durably};

#[test]
fn disks_mount_in_any_order_and_at_any_path() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 2);
    rig.unmount();
    rig.sh("mv d1 x; mv d2 d1; mv x d2; mv d5 'somewhere else'").ok();
    rig.disks[4] = rig.root.join("somewhere else");
    rig.disks.reverse();
    rig.mount(&[]);
    assert_eq!(rig.await_whole()["repair"]["bytes_rebuilt"], 0);
    rig.verify();
}

#[test]
fn wrong_directories_are_refused_by_name_with_nothing_written() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("data", 1);
    rig.unmount();
    rig.sh(
        "pbfs create --disks other1..other3; cp -a d2 copy; ln -s d1 link; mkdir taken elsewhere; echo hi >taken/notes",
    )
    .ok();
    let wrong = [("other2", "another pool"), ("copy", "cop"), ("taken", "notes"), ("mnt/inside", "mount point")];

    let before = rig.fingerprint();
    for (disk, why) in wrong.into_iter().chain([("d3", "twice"), ("link", "d1")]) {
        let refusal = rig.pbfs(&["mount", "mnt", "--disks", "d1..d3", disk]);
        assert_ne!(refusal.code, Some(0), "{refusal}");
        refusal.says(if disk == "link" { "d1" } else { disk }).says(why);
        assert!(rig.fingerprint() == before, "{disk}");
    }

    rig.mount(&[]);
    rig.pbfs(&["mount", "elsewhere", "--disks", "d1..d3"]).exits(1).says("in use").says("/mnt");
    for (disk, why) in wrong {
        for command in [&["add", "mnt"][..], &["add", "mnt", "--spare"], &["replace", "mnt", "d1"]] {
            rig.pbfs(&[command, &[disk]].concat()).exits(1).says(disk).says(why);
        }
    }
    assert_eq!(rig.await_whole()["disks"].as_array().unwrap().len(), 3);
    assert!(!rig.mnt.join("inside").exists());
    rig.unmount();
    let strangers = |mut all: std::collections::BTreeMap<std::path::PathBuf, _>| {
        all.retain(|path, _: &mut String| !["d1", "d2", "d3"].iter().any(|member| path.starts_with(member)));
        all
    };
    assert!(strangers(rig.fingerprint()) == strangers(before));
}

#[test]
fn a_stranger_at_a_lost_disks_path_is_left_alone() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 1);
    rig.sh("pbfs create --disks other1..other3; mkdir taken; echo hi >taken/notes").ok();
    let strangers = ["other1", "taken"].map(|name| crate::common::snapshot(&rig.root.join(name)));
    rig.sh("mv d1 d1.pulled; mv other1 d1; mv d2 d2.pulled; mv taken d2").ok();
    rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY);
    rig.pbfs(&["status", "mnt"]).exits(UNHEALTHY).says("another pool").says("notes");
    assert!([1, 2].map(|number| crate::common::snapshot(rig.disk(number))) == strangers);
}

#[test]
fn a_stale_disk_gets_only_what_it_missed_and_brings_nothing_back() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("kept", 8);
    for live in [true, false] {
        rig.store("deleted", 4);
        let stale = rig.mirrors()[0];
        rig.pull(stale);
        rig.wait_for_disk(stale, "missing");
        rig.delete("deleted");
        rig.store(&format!("missed {live}"), 1);
        if live {
            rig.restore(stale);
        } else {
            rig.unmount();
            rig.restore(stale);
            rig.mount(&[]);
        }
        let rebuilt = count(&rig.await_whole()["repair"]["bytes_rebuilt"]);
        assert!((256 * KIB..640 * KIB).contains(&rebuilt), "{rebuilt}");
        rig.verify();
        rig.wait_for("it holds no more shards than the others", |_| {
            rig.shards(stale).len() == rig.shards(stale % 6 + 1).len()
        });
    }
    rig.verify_without(&[5, 6]);
}

#[test]
fn flapping_disks_do_no_harm() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 2);
    let (flapping, mut rng) = (rig.mirrors()[..2].to_vec(), fastrand::Rng::with_seed(1));
    let mut running = Load::new(&rig.mnt, 3).start();
    for round in 0..8 {
        let away = &flapping[round % 2..];
        away.iter().for_each(|&number| rig.pull(number));
        if round % 3 == 0 {
            rig.wait_for_disk(away[0], "missing");
        }
        running.advance(rng.usize(..15));
        away.iter().for_each(|&number| rig.restore(number));
        running.advance(rng.usize(..30));
    }
    let mut load = running.finish();
    rig.pbfs(&["repair", "mnt"]).ok();
    rig.assert_scrubs_clean();
    rig.remount(&[]);
    load.verify();
    rig.verify();
}

#[test]
fn two_halves_never_both_take_writes() {
    let mut rig = Rig::on_directories(4, &["--data", "2", "--parity", "2"]);
    rig.store("data", 1);
    rig.unmount();
    rig.sh("mkdir left right; mv d1 d2 left; mv d3 d4 right").ok();
    let before = rig.fingerprint();
    let halves = ["left/d1 left/d2", "right/d3 right/d4"];
    let mut halves = halves.map(|half| Pool::on(half.split(' ').map(|disk| rig.root.join(disk)).collect()));
    for half in &mut halves {
        half.mount(&[]).says("read-only");
        half.sh("touch mnt/new").exits(1).says("Read-only");
        half.sh("cat mnt/data/data/large >/dev/null").ok();
        half.unmount();
    }
    assert!(rig.fingerprint() == before);

    // Once the operator has forced one half, the other is a stale disk like any other.
    halves[0].mount(&["--force"]);
    write_durably(&halves[0].mnt.join("left"), b"x").unwrap();
    halves[0].unmount();
    halves[1].mount(&[]).says("read-only");
    halves[1].unmount();
    // Forcing both is found out when they meet.
    halves[1].mount(&["--force"]);
    halves[1].unmount();
    rig.sh("pbfs mount mnt --disks left/* right/*").exits(1).says("different writes");
}

#[test]
fn the_bare_mount_point_of_an_unmounted_disk_is_never_written_to() {
    let mut rig = Rig::on_devices(3, &["--grace", "0s"]);
    rig.store("before", 2);
    rig.device(2).detach();
    for name in ["live", "remounted"] {
        rig.wait_for_disk(2, "missing");
        rig.store(name, 1);
        rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY);
        rig.pbfs(&["status", "mnt"]).exits(UNHEALTHY).says("bare mount point");
        for command in [&["add", "mnt"][..], &["replace", "mnt", rig.disk(2).to_str().unwrap()]] {
            rig.pbfs(&[command, &[rig.disk(2).to_str().unwrap()]].concat()).exits(1).says("bare mount point");
        }
        rig.remount(&["--grace", "0s"]);
        assert_eq!(fs::read_dir(rig.disk(2)).unwrap().count(), 0);
    }

    let fresh = crate::device::Device::new(rig.disk(2).to_owned(), 96 << 20);
    rig.await_whole();
    assert!(!files(&fresh.dir).is_empty());
    rig.verify_without(&[1]);
}
