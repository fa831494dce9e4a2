//! Small faults of a disk stay small: bad sectors, lost writes, and full copy-on-write filesystems.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;

use crate::common::{KIB, MIB, Pool, random_bytes, wait_until};
use crate::device::Device;
use crate::medium::Medium;
use crate::rig::{Rig, SMALL, count, files, write_durably};

const BLOCK: usize = 4096;

/// A pool of 2+1 on directories, but for one disk whose sectors can go bad.
struct Worn {
    rig: Rig,
    device: Device,
    medium: Medium,
    _top: Rig,
}

impl Worn {
    const DISK: usize = 1;

    fn mounted(args: &[&str]) -> Self {
        let top = Rig::new(Pool::new(3));
        let (device, path) = (Device::new(top.disk(Self::DISK).to_owned(), 64 * MIB), top.root.join("medium"));
        File::create(&path).unwrap();
        device.unmount();
        let medium = Medium::serve(device.image(), &path);
        device.mount_from(&medium.path);
        let mut rig = Rig::new(Pool::on(top.disks.clone()));
        rig.mount(args);
        Self { rig, device, medium, _top: top }
    }

    /// Unmounts the pool, and spoils a block of a file, of which nothing stays in any cache.
    fn spoil(&mut self, file: &std::path::Path, block: u32) {
        self.rig.unmount();
        self.device.unmount();
        self.device.mount_from(&self.medium.path);
        self.medium.spoil(file, block);
    }

    fn largest_shard(&self) -> PathBuf {
        self.rig.shards(Self::DISK).into_iter().max_by_key(|shard| fs::metadata(shard).unwrap().len()).unwrap()
    }

    /// Stores one segment, spoils a block of its shard, and swaps another disk. Returns the data.
    fn lose_redundancy_and_block(&mut self, block: u32) -> Vec<u8> {
        let data = random_bytes(1, 2 * MIB as usize);
        write_durably(&self.rig.mnt.join("file"), &data).unwrap();
        self.spoil(&self.largest_shard(), block);
        self.rig.empty(2);
        data
    }

    /// Checks every block of the file against the status, and returns how many are lost.
    fn lost_blocks(&self, data: &[u8]) -> usize {
        let (file, status) = (File::open(self.rig.mnt.join("file")).unwrap(), self.rig.status());
        let ranges = status["damaged"].as_array().unwrap().iter();
        let listed: Vec<_> = ranges.map(|range| (count(&range["offset"]), count(&range["length"]))).collect();
        let mut lost = 0;
        for (offset, expected) in (0..).step_by(BLOCK).zip(data.chunks(BLOCK)) {
            let mut found = [0; BLOCK];
            let reads = file.read_exact_at(&mut found, offset).is_ok();
            let is_listed = listed.iter().any(|&(start, length)| (start..start + length).contains(&offset));
            assert_eq!(reads, !is_listed, "at {offset}: {status:#}");
            assert!(!reads || found == expected, "wrong bytes at {offset}");
            lost += usize::from(!reads);
        }
        lost
    }

    fn await_damage(&self) {
        self.rig.wait_for("the damage is listed", |status| !status["damaged"].as_array().unwrap().is_empty());
    }
}

#[test]
fn a_bad_sector_met_in_a_rebuild_loses_only_its_part_of_the_stripe() {
    let mut worn = Worn::mounted(&["--shard-size", "1M"]);
    let data = worn.lose_redundancy_and_block(100);
    worn.rig.mount(&[]);
    worn.await_damage();
    worn.rig.pbfs(&["scrub", "mnt"]);
    assert!((1..=2).contains(&worn.lost_blocks(&data)));
}

#[test]
fn a_disk_is_not_wiped_while_it_has_the_only_copy_of_a_sector_that_cannot_be_read() {
    let mut worn = Worn::mounted(&["--shard-size", "1M"]);
    let data = worn.lose_redundancy_and_block(100);
    worn.rig.remove(2);
    worn.rig.mount(&[]);
    let (old, new) = (worn.rig.disk(Worn::DISK).to_str().unwrap(), worn.rig.root.join("new"));
    worn.rig.pbfs(&["replace", "mnt", old, new.to_str().unwrap()]).exits(1).says("keep it attached");

    worn.medium.faults().bad_sectors.clear();
    worn.rig.pbfs(&["scrub", "mnt"]);
    worn.rig.wait_for("the damage has healed", |status| status["damaged"].as_array().unwrap().is_empty());
    assert_eq!(worn.lost_blocks(&data), 0);
}

#[test]
fn a_bad_sector_under_the_checksums_loses_nothing() {
    let mut worn = Worn::mounted(&["--shard-size", "1M"]);
    let data = worn.lose_redundancy_and_block(0);
    worn.rig.mount(&["-o", "ro"]);
    assert_eq!(worn.lost_blocks(&data), 0);
    worn.rig.remount(&[]);
    worn.rig.await_whole();
    worn.rig.assert_scrubs_clean();
    assert_eq!(worn.lost_blocks(&data), 0);
}

#[test]
fn reads_that_are_slow_to_fail_do_not_add_up_to_the_deadline() {
    let mut worn = Worn::mounted(&["--shard-size", "1M"]);
    worn.rig.store("data", 5);
    let shard = worn.largest_shard();
    worn.spoil(&shard, 0);
    // Finding the sector takes several reads, which together outlast the deadline.
    (1..=6).for_each(|part| worn.medium.spoil(&shard, 30 * part));
    worn.medium.faults().retry_time = Duration::from_millis(400);
    worn.rig.mount(&["--deadline", "4s"]);
    let status = worn.rig.pbfs(&["scrub", "mnt", "--json"]).json();
    assert_eq!((count(&status["scrub"]["damaged"]), count(&status["scrub"]["healed"])), (1, 1), "{status:#}");
    assert!(!worn.rig.log().contains("did not answer in time"));
    worn.rig.verify_without(&[2]);
}

#[test]
fn a_disk_with_a_bad_sector_is_drained_in_full_while_another_is_gone() {
    let mut worn = Worn::mounted(&["--shard-size", "1M"]);
    let data = worn.lose_redundancy_and_block(0);
    worn.rig.remove(2);
    worn.rig.mount(&[]);
    let old = worn.rig.disk(Worn::DISK).to_str().unwrap().to_owned();
    worn.rig.pbfs(&["replace", "mnt", &old, "new"]);
    wait_until("the disk is drained", || files(worn.rig.disk(Worn::DISK)).is_empty());
    assert_eq!(worn.lost_blocks(&data), 0);
}

#[test]
fn a_bad_sector_under_a_label_or_root_is_healed_by_rewriting() {
    let mut worn = Worn::mounted(&["--shard-size", "128K", "--data", "1", "--parity", "2"]);
    worn.rig.store("data", 1);
    let mut small_files = files(worn.rig.disk(Worn::DISK));
    small_files.retain(|file| ["label", "root.0", "root.1"].iter().any(|name| file.ends_with(name)));
    assert_eq!(small_files.len(), 4);
    for (file, block) in small_files.iter().flat_map(|file| [(file, 0), (file, 1)]) {
        worn.spoil(file, block);
        worn.rig.mount(&[]);
        worn.rig.pbfs(&["scrub", "mnt"]).ok();
        assert!(worn.medium.faults().bad_sectors.is_empty(), "block {block} of {file:?}");
        assert_eq!(worn.rig.row(Worn::DISK)["write_errors"], 0, "block {block} of {file:?}");
    }
    worn.rig.verify();
}

#[test]
fn a_write_that_only_close_reports_as_lost_fails_the_disk() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("data", 1);
    rig.unmount();
    let label = rig.disk(3).join("label");
    let remote = Medium::serve(&label, &label);
    remote.faults().loses_writes = true;
    rig.mount(&[]);
    assert!(count(&rig.row(3)["write_errors"]) > 0, "{:#}", rig.status());
    remote.faults().loses_writes = false;
    rig.await_whole();
    rig.verify_without(&[1]);
}

#[test]
fn labels_have_the_blocks_to_grow_on_a_full_disk() {
    let mut rig = Rig::on_directories(12, &[]);
    rig.unmount();
    for label in files(rig.disk(1)).iter().filter(|file| file.ends_with("label")) {
        let used = fs::read(label).unwrap().iter().rposition(|&byte| byte != 0).unwrap() as u64;
        assert!(fs::metadata(label).unwrap().blocks() * 512 > used + 4 * KIB + 12 * 100);
    }
}

#[test]
fn full_btrfs_disks_mount_and_take_a_deletion_each_time_they_fill() {
    let top = Rig::new(Pool::new(3));
    let devices: Vec<_> = top.disks.iter().map(|dir| Device::btrfs(dir.clone(), 128 * MIB)).collect();
    let mut rig = Rig::new(Pool::on(top.disks.iter().map(|dir| dir.join("pool")).collect()));
    rig.mount(SMALL);
    ["kept", "first", "second"].into_iter().for_each(|name| rig.store(name, 6));
    let ballast =
        |rig: &Rig| files(rig.disk(1)).iter().filter(|file| file.to_string_lossy().contains("ballast")).count();
    let slices = ballast(&rig);
    assert!(slices > 0);
    for name in ["first", "second"] {
        rig.unmount();
        for device in &devices {
            device.fill();
        }
        rig.mount(&[]);
        rig.delete(name);
        wait_until("the ballast is taken again", || ballast(&rig) == slices);
    }
    rig.remount(&[]);
    rig.verify();
    assert!((1..=3).all(|number| rig.row(number)["write_errors"] == 0), "{:#}", rig.status());
}
