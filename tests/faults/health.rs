//! What status says about pools that are worse off than they look.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::history::flip_bit;
use crate::rig::{Rig, SMALL, UNHEALTHY, count};

fn verdict(status: &Value) -> (&str, u64) {
    (status["health"].as_str().unwrap(), count(&status["can_lose"]))
}

#[test]
fn damage_that_a_scrub_could_not_heal_counts_until_it_is_healed() {
    let mut rig = Rig::on_devices(3, &[]);
    rig.store("data", 4);
    let victim = (1..=3).find(|number| !rig.mirrors().contains(number)).unwrap();
    rig.unmount();
    flip_bit(&rig.shards(victim)[0], 10_000);
    let filler = rig.device(victim).fill();

    rig.mount(&[]);
    rig.pbfs(&["scrub", "mnt"]).exits(UNHEALTHY).says("could not be rewritten");
    assert_eq!(verdict(&rig.status()), ("degraded", 0));
    rig.unmount();
    let disks: Vec<_> = rig.disks.iter().map(|disk| disk.to_str().unwrap()).collect();
    let offline = rig.pbfs(&[&["status", "--json", "--disks"], &disks[..]].concat()).exits(UNHEALTHY).json();
    assert_eq!(verdict(&offline), ("degraded", 0));
    rig.mount(&[]);
    assert_eq!(rig.status()["can_lose"], 0);

    fs::remove_file(filler).unwrap();
    rig.pbfs(&["repair", "mnt"]).ok();
    rig.assert_scrubs_clean();
    rig.verify_without(&[victim % 3 + 1]);
}

#[test]
fn a_disk_that_lacks_shards_does_not_count_whatever_its_label_says() {
    for is_old_image in [true, false] {
        let mut rig = Rig::on_directories(3, &[]);
        let victim = (1..=3).find(|number| !rig.mirrors().contains(number)).unwrap();
        rig.take_image(victim);
        rig.store("data", 2);
        rig.unmount();
        if is_old_image {
            rig.restore_image(victim)
        } else {
            fs::remove_file(&rig.shards(victim)[0]).unwrap()
        }

        assert_eq!(verdict(&rig.sh("pbfs status --disks d1..d3 --json").exits(UNHEALTHY).json()), ("degraded", 0));
        rig.mount(&["-o", "ro"]);
        rig.wait_for("the disk is doubted", |status| verdict(status) == ("degraded", 0));
        rig.remount(&[]);
        rig.wait_for("shards are rebuilt", |status| count(&status["repair"]["bytes_rebuilt"]) > 0);
        rig.await_whole();
        rig.verify_without(&[victim % 3 + 1]);
    }
}

/// Damages every page that holds the word "needle".
fn flip_needles(file: &PathBuf) {
    let bytes = fs::read(file).unwrap();
    let needles = bytes.windows(6).enumerate().filter(|(_, window)| window == b"needle");
    assert!(needles.map(|(offset, _)| flip_bit(file, offset)).count() > 0);
}

#[test]
fn a_page_without_a_right_copy_is_found_and_remembered_until_a_copy_is_back() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.sh("mkdir mnt/many; cd mnt/many; touch $(seq -f filler-%04g 2000) filler-1000-needle").ok();
    rig.remount(&[]);
    // The daemon now has the page in its cache, which must not hide the damage from the scrub.
    rig.sh("ls -l mnt/many").ok();
    let pages: Vec<_> = rig.mirrors().into_iter().map(|number| rig.file_named(number, "pages")).collect();
    let sound = fs::read(&pages[0]).unwrap();
    pages.iter().for_each(flip_needles);

    rig.pbfs(&["scrub", "mnt"]).exits(UNHEALTHY).says("part of the metadata is lost");
    rig.unmount();
    rig.sh("pbfs status --disks d1..d3").exits(UNHEALTHY).says("part of the metadata is lost");
    rig.mount(&[]);
    assert_eq!(verdict(&rig.status()), ("degraded", 0));
    rig.unmount();

    let mut mended = fs::read(&pages[0]).unwrap();
    let damaged = |offset: &usize| mended[*offset..].starts_with(b"oeedle");
    let offsets: Vec<_> = (0..sound.len().min(mended.len())).filter(damaged).collect();
    offsets.into_iter().for_each(|offset| mended[offset] = b'n');
    fs::write(&pages[0], mended).unwrap();
    rig.mount(&[]);
    rig.await_whole();
    rig.assert_scrubs_clean();
    rig.sh("ls mnt/many").ok().says("needle");
}

#[test]
fn a_page_without_a_right_copy_counts_as_soon_as_opening_has_met_it() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.sh("mkdir mnt/many; cd mnt/many; touch $(seq -f filler-%04g 2000) filler-1000-needle").ok();
    let pages: Vec<_> = rig.mirrors().into_iter().map(|number| rig.file_named(number, "pages")).collect();
    rig.unmount();
    pages.iter().for_each(flip_needles);
    rig.sh("pbfs status --disks d1..d3").exits(UNHEALTHY).says("part of the metadata is lost");
    rig.mount(&[]);
    assert_eq!(rig.status()["can_lose"], 0);
}

#[test]
fn a_recode_to_more_parity_is_not_healthy_until_it_is_done() {
    let mut rig = Rig::on_directories(6, &["--data", "4", "--parity", "1", "--repair-rate", "100K"]);
    rig.store("data", 4);
    let mut recode = rig.start(&["recode", "mnt", "--data", "4", "--parity", "2"]);
    let status = rig.await_progress("recode", 1);
    assert_eq!(verdict(&status), ("repairing", 1));
    assert!(status["advice"].as_str().unwrap().contains("recode"), "{status:#}");
    rig.remount(&["-o", "ro"]);
    recode.wait().unwrap();
    assert_eq!(verdict(&rig.status()), ("degraded", 1));
    rig.remount(&[]);
    assert_eq!(rig.await_whole()["can_lose"], 2);
}

#[test]
fn status_says_when_only_force_can_help() {
    let mut rig = Rig::on_directories(2, &[]);
    rig.store("data", 1);
    rig.remove(2);
    rig.wait_for("writes stop", |status| status["advice"].to_string().contains("--force"));
    rig.unmount();
    rig.sh("pbfs status --disks d1").exits(UNHEALTHY).says("--force");
    rig.mount(SMALL);
    rig.pbfs(&["status", "mnt"]).exits(UNHEALTHY).says("--force");
    rig.remount(&["--force"]);
    rig.insert_empty(2);
    rig.await_whole();
    rig.verify_without(&[1]);
}

#[test]
fn the_only_mirror_at_hand_takes_no_writes_if_it_lacks_a_page() {
    let mut rig = Rig::on_directories(3, &[]);
    rig.store("old", 1);
    rig.sh("mkdir mnt/many; cd mnt/many; touch $(seq -f filler-%04g 2000) filler-1000-needle").ok();
    let [damaged, late] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
    rig.unmount();
    flip_needles(&rig.file_named(damaged, "pages"));
    rig.pull(late);

    let before = rig.fingerprint();
    rig.mount(&[]).says("it is the only copy here").says("--force");
    assert_eq!(rig.status()["writable"], false);
    rig.unmount();
    assert!(rig.fingerprint() == before, "something was written");

    rig.restore(late);
    rig.mount(&[]);
    rig.sh("ls mnt/many").ok().says("needle");
    rig.await_whole();
    rig.verify_without(&[late]);
}

#[test]
fn a_mirror_whose_pages_are_gone_or_old_does_not_count() {
    for harm in ["rm $pages", "truncate -s 0 $pages", "cp old-pages $pages"] {
        let mut rig = Rig::on_directories(3, &[]);
        rig.store("old", 1);
        rig.remount(&[]);
        let [flawed, sound] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
        let pages = rig.file_named(flawed, "pages");
        fs::copy(&pages, rig.root.join("old-pages")).unwrap();
        rig.store("new", 1);
        rig.unmount();
        rig.sh(&format!("pages={}; {harm}", pages.display())).ok();

        assert_eq!(verdict(&rig.sh("pbfs status --disks d1..d3 --json").exits(UNHEALTHY).json()), ("degraded", 0));
        rig.mount(&[]);
        rig.await_whole();
        rig.verify_without(&[sound]);
    }
}
