//! An operator's slips make no disk and no pool, and get no false report of success.

use std::fs;

use crate::common::{MIB, Pool};
use crate::device::Device;
use crate::rig::{Rig, SMALL, UNHEALTHY, write_durably};

fn ids(rig: &Rig) -> Vec<serde_json::Value> {
    rig.status()["disks"].as_array().unwrap().iter().map(|disk| disk["id"].clone()).collect()
}

#[test]
fn replace_remove_and_add_say_what_really_happened() {
    let mut rig = Rig::on_directories(4, &["--data", "2", "--parity", "1", "--spare", "spare"]);
    rig.store("data", 2);
    let before = ids(&rig);
    rig.sh("mkdir new").ok();
    for (command, cause) in [
        ("replace mnt new d3", "Name the disk that is to go first"),
        ("replace mnt nosuch d3", "is not a disk of this pool"),
        ("replace mnt spare d3", "is a spare"),
        ("replace mnt d3 d3", "cannot replace itself"),
        ("replace mnt d3 d2", "a member already"),
        ("remove mnt new", "is not a disk of this pool"),
        ("add mnt --spare d3", "holds data"),
    ] {
        rig.sh(&format!("pbfs {command}")).exits(1).says(cause);
        rig.sh(&format!("pbfs {command} --dry-run")).exits(1).says(cause);
    }
    rig.sh("pbfs replace mnt d3 e1..e2").exits(2).says("names 2 disks");
    assert_eq!(ids(&rig), before);

    rig.sh("pbfs replace mnt d3 new").ok().says("replaced d3 with new");
    rig.sh("pbfs remove mnt d4").ok().says("removed d4");
    rig.remount(&[]);
    rig.sh("pbfs replace mnt d3 new").ok().says("had been replaced with");
    rig.sh("pbfs remove mnt d4").ok().says("had left the pool already");
    // Both paths are empty now, and could hold new disks.
    rig.sh("pbfs replace mnt d3 d1").exits(1).says("nothing was replaced");
    rig.sh("pbfs replace mnt d4 d1").exits(1).says("nothing was replaced");
    rig.sh("pbfs add mnt d1 d4").ok().says("d1 was in the pool already, so only");
    rig.verify();
}

#[test]
fn a_disk_that_is_too_small_takes_no_place_by_any_route() {
    let mut rig = Rig::with_devices(&[48; 3]);
    rig.mount(&[SMALL, &["--grace", "0"]].concat());
    rig.store("data", 30);
    let tiny = Device::new(rig.root.join("tiny"), 16 * MIB);
    rig.pbfs(&["replace", "mnt", rig.disk(3).to_str().unwrap(), "tiny"]).exits(1).says("tiny is too small");
    rig.sh("pbfs add mnt --spare tiny").exits(1).says("too small");

    rig.device(3).detach();
    rig.wait_for_disk(3, "missing");
    rig.sh("pbfs add mnt tiny").exits(1).says("too small");
    assert_eq!(
        fs::read_dir(&tiny.dir).unwrap().filter(|entry| entry.as_ref().unwrap().file_name() != "lost+found").count(),
        0
    );
    let _at_its_path = Device::new(rig.disk(3).to_owned(), 16 * MIB);
    rig.wait_for("the disk is refused", |status| status["disks"].to_string().contains("too small"));
    write_durably(&rig.mnt.join("more"), &[1; 4 * MIB as usize]).unwrap();
    rig.verify();
}

#[test]
fn a_dry_run_writes_nothing_and_foretells_the_space() {
    let mut rig = Rig::with_devices(&[64; 4]);
    rig.mount(&[SMALL, &["--data", "2", "--parity", "1"]].concat());
    rig.store("data", 24);
    let _new = [("new", 64), ("large", 96)].map(|(name, size)| Device::new(rig.root.join(name), size * MIB));
    let [first, second] = [1, 2].map(|number| rig.disk(number).display().to_string());
    for command in [
        "add mnt new".into(),
        format!("replace mnt {first} large"),
        format!("remove mnt {second}"),
        "recode mnt --data 3".into(),
    ] {
        let before = ids(&rig);
        rig.sh(&format!("pbfs {command} --dry-run")).ok().says("this would move about").says("nothing was changed");
        let forecast = rig.sh(&format!("pbfs {command} -n --json")).ok().json();
        assert_eq!(ids(&rig), before);
        assert!((4 * MIB..40 * MIB).contains(&forecast["bytes_to_move"].as_u64().unwrap()), "{command}: {forecast}");
        let status = rig.sh(&format!("pbfs {command} --json")).ok().json();
        let [foretold, found] =
            [&forecast["available"], &status["space"]["available"]].map(|bytes| bytes.as_u64().unwrap());
        assert!(foretold.abs_diff(found) < found / 10, "{command}: {foretold} were foretold, and there are {found}");
    }
    rig.sh("pbfs add mnt nosuch --dry-run; test ! -e nosuch").exits(1).says("does not exist");
}

#[test]
fn lowering_the_parity_asks_on_a_terminal_only() {
    let rig = Rig::on_directories(5, &["--data", "2", "--parity", "3"]);
    let parity = || rig.status()["code"]["parity"].clone();
    let answer = |answer: &str| rig.sh(&format!("echo {answer} | script -qec 'pbfs recode mnt --parity 2' /dev/null"));
    answer("").exits(1).says("Lower the parity?").says("nothing was changed");
    assert_eq!(parity(), 3);
    answer("y").ok();
    assert_eq!(parity(), 2);
    rig.sh("pbfs recode mnt --parity 1 --code RS").ok();
    assert_eq!(parity(), 1);
}

#[test]
fn no_pool_is_made_under_disks_that_are_not_mounted() {
    let mut rig = Rig::with_devices(&[24; 3]);
    rig.mount(SMALL);
    rig.store("data", 1);
    rig.unmount();
    rig.devices.iter().for_each(Device::unmount);
    rig.try_mount(&[]).exits(1).says("nothing is mounted on").says("pbfs create");
    let disks = format!("{}..3", rig.disk(1).display());
    fs::write(rig.root.join("fstab"), format!("LABEL=d2 {} ext4 nofail 0 2\n", rig.disk(2).display())).unwrap();
    rig.sh(&format!("LIBMOUNT_FSTAB=fstab pbfs mount elsewhere --disks {disks}")).exits(1).says("fstab lists");
    assert!(rig.disks.iter().all(|disk| fs::read_dir(disk).unwrap().next().is_none()));

    // One that was made there all the same neither blocks the real pool nor passes for it.
    rig.pbfs(&["create", "--disks", &disks]).ok();
    rig.try_mount(&["--wait", "1"]).exits(1).says("not the pool that was last mounted");
    rig.device(1).mount();
    rig.try_mount(&[]).exits(1).says("check that the disks are mounted");
    rig.device(2).mount();
    rig.mount(&[]);
    rig.pbfs(&["status", "mnt"]).exits(UNHEALTHY).says("is a disk of another pool");
    rig.verify();
    rig.device(3).mount();
    rig.await_whole();
}

#[test]
fn a_directory_with_other_files_is_a_missing_disk() {
    let mut rig = Rig::on_directories(4, &[]);
    rig.store("data", 1);
    rig.unmount();
    rig.pull(2);
    rig.sh("mkdir d2 extra; echo mine > d2/notes; echo mine > extra/notes").ok();
    let extra = rig.root.join("extra");
    rig.disks.push(extra);
    rig.mount(&["--wait", "1"]).says("waiting up to 1s for").says("/d2").says("extra holds files that are not pbfs's");
    rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY);
    rig.verify();
    assert_eq!(rig.sh("find d2 extra -type f").ok().stdout, "d2/notes\nextra/notes\n");
}

#[test]
fn a_mistyped_disk_is_not_made() {
    let top = Rig::new(Pool::new(0));
    let _devices = [1, 2, 3].map(|number| Device::new(top.root.join(format!("d{number}")), 24 * MIB));
    let mut rig = Rig::new(Pool::on((1..=3).map(|number| top.root.join(format!("d{number}/pbfs"))).collect()));
    top.sh("pbfs create --disks d1..d4").exits(1).says("d4 does not exist");
    top.sh("pbfs create --disks d1..4/pbfs").exits(1).says("d4/pbfs does not exist");
    top.sh("pbfs create --disks d1 d2 $(findmnt -no SOURCE d3)").exits(1).says("format it");
    top.sh("touch d1/notes; pbfs create --disks d1..d3").exits(1).says("subdirectory");
    top.sh(r"pbfs create --disks $'\xef\xbb\xbfd1/pbfs,\r' 'd{2,3}/pbfs'$'\r' --shard-size 128K")
        .ok()
        .says("on 3 disks");
    top.sh("pbfs status --disks 'd?/pbfs'").ok();
    rig.mount(&[]);
    let mnt = rig.mnt.display().to_string();
    top.sh(&format!("pbfs add {mnt} dd4")).exits(1).says("dd4 does not exist");
    top.sh(&format!("pbfs replace {mnt} d2/pbfs d1/pbfs7")).exits(1).says("pbfs7 does not exist");
    top.sh(&format!("mkdir d1/meant; pbfs add {mnt} d1/meant --dry-run")).ok().says("share one device");
    rig.unmount();
    top.sh(&format!("pbfs mount {mnt} --disks d1..3/pbsf")).exits(1).says("check the paths");
    top.sh("pbfs create --disks d1..3/pbfs/pbfs").exits(1).says("lies inside the disk");
    rig.sh("echo \"$PWD/a1..a3 $PWD/other pbfs noauto\n/dev/sdx $PWD/spare ext4 nofail\" >fstab; mkdir spare").ok();
    rig.sh("LIBMOUNT_FSTAB=fstab pbfs mount other --disks A1..A3").exits(1).says("name other disks");
    rig.sh("LIBMOUNT_FSTAB=fstab pbfs mount other --disks a1..a3 --spare spare; rmdir spare")
        .ok()
        .says("a spare is left out");
    assert_eq!(top.sh("ls").ok().stdout, "d1\nd2\nd3\n");
}

#[test]
fn subvolumes_share_their_device_and_their_space() {
    let top = Rig::new(Pool::new(0));
    let device = Device::btrfs(top.root.join("fs"), 256 * MIB);
    top.sh("for n in 1 2 3 4; do btrfs -q subvolume create fs/d$n; done").ok();
    let mut rig = Rig::new(Pool::on((1..=4).map(|number| device.dir.join(format!("d{number}"))).collect()));
    rig.mount(SMALL).says("share one device");
    let status = rig.status();
    assert!(status["space"]["total"].as_u64().unwrap() < 256 * MIB * 3 / 4, "{status:#}");
    assert_eq!(status["disks"][0]["device"], top.sh("findmnt -no SOURCE fs").ok().stdout.trim());
}
