//! Where the copies of the metadata lie, and how they come and go.

use std::fs;
use std::time::Duration;

use rustix::fs::{XattrFlags, setxattr, statvfs};

use crate::common::{KIB, MIB, Pool, random_bytes};
use crate::device::Throttle;
use crate::rig::{Rig, UNHEALTHY, count, write_durably};

/// Makes the metadata grow by a little over this many MiB.
fn add_attributes(rig: &Rig, mib: u64) {
    fs::create_dir(rig.mnt.join("heavy")).unwrap();
    for number in 0..mib * 16 {
        let path = rig.mnt.join(format!("heavy/{number}"));
        fs::write(&path, b"").unwrap();
        setxattr(&path, "user.note", &random_bytes(number, 63 * KIB as usize), XattrFlags::empty()).unwrap();
    }
    rig.sync();
}

#[test]
fn a_mirror_that_is_being_filled_is_whole_by_the_time_that_it_is_listed() {
    let mut rig = Rig::with_devices(&[200; 3]);
    rig.mount(&[]);
    rig.store("data", 1);
    // More than a commit would wait for, so that it is copied in the background.
    add_attributes(&rig, 66);
    rig.remount(&[]);
    let [returning, source] = rig.mirrors()[..] else { panic!("2+1 has two mirrors") };
    let other = 6 - returning - source;
    rig.device(returning).detach();
    rig.wait_for("the mirror has moved", |status| status["disks"][other - 1]["mirror"] == true);

    // The disk that is back is now reconciled in the middle of being filled.
    let mut throttle = Throttle::new(rig.pid() as u32);
    throttle.limit(rig.device(source), 20 * MIB, 0);
    rig.device(returning).mount();
    std::thread::sleep(Duration::from_millis(1500));
    rig.device(other).detach();
    rig.wait_for("the mirror has moved back", |status| status["disks"][returning - 1]["mirror"] == true);
    drop(throttle);
    rig.device(other).mount();
    rig.await_whole();

    rig.unmount();
    rig.device(source).unmount();
    rig.mount(&[]);
    rig.verify();
    assert_eq!(rig.pbfs(&["scrub", "mnt", "--json"]).exits(UNHEALTHY).json()["scrub"]["damaged"], 0);
}

#[test]
fn a_full_pool_starts_no_copy_that_does_not_fit_and_says_what_it_needs() {
    let mut rig = Rig::with_devices(&[64; 4]);
    rig.mount(&["--data", "2", "--parity", "1", "--shard-size", "128K", "--grace", "1"]);
    add_attributes(&rig, 12);
    let mut files = 0;
    while count(&rig.status()["space"]["available"]) > 3 * MIB {
        write_durably(&rig.mnt.join(files.to_string()), &vec![1; 2 * MIB as usize]).unwrap();
        files += 1;
    }
    let mirrors = rig.mirrors();
    let bare = (1..=4).find(|number| !mirrors.contains(number)).unwrap();
    // One at a time, so that the pool goes on writing. The data of the first has nowhere to go.
    rig.device(mirrors[0]).detach();
    rig.wait_for_disk(mirrors[0], "missing");
    rig.pbfs(&["repair", "mnt"]).exits(UNHEALTHY);
    let status = rig.status();
    assert!(status["health"] == "degraded" && !status["advice"].to_string().contains("wait"), "{status:#}");
    assert!(
        !rig.mirrors().contains(&bare) && crate::rig::files(rig.disk(bare)).iter().all(|file| !file.ends_with("pages"))
    );
    for number in (1..=4).filter(|&number| number != mirrors[0]) {
        let space = statvfs(rig.disk(number)).unwrap();
        assert!(space.f_bavail * space.f_frsize > MIB, "d{number} is full");
    }

    (0..files).for_each(|file| fs::remove_file(rig.mnt.join(file.to_string())).unwrap());
    rig.await_whole();
}

#[test]
fn the_metadata_of_a_wide_pool_outlasts_any_run_of_neighbouring_disks() {
    let mut pool = Pool::mounted(40, &["--data", "4", "--parity", "2", "--shard-size", "16K"]);
    let data = random_bytes(1, 20 * KIB as usize);
    (0..200).for_each(|number| fs::write(pool.mnt.join(number.to_string()), &data).unwrap());
    let status = pool.status();
    let is_mirror: Vec<_> = status["disks"].as_array().unwrap().iter().map(|disk| disk["mirror"] == true).collect();
    assert_eq!(is_mirror.iter().filter(|&&mirror| mirror).count(), 6);
    assert!(is_mirror.windows(20).all(|run| run.contains(&true)), "{is_mirror:?}");
    pool.unmount();

    (1..=4).for_each(|number| pool.remove(number));
    pool.sh("pbfs extract --disks d* --to out");
    let saved =
        (0..200).filter(|number| fs::read(pool.root.join(format!("out/{number}"))).is_ok_and(|read| read == data));
    assert!(saved.count() > 150);
}

#[test]
fn of_two_removals_at_once_that_leave_too_few_disks_one_is_refused() {
    for _ in 0..6 {
        let mut rig = Rig::on_directories(4, &["--data", "2", "--parity", "1"]);
        rig.store("data", 1);
        let removals = ["d3", "d4"].map(|disk| rig.start(&["remove", "mnt", disk]));
        let mut codes = removals.map(|mut removal| removal.wait().unwrap().code());
        codes.sort_unstable();
        assert_eq!(codes, [Some(0), Some(1)]);
        assert_eq!(rig.await_whole()["disks"].as_array().unwrap().len(), 3);
    }
}
