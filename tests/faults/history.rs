//! Disks that show different histories: forced, restored from old images, copied, or with damaged
//! journals and labels. None of them may roll the pool back or cost it a byte.

use std::fs;
use std::path::PathBuf;

use crate::common::Pool;
use crate::rig::{Rig, UNHEALTHY, count, files, write_durably};

impl Rig {
    /// `cp -a d3 d3.image`.
    pub fn take_image(&self, number: usize) {
        self.sh(&format!("cp -a d{number} d{number}.image")).ok();
    }

    pub fn restore_image(&self, number: usize) {
        self.sh(&format!("rm -rf d{number}; mv d{number}.image d{number}")).ok();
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
            rig.kill();
            rig.sh("umount -l mnt").ok();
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
    for damages_the_last in [false, true] {
        let mut rig = Rig::on_directories(3, &[]);
        ["a", "b", "c"].into_iter().for_each(|name| rig.store(name, 1));
        let [flawed, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
        rig.kill();
        rig.sh("umount -l mnt").ok();
        let journal = rig.file_named(flawed, "journal");
        let bytes = fs::read(&journal).unwrap();
        let starts: Vec<_> =
            (0..bytes.len()).step_by(4096).filter(|&at| bytes[at..].starts_with(b"pbfsjrnl")).collect();
        let stamp = |&at: &usize| &bytes[at + 12..at + 20];
        let record = if damages_the_last { starts.into_iter().max_by_key(stamp).unwrap() } else { 0 };
        flip_bit(&journal, record + 21);
        rig.pull(late);
        rig.assert_doubts("the journal on");

        rig.restore(late);
        rig.mount(&[]);
        rig.await_whole();
        rig.verify_without(&[late]);
    }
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
