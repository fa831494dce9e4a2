//! Disks that lie: every kind of silent damage, in every kind of file.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::common::{KIB, MIB, random_bytes};
use crate::rig::{Rig, UNHEALTHY, assert_errno, count, files, write_durably};

#[derive(Clone, Copy, Debug)]
enum Harm {
    FlipBits,
    Zero,
    Truncate,
    Delete,
    /// Each file gets the contents of the next.
    Swap,
    /// Each file gets its contents of an earlier day.
    Revert,
}

const HARMS: [Harm; 6] = [Harm::FlipBits, Harm::Zero, Harm::Truncate, Harm::Delete, Harm::Swap, Harm::Revert];

type Contents = Vec<(PathBuf, Vec<u8>)>;

/// Labels, roots, pages, journal and shards.
fn contents(disk: &Path) -> Contents {
    files(disk).into_iter().filter_map(|file| Some((file.clone(), fs::read(file).ok()?))).collect()
}

fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    OpenOptions::new().write(true).open(file).unwrap().write_all_at(bytes, offset).unwrap();
}

fn harm(harm: Harm, disk: &Path, earlier: &Contents) {
    let now = contents(disk);
    for (index, (file, bytes)) in now.iter().enumerate() {
        let mut bytes = bytes.clone();
        let len = bytes.len();
        match harm {
            Harm::FlipBits => {
                bytes.iter_mut().skip(40 + index % 2 * 5000 % len).step_by(9001).for_each(|byte| *byte ^= 4)
            }
            Harm::Zero => bytes[index % 2 * len / 4..len / 2].fill(0),
            Harm::Truncate => bytes.truncate(index % 3 * len / 3),
            Harm::Delete => {
                let _ = fs::remove_file(file);
                continue;
            }
            Harm::Swap => bytes.clone_from(&now[(index + 1) % now.len()].1),
            Harm::Revert => match earlier.iter().find(|(old, _)| old == file) {
                Some((_, old)) => bytes.clone_from(old),
                None => bytes.clone_from(&earlier.iter().find(|(old, _)| old.parent() != Some(disk)).unwrap().1),
            },
        }
        if let Ok(file) = OpenOptions::new().write(true).open(file) {
            file.write_all_at(&bytes, 0).and_then(|()| file.set_len(bytes.len() as u64)).unwrap();
        }
    }
}

/// Harms every file on r of the disks with metadata, has it healed, and then does without r others.
fn survive_each_harm(mounted: bool) {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("first", 2);
    for kind in HARMS {
        eprintln!("{kind:?}");
        let victims = rig.mirrors()[..2].to_vec();
        let earlier: Vec<_> = victims.iter().map(|&number| contents(rig.disk(number))).collect();
        rig.remount(&[]);
        rig.store(&format!("{kind:?}"), 1);
        if !mounted {
            // So that the journal holds something.
            rig.kill();
        }
        victims.iter().zip(&earlier).for_each(|(&number, earlier)| harm(kind, rig.disk(number), earlier));
        if !mounted {
            rig.mount(&[]);
        }
        rig.verify();
        let status = rig.pbfs(&["scrub", "mnt", "--json"]).ok().json();
        assert_eq!(status["scrub"]["damaged"], status["scrub"]["healed"], "{status:#}");
        let others: Vec<_> = rig.mirrors().into_iter().chain(1..=6).filter(|disk| !victims.contains(disk)).collect();
        rig.kill();
        rig.pbfs(&["unmount", "mnt"]).ok();
        rig.verify_without(&[others[0], *others.iter().find(|&&other| other != others[0]).unwrap()]);
        rig.mount(&[]);
    }
    rig.assert_scrubs_clean();
}

#[test]
fn every_harm_to_every_file_of_r_disks_between_mounts() {
    survive_each_harm(false);
}

#[test]
fn every_harm_to_every_file_of_r_disks_under_a_live_mount() {
    survive_each_harm(true);
}

#[test]
fn reads_heal_what_they_find_and_a_scrub_finds_the_parity() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 6);
    rig.unmount();
    let sound: Contents = rig.shards(3).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect();
    sound.iter().for_each(|(file, bytes)| overwrite(file, 4200, &[!bytes[4200]]));
    let wrong = || sound.iter().filter(|(file, bytes)| fs::read(file).unwrap() != *bytes).count();

    rig.mount(&[]);
    rig.verify();
    assert!(count(&rig.row(3)["checksum_errors"]) > 0 && rig.row(2)["checksum_errors"] == 0);
    rig.wait_for("reads have healed most", |status| wrong() <= sound.len() / 2 && status["health"] == "healthy");
    let in_parity = wrong();
    assert!(in_parity > 0);
    let status = rig.pbfs(&["scrub", "mnt", "--json"]).ok().json();
    assert_eq!((count(&status["scrub"]["healed"]), wrong()), (in_parity as u64, 0));
}

#[test]
fn a_scrub_keeps_to_its_rate_shows_progress_and_resumes() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 16);
    rig.remount(&[]);
    let last = rig.shards(1).pop().unwrap();
    overwrite(&last, 4200, b"damage");

    let began = Instant::now();
    let mut scrub = rig.start(&["scrub", "mnt", "--rate", "6M"]);
    let status = rig.await_progress("scrub", 12 * MIB);
    assert!(began.elapsed() > Duration::from_secs(1) && status["activity"]["seconds_left"].is_u64(), "{status:#}");
    rig.unmount();
    assert!(!scrub.wait().unwrap().success());

    rig.mount(&[]);
    let done = rig.wait_for("the scrub ends", |status| status["scrub"]["finished_at"].is_u64());
    let total = count(&status["activity"]["bytes_total"]);
    assert_eq!((count(&done["scrub"]["bytes_checked"]), count(&done["scrub"]["healed"])), (total, 1));
    // Mounting and healing read a few megabytes too.
    assert!(rig.io("rchar") < total - 4 * MIB, "it started again");
}

#[test]
fn only_what_the_code_cannot_mend_gives_eio_and_is_listed() {
    let mut rig = Rig::on_directories(6, &[]);
    let (path, data) = (rig.mnt.join("victim"), random_bytes(1, 2 * MIB as usize));
    write_durably(&path, &data).unwrap();
    rig.store("bystanders", 2);
    rig.unmount();
    // The same block of every shard of one segment. A lost disk's repair has to get past it.
    (1..=5).for_each(|number| overwrite(&rig.shards(number)[1], 20 * KIB, &[7; 100]));
    rig.empty(6);

    rig.mount(&[]);
    // Whether it meets the damage depends on which symbols its plan reads.
    assert!([Some(0), Some(UNHEALTHY)].contains(&rig.pbfs(&["repair", "mnt"]).code));
    rig.pbfs(&["scrub", "mnt"]).exits(UNHEALTHY).says("victim");
    for remounted in [false, true] {
        let status = rig.wait_for("the damage is listed", |status| status["damaged"][0].is_object());
        let listed = status["damaged"].as_array().unwrap();
        assert!(listed.iter().all(|range| range["path"].as_str().unwrap().ends_with("victim")), "{status:#}");
        let ranges: Vec<_> = listed
            .iter()
            .map(|range| count(&range["offset"])..count(&range["offset"]) + count(&range["length"]))
            .collect();
        assert!(ranges.iter().map(|range| range.end - range.start).sum::<u64>() <= 128 * KIB, "{ranges:?}");
        let (file, mut block) = (File::open(&path).unwrap(), [0; 4096]);
        for (offset, expected) in (0..).step_by(4096).zip(data.chunks(4096)) {
            let read = file.read_exact_at(&mut block, offset);
            if ranges.iter().any(|range| range.start < offset + 4096 && offset < range.end) {
                assert_errno(read, libc::EIO);
            } else {
                assert!(read.is_ok() && block == expected, "at {offset}, with {ranges:?} listed: {read:?}");
            }
        }
        drop(file);
        rig.verify();
        if !remounted {
            rig.remount(&[]);
        }
    }
    fs::remove_file(path).unwrap();
    rig.await_whole();
    rig.verify_without(&[1, 2]);
}
