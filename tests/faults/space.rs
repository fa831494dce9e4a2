//! Dead space comes back, full disks do no harm, and `df` tells the truth.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::common::{KIB, MIB, Pool, random_bytes, wait_until};
use crate::rig::{Rig, SMALL, assert_errno, count, write_durably};

const CHUNK: u64 = 512 * KIB;

/// Total and available bytes.
fn df(path: &Path) -> (u64, u64) {
    let stat = rustix::fs::statvfs(path).unwrap();
    (stat.f_blocks * stat.f_frsize, stat.f_bavail * stat.f_frsize)
}

/// Writes until ENOSPC, and returns how much fsync acknowledged.
fn fill(path: &Path) -> u64 {
    let mut file = File::create(path).unwrap();
    let mut append = |index| file.write_all(&random_bytes(index, CHUNK as usize)).and_then(|()| file.sync_all());
    let (chunks, failure) = (0..).map(|index| (index, append(index))).find(|(_, result)| result.is_err()).unwrap();
    assert_errno(failure, libc::ENOSPC);
    chunks * CHUNK
}

fn verify_fill(path: &Path, len: u64) {
    let found = fs::read(path).unwrap();
    assert!(found.len() as u64 >= len);
    for (index, chunk) in (0..len / CHUNK).zip(found.chunks(CHUNK as usize)) {
        assert!(chunk == random_bytes(index, CHUNK as usize), "chunk {index}");
    }
}

/// A disk that was too full for a shard is `rebuilding` from when it has room again until it has the shard.
fn assert_no_disk_blamed(rig: &Rig) {
    let status = rig.status();
    let sound = |row: &serde_json::Value| {
        ["online", "full", "slow", "rebuilding"].contains(&row["state"].as_str().unwrap())
            && count(&row["read_errors"]) + count(&row["write_errors"]) + count(&row["checksum_errors"]) == 0
    };
    assert!(status["disks"].as_array().unwrap().iter().all(sound), "{status:#}");
}

fn assert_near(found: u64, expected: u64, percent: u64) {
    assert!(found.abs_diff(expected) * 100 <= expected * percent, "{found} is not within {percent}% of {expected}");
}

#[test]
fn overwriting_twenty_times_the_pool_at_70_percent_never_runs_out() {
    let mut rig = Rig::with_devices(&[20; 3]);
    rig.mount(&["--shard-size", "256K"]);
    let (total, path) = (df(&rig.mnt).0, rig.mnt.join("file"));
    let (mut expected, mut rng) = (random_bytes(1, (total * 7 / 10) as usize), fastrand::Rng::with_seed(1));
    write_durably(&path, &expected).unwrap();
    let (file, mut written) = (File::options().write(true).open(&path).unwrap(), 0);
    while written < 20 * total {
        // Without the fsync, the kernel's cache would absorb nearly all of it.
        for _ in 0..32 {
            let len = 4096 * rng.usize(1..=16);
            let offset = rng.usize(..expected.len() - len) / 4096 * 4096;
            rng.fill(&mut expected[offset..][..len]);
            file.write_all_at(&expected[offset..][..len], offset as u64).unwrap();
            written += len as u64;
        }
        file.sync_all().unwrap_or_else(|error| panic!("after {written} bytes of {total}: {error}"));
    }
    drop(file);
    rig.remount(&[]);
    assert!(fs::read(&path).unwrap() == expected);
    assert_no_disk_blamed(&rig);
}

#[test]
fn the_disks_are_near_empty_within_a_minute_of_deleting_everything() {
    let mut rig = Rig::on_directories(6, &[]);
    rig.store("data", 32);
    crate::common::write_tree(&rig.mnt.join("tree"), 1, 1000);
    rig.sync();
    assert!(rig.raw_usage() > 64 * MIB);
    rig.sh("rm -rf mnt/*").ok();
    let began = Instant::now();
    wait_until("the disks are near empty", || rig.raw_usage() < 6 * MIB);
    assert!(began.elapsed() < Duration::from_secs(60));
    assert_eq!(rig.status()["space"]["used"], 0);
}

#[test]
fn a_full_pool_says_enospc_and_can_still_be_mounted_and_emptied() {
    let mut rig = Rig::with_devices(&[24; 6]);
    rig.mount(SMALL);
    rig.store("data", 2);
    let [sparse, first, second, third] = ["sparse", "first", "second", "third"].map(|name| rig.mnt.join(name));
    write_durably(&sparse, &random_bytes(1, 16 * MIB as usize)).unwrap();
    let (promised, len) = (df(&rig.mnt).1, fill(&first));
    assert_near(len, promised, 5);
    assert!(df(&rig.mnt).1 < MIB);
    // Names and small files take what is left.
    let small = (0..).map(|index| write_durably(&rig.mnt.join(format!("small{index}")), &[1; 20_000]));
    assert_errno(small.into_iter().find(Result::is_err).unwrap(), libc::ENOSPC);
    assert_no_disk_blamed(&rig);

    rig.kill();
    rig.mount(&[]);
    rig.remount(&[]);
    verify_fill(&first, len);
    rig.assert_scrubs_clean();

    // Holes leave no segment dead, so only the cleaner can return this space.
    let (file, punch) = (File::options().write(true).open(&sparse).unwrap(), rustix::fs::FallocateFlags::PUNCH_HOLE);
    for offset in (0..16 * MIB).step_by(64 << 10) {
        rustix::fs::fallocate(&file, punch | rustix::fs::FallocateFlags::KEEP_SIZE, offset, 32 * KIB).unwrap();
    }
    drop(file);
    assert_near(fill(&second), 8 * MIB, 20);
    File::options().write(true).open(&first).unwrap().set_len(len - 4 * MIB).unwrap();
    fs::remove_file(&second).unwrap();
    assert_near(fill(&third), 12 * MIB, 15);
    verify_fill(&first, len - 4 * MIB);
    assert_no_disk_blamed(&rig);
    rig.verify_without(&[1, 2]);
}

#[test]
fn names_cannot_take_the_room_that_deleting_needs() {
    let mut rig = Rig::with_devices(&[32; 6]);
    rig.mount(SMALL);
    let link = |index| std::os::unix::fs::symlink("x".repeat(3000), rig.mnt.join(format!("link{index}")));
    // More metadata than a full disk has room for, so that it cannot move to one.
    (0..2000).try_for_each(link).unwrap();
    fill(&rig.mnt.join("file"));
    assert_errno((2000..).try_for_each(link), libc::ENOSPC);
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
    rig.remount(&[]);
    rig.sh("find mnt -mindepth 1 -delete; sync mnt").ok();
    rig.store("afterwards", 16);
    assert_no_disk_blamed(&rig);
}

#[test]
fn another_program_fills_one_disk() {
    for (disks, takes_writes) in [(3, false), (4, true)] {
        let mut rig = Rig::with_devices(&vec![32; disks]);
        rig.mount(&["--shard-size", "128K", "--data", "2", "--parity", "1"]);
        rig.store("kept", 2);
        let victim = rig.mirrors()[0];
        let other = rig.device(victim).fill();
        rig.wait_for_disk(victim, "full");
        rig.remount(&[]);
        if takes_writes {
            rig.store("more", 4);
        } else {
            // It would have to go without parity.
            assert_errno(write_durably(&rig.mnt.join("refused"), &[1; MIB as usize]), libc::ENOSPC);
            fs::remove_file(rig.mnt.join("refused")).unwrap();
            File::open(&rig.mnt).unwrap().sync_all().unwrap();
        }
        assert_no_disk_blamed(&rig);
        fs::remove_file(other).unwrap();
        rig.wait_for_disk(victim, "online");
        write_durably(&rig.mnt.join("afterwards"), &[1; MIB as usize]).unwrap();
        rig.await_whole();
        rig.verify_without(&[victim % disks + 1]);
    }
}

#[test]
fn another_program_fills_the_filesystem_that_all_disks_share() {
    let host = Rig::with_devices(&[128]);
    let mut rig = Rig::new(Pool::on((1..=6).map(|number| host.disk(1).join(format!("d{number}"))).collect()));
    let free = df(host.disk(1)).1;
    rig.mount(SMALL);
    // Each disk keeps 4.5 MiB for metadata, one block in 33 is a header, and the cleaner keeps 1 MiB.
    assert_near(df(&rig.mnt).0, (free - 27 * MIB) * 4 / 6 * 32 / 33 - MIB, 5);
    rig.store("kept", 4);
    rig.store("deleted", 12);

    let mut running = crate::load::Load::new(&rig.mnt, 6).start();
    running.advance(20);
    let other = host.device(1).fill();
    let (mut load, errors) = running.await_errors();
    assert!(errors.iter().all(|error| error.raw_os_error() == Some(libc::ENOSPC)), "{errors:?}");
    // The other program may take the reserve as it is given up. What was never fsynced is then reported as lost.
    let unmounted = rig.pbfs(&["unmount", "mnt"]);
    if unmounted.code != Some(0) {
        unmounted.exits(1).says("some changes were not saved").says("free some space on them");
    }
    rig.wait_for_exit();
    rig.mount(&[]);
    host.device(1).fill();
    rig.kill();
    rig.mount(&[]);
    load.verify();
    rig.delete("deleted");
    wait_until("the space comes back", || df(host.disk(1)).1 > 16 * MIB);
    assert_no_disk_blamed(&rig);

    fs::remove_file(other).unwrap();
    rig.store("afterwards", 8);
    rig.await_whole();
    rig.verify_without(&[1, 2]);
}

#[test]
fn df_promises_what_disks_of_mixed_sizes_hold() {
    // The largest can be used only as far as the others match it.
    let mut rig = Rig::with_devices(&[24, 24, 40, 160]);
    rig.mount(&["--shard-size", "128K", "--data", "2", "--parity", "1"]);
    // By now the mirrors have taken their part.
    let rooms: Vec<_> = rig.disks.iter().map(|disk| df(disk).1 - 9 * MIB / 2).collect();
    let (total, available) = df(&rig.mnt);
    assert_near(total, (rooms[0] + rooms[1]).min(rooms[..3].iter().sum::<u64>() / 2) * 2, 5);
    assert_near(fill(&rig.mnt.join("file")), available, 6);
    assert_near(df(&rig.mnt).0, total, 6);
}

/// Copies as `cp` does, by sharing the bytes.
fn share(from: &Path, to: &Path) {
    let (from, to) = (File::open(from).unwrap(), File::create(to).unwrap());
    while rustix::fs::copy_file_range(&from, None, &to, None, 1 << 30).unwrap() > 0 {}
}

#[test]
fn copies_do_not_keep_the_space_of_deleted_files() {
    let mut rig = Rig::with_devices(&[24; 3]);
    rig.mount(SMALL);
    let (total, small) = (df(&rig.mnt).0, 20 * KIB);
    let files = total * 8 / 10 / (10 * small);
    let path = |kind: &str, index: u64| rig.mnt.join(format!("{kind}-{index}"));
    for index in 0..files {
        write_durably(&path("large", index), &random_bytes(0, 9 * small as usize)).unwrap();
        write_durably(&path("small", index), &random_bytes(index, small as usize)).unwrap();
    }
    for index in 0..files {
        (0..10).for_each(|copy| share(&path("small", index), &path(&format!("copy{copy}"), index)));
    }
    (0..files).for_each(|index| fs::remove_file(path("large", index)).unwrap());
    rig.wait_for("each small file counts once", |status| status["space"]["used"] == files * small);
    let promised = df(&rig.mnt).1;
    assert_near(promised, total - files * small, 8);
    let written = fill(&rig.mnt.join("new"));
    assert_near(written, promised, 8);

    rig.remount(&[]);
    fs::remove_file(rig.mnt.join("new")).unwrap();
    rig.wait_for("the copies still share their bytes", |status| status["space"]["used"] == files * small);
    for index in 0..files {
        assert!(fs::read(rig.mnt.join(format!("copy9-{index}"))).unwrap() == random_bytes(index, small as usize));
    }
}

/// Fills most of a new pool with one file, deletes it, and returns the pool's size once `df` has seen that.
fn write_and_delete(rig: &Rig, before_deleting: impl FnOnce()) -> u64 {
    let (total, path) = (df(&rig.mnt).0, rig.mnt.join("large"));
    write_durably(&path, &random_bytes(1, (total * 8 / 10) as usize)).unwrap();
    before_deleting();
    fs::remove_file(path).unwrap();
    // The kernel lets go of a deleted file a moment after `unlink` has returned.
    wait_until("the file no longer counts as used", || df(&rig.mnt).0 == df(&rig.mnt).1);
    total
}

#[track_caller]
fn assert_all_available(rig: &Rig, total: u64) {
    assert_near(df(&rig.mnt).1, total, 6);
    assert_near(count(&rig.status()["space"]["available"]), total, 6);
    let file = File::create(rig.mnt.join("next")).unwrap();
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::KEEP_SIZE, 0, total * 9 / 10).unwrap();
}

#[test]
fn deleted_space_is_available_all_the_way_until_its_shards_are_gone() {
    let mut rig = Rig::with_devices(&[32; 3]);
    rig.mount(SMALL);
    let total = write_and_delete(&rig, || {});
    wait_until("the shards are gone", || {
        assert_all_available(&rig, total);
        (1..=3).all(|number| rig.shards(number).is_empty())
    });
    assert_all_available(&rig, total);
}

#[test]
fn deleted_space_that_a_filesystem_is_slow_to_show_is_available_and_writers_wait_for_it() {
    let mut rig = Rig::with_devices(&[32; 3]);
    rig.mount(SMALL);
    // A deleted file's blocks are not free for as long as it is open.
    let mut held = Vec::new();
    let total = write_and_delete(&rig, || held.extend(rig.shards(2).iter().map(|path| File::open(path).unwrap())));
    wait_until("the shards are gone", || (1..=3).all(|number| rig.shards(number).is_empty()));
    assert!(df(rig.disk(2)).1 < df(rig.disk(1)).1 / 2);
    assert_all_available(&rig, total);

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| fill(&rig.mnt.join("new")));
        wait_until("the writer has used up the free space", || df(rig.disk(2)).1 < 6 * MIB || writer.is_finished());
        std::thread::sleep(Duration::from_secs(1));
        drop(held);
        assert_near(writer.join().unwrap(), total, 8);
    });
}
