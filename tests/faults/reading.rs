//! How much the disks read for what programs ask, and the sizes that make hard disks fast.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{KIB, MIB, Pool, wait_until, write_random_file};
use crate::rig::Rig;

const FILE: u64 = 96 * MIB;

fn with_large_file(args: &[&str]) -> Pool {
    let mut pool = Pool::mounted(6, &[]);
    write_random_file(&pool.mnt.join("file"), 1, FILE);
    pool.remount(args);
    pool
}

fn bytes_read_by(pool: &Pool, work: impl FnOnce()) -> u64 {
    let before = pool.io("rchar");
    work();
    pool.io("rchar") - before
}

#[test]
fn nothing_that_is_fetched_for_streams_is_dropped_before_it_is_read() {
    let pool = with_large_file(&["--memory", "128M"]);
    let script = "for i in 0 1 2 3; do dd if=mnt/file of=/dev/null bs=1M skip=$((24 * i)) count=24 & done; wait";
    let read = bytes_read_by(&pool, || _ = pool.sh(script).ok());
    assert!((FILE..FILE * 13 / 10).contains(&read), "{read}");
}

#[test]
fn scattered_reads_fetch_nothing_ahead() {
    let pool = with_large_file(&[]);
    let file = File::open(pool.mnt.join("file")).unwrap();
    let read_block = |index: u64| file.read_exact_at(&mut [0; 4096], (index * 37 % 96) * MIB + 8 * KIB).unwrap();
    let read = bytes_read_by(&pool, || (0..96).for_each(read_block));
    // Each of the twelve data shards also has its checksums read.
    assert!(read < 96 * 8 * KIB + 12 * 20 * KIB, "{read}");
}

#[test]
fn readahead_can_be_set_and_turned_off() {
    let mut pool = with_large_file(&["-o", "readahead=2M"]);
    let kernel = |pool: &Pool| pool.sh("cat /sys/class/bdi/$(mountpoint -d mnt)/read_ahead_kb").ok().stdout;
    let read_start =
        |pool: &Pool| bytes_read_by(pool, || _ = pool.sh("dd if=mnt/file of=/dev/null bs=64k count=64").ok());
    assert_eq!(kernel(&pool), "2048\n");
    pool.remount(&["--readahead", "0"]);
    assert_eq!(kernel(&pool), "0\n");
    assert!(read_start(&pool) < 5 * MIB);
}

fn longest_shard(rig: &Rig) -> u64 {
    rig.shards(1).iter().map(|shard| fs::metadata(shard).unwrap().len() / MIB).max().unwrap()
}

#[test]
fn rotating_disks_get_long_shards_as_far_as_the_memory_allows() {
    let mut rig = Rig::with_devices(&[4600; 3]);
    for device in &rig.devices {
        rig.sh(&format!("echo 1 >/sys/dev/block/$(mountpoint -d {})/queue/rotational", device.dir.display())).ok();
    }
    rig.mount(&["--memory", "128M"]);
    rig.sh("head -c 24M /dev/urandom >mnt/short").ok();
    rig.remount(&["--memory", "1G"]);
    assert_eq!(longest_shard(&rig), 5);
    // A commit in the middle would end the segment early.
    wait_until("a segment is written in one go", || {
        rig.sh("head -c 130M <(yes) >mnt/long").ok();
        longest_shard(&rig) == 32
    });

    rig.unmount();
    rig.empty(2);
    rig.mount(&["--memory", "128M", "--shard-size", "8M"]);
    rig.sh("cmp mnt/long <(head -c 130M <(yes)); pbfs repair mnt").ok();
    rig.assert_scrubs_clean();
}
