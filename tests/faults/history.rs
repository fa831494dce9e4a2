//! Disks that show different histories: forced, restored from old images, copied, or with damaged
//! journals and labels. None of them may roll the pool back or cost it a byte.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use crate::common::Pool;
use crate::rig::{Rig, UNHEALTHY, count, files, write_durably};

const BLOCK: usize = 4096;

impl Rig {
    /// `cp -a d3 d3.image`.
    pub fn take_image(&self, number: usize) {
        self.sh(&format!("cp -a d{number} d{number}.image")).ok();
    }

    pub fn restore_image(&self, number: usize) {
        self.sh(&format!("rm -rf d{number}; mv d{number}.image d{number}")).ok();
    }

    fn crash(&mut self) {
        self.kill();
        self.sh("umount -l mnt").ok();
    }

    pub fn file_named(&self, number: usize, leaf: &str) -> PathBuf {
        files(self.disk(number)).into_iter().find(|file| file.ends_with(leaf)).unwrap()
    }

    /// The pool mounts read-only and says why and what to do, as do `status --disks` and `extract`. None of
    /// them writes anything.
    #[track_caller]
    fn assert_doubts(&mut self, why: &str) {
        let disks = |rig: &Rig| {
            let mut all = rig.fingerprint();
            all.retain(|path, _| !path.starts_with("mnt") && !path.starts_with("out"));
            all
        };
        let before = disks(self);
        self.sh("pbfs status --disks d?").exits(UNHEALTHY).says(why).says("--force");
        self.sh("pbfs extract --disks d? --to out").exits(1).says("may be an older state").says(why);
        self.mount(&[]).says(why).says("--force");
        let status = self.status();
        assert!(status["writable"] == false && status["can_lose"] == 0, "{status:#}");
        self.unmount();
        assert!(disks(self) == before, "something was written");
    }
}

pub fn flip_bit(file: &PathBuf, offset: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[offset] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_forced_disk_does_not_outvote_the_disks_that_went_on_without_it() {
    let mut rig = Rig::on_directories(3, &["--data", "1", "--parity", "2"]);
    rig.store("old", 1);
    rig.pull(1);
    rig.wait_for_disk(1, "missing");
    rig.store("new", 2);
    rig.unmount();
    rig.sh("pbfs mount mnt --disks d1.pulled --force; echo mine > mnt/forced; pbfs unmount mnt").ok();
    rig.restore(1);

    let before = rig.fingerprint();
    for force in [&[][..], &["--force"]] {
        rig.try_mount(force).exits(1).says("different writes").says("d1").says("d2");
    }
    assert!(rig.fingerprint() == before);
    rig.sh("pbfs extract --disks d1 d2 d3 --to forced-side").exits(1).says("named first");
    rig.sh("pbfs extract --disks d2 d1 d3 --to other-side").exits(1);
    rig.sh("grep mine forced-side/forced; test ! -e forced-side/data/new -a -s other-side/data/new/large").ok();

    // The side that is left out stays out, and untouched, if it turns up later.
    rig.pull(1);
    rig.mount(&[]);
    rig.restore(1);
    rig.wait_for("the disk is turned away", |status| status["disks"][0]["note"].to_string().contains("left alone"));
    rig.sh("diff -r --no-dereference other-side mnt").ok();
    rig.empty(1);
    rig.await_whole();
    rig.verify_without(&[2, 3]);
}

#[test]
fn a_mirror_from_an_old_image_does_not_roll_the_pool_back_while_the_other_is_late() {
    for (image_is_live, ends_in_crash) in [(false, false), (false, true), (true, false)] {
        let mut rig = Rig::on_directories(3, &[]);
        rig.store("old", 1);
        let [restored, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
        if image_is_live {
            rig.take_image(restored);
        } else {
            rig.unmount();
            rig.take_image(restored);
            rig.mount(&[]);
        }
        rig.store("new", 2);
        if ends_in_crash {
            rig.crash();
        } else {
            rig.unmount();
        }
        rig.restore_image(restored);
        rig.pull(late);
        rig.assert_doubts("the metadata on");

        rig.restore(late);
        rig.mount(&[]);
        rig.await_whole();
        rig.verify_without(&[late]);
    }
}

#[test]
fn a_damaged_journal_record_is_not_taken_for_the_end_of_the_journal() {
    type Harm = fn(journal: &mut Vec<u8>, last_record: Range<usize>);
    let harms: [Harm; 6] = [
        |journal, _| journal[21] ^= 1,
        |journal, _| journal[BLOCK..].fill(0),
        |journal, last| journal[last.start + 21] ^= 1,
        |journal, last| journal[last.end - BLOCK..last.end].fill(0),
        |journal, last| journal[last.start..].fill(0),
        |journal, last| journal.truncate(last.start),
    ];
    for harm in harms {
        let mut rig = Rig::on_directories(3, &[]);
        rig.remount(&[]);
        ["a", "b", "c"].into_iter().for_each(|name| rig.store(name, 1));
        let [flawed, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
        rig.crash();
        let journal = rig.file_named(flawed, "journal");
        let mut bytes = fs::read(&journal).unwrap();
        let blocks_with =
            |magic| (0..bytes.len()).step_by(BLOCK).filter(|&at| bytes[at..].starts_with(magic)).collect();
        let (starts, ends): (Vec<_>, Vec<_>) = (blocks_with(b"pbfsjrnl"), blocks_with(b"pbfsjend"));
        let start = starts.into_iter().max_by_key(|&at| &bytes[at + 12..at + 20]).unwrap();
        harm(&mut bytes, start..ends.into_iter().find(|&end| end > start).unwrap());
        fs::write(&journal, bytes).unwrap();
        rig.pull(late);
        rig.assert_doubts("the journal on");

        rig.restore(late);
        rig.mount(&[]);
        rig.await_whole();
        rig.verify_without(&[late]);
    }
}

#[test]
fn full_disks_still_record_how_far_the_pool_has_got() {
    let mut rig = Rig::with_devices(&[32; 3]);
    rig.mount(&["--shard-size", "256K"]);
    rig.store("old", 1);
    let [restored, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
    let home = rig.file_named(restored, "journal").parent().unwrap().display().to_string();
    rig.sh(&format!("mkdir image; cp -a {home}/journal {home}/pages {home}/root.? image")).ok();
    rig.store("new", 1);
    let fillers: Vec<_> = (1..=3).map(|number| rig.device(number).fill()).collect();
    for filler in &fillers {
        rig.sh(&format!("truncate -s -1M {}", filler.display())).ok();
    }
    rig.wait_for_disk(1, "full");
    rig.unmount();

    fillers.iter().for_each(|filler| fs::remove_file(filler).unwrap());
    rig.sh(&format!("cp image/* {home}")).ok();
    rig.device(late).unmount();
    rig.mount(&[]).says("older than the pool's last commit");
}

/// The one rollback that shows no sign: a live image, a crash, and the other mirror late.
#[test]
fn after_a_rollback_that_cannot_be_noticed_the_late_mirror_still_saves_everything() {
    let mut rig = Rig::on_directories(3, &[]);
    write_durably(&rig.mnt.join("in-the-journal"), b"the segment is still open").unwrap();
    let [restored, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
    let home = rig.file_named(restored, "journal").parent().unwrap().display().to_string();
    rig.sh(&format!("mkdir image; cp -a {home}/journal {home}/pages {home}/root.? image")).ok();
    ["a", "b", "c"].into_iter().for_each(|name| rig.store(name, 1));
    rig.sh("cp -a mnt expected").ok();
    rig.crash();
    rig.sh(&format!("cp image/* {home}")).ok();
    rig.pull(late);

    rig.mount(&[]);
    rig.pbfs(&["scrub", "mnt"]);
    rig.remount(&[]);
    rig.restore(late);
    rig.wait_for("the disk is turned away", |status| status["disks"].to_string().contains("left alone"));
    rig.unmount();
    rig.sh(&format!("pbfs extract --disks d{late} d{} --to out", 6 - restored - late)).exits(1);
    rig.sh("diff -r --no-dereference expected out").ok();
}

#[test]
fn a_read_only_mount_says_when_a_late_disk_has_later_writes() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("old", 1);
    rig.unmount();
    [1, 2].into_iter().for_each(|number| rig.take_image(number));
    rig.mount(&[]);
    rig.store("new", 1);
    rig.unmount();
    [1, 2].into_iter().for_each(|number| rig.restore_image(number));
    rig.pull(3);
    rig.mount(&["-o", "ro"]);
    rig.restore(3);
    rig.wait_for("the warning", |status| status["warnings"].to_string().contains("that this mount does not show"));
}

#[test]
fn a_stale_label_lets_no_segment_id_be_used_again_even_when_forced() {
    let mut rig = Rig::on_directories(2, &[]);
    rig.unmount();
    rig.take_image(2);
    rig.mount(&[]);
    rig.store("first", 2);
    rig.unmount();
    rig.restore_image(2);
    files(rig.disk(1)).iter().filter(|file| file.ends_with("label")).for_each(|label| flip_bit(label, 40));
    rig.assert_doubts("later than any label says");

    rig.mount(&["--force"]);
    rig.store("second", 2);
    rig.await_whole();
    rig.remount(&[]);
    rig.assert_scrubs_clean();
    rig.verify_without(&[1]);
}

#[test]
fn a_disk_from_a_copy_of_the_pool_is_refused_together_with_the_real_ones() {
    let mut rig = Rig::on_directories(3, &["--data", "1", "--parity", "2"]);
    rig.store("old", 1);
    rig.sh("mkdir copy; cp -a d1 d2 d3 copy").ok();
    rig.store("new", 1);
    rig.unmount();
    rig.sh("pbfs mount mnt --disks copy/d1..d3; rm -r mnt/data; pbfs unmount mnt").ok();
    for copies in [&[1][..], &[1, 2]] {
        let mut mixed = Pool::on(rig.disks.clone());
        copies.iter().for_each(|number| mixed.disks[number - 1] = rig.root.join(format!("copy/d{number}")));
        mixed.try_mount(&[]).exits(1).says("different writes");
    }
    rig.mount(&[]);
    rig.verify();
}

#[test]
fn what_a_forced_mount_gives_up_is_kept_and_shown_until_its_space_is_needed() {
    let mut rig = Rig::with_devices(&[48; 3]);
    rig.mount(&["--shard-size", "128K"]);
    rig.store("old", 1);
    let [restored, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
    let (witness, room) = (6 - restored - late, count(&rig.status()["space"]["available"]));
    rig.unmount();
    rig.sh(&format!("cp -a {} image", rig.disk(restored).display())).ok();
    rig.mount(&[]);
    write_durably(&rig.mnt.join("given-up"), &vec![7; 30 << 20]).unwrap();
    rig.unmount();
    let shards = rig.shards(witness);
    rig.empty(restored);
    rig.empty(late);
    rig.sh(&format!("cp -a image/. {}", rig.disk(restored).display())).ok();

    rig.mount(&["--force"]);
    rig.await_whole();
    rig.remount(&[]);
    rig.pbfs(&["scrub", "mnt"]).ok();
    rig.pbfs(&["status", "mnt"]).ok().says("that no record explains");
    assert!(count(&rig.status()["kept"]["bytes"]) >= 15 << 20 && shards.iter().all(|shard| shard.exists()));

    write_durably(&rig.mnt.join("needed"), &vec![8; room as usize * 8 / 10]).unwrap();
    assert!(rig.status()["kept"].is_null());
    rig.verify();
}
