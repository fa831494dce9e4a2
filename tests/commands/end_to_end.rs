//! The main path: mount, write, pull disks, read, repair.

use crate::common::{MIB, Pool, assert_same_tree, write_random_file, write_tree};

/// How far the reads of a repair may exceed the code's mean ratio, checksums included.
const ALLOWANCE: f64 = 0.03;
/// Two full stripes.
const LARGE: u64 = 128 * MIB;

fn copy_in(pool: &Pool, name: &str, seed: u64, large: u64) {
    let source = pool.root.join("source").join(name);
    write_tree(&source, seed, 150);
    write_random_file(&source.join("large"), seed, large);
    pool.sh(&format!("cp -a source/{name} mnt/")).ok();
}

#[track_caller]
fn compare(pool: &Pool) {
    pool.drop_cache();
    for entry in pool.root.join("source").read_dir().unwrap().map(Result::unwrap) {
        assert_same_tree(&entry.path(), &pool.mnt.join(entry.file_name()));
    }
}

fn remove(pool: &Pool, disks: [usize; 4]) {
    disks.into_iter().for_each(|disk| pool.remove(disk));
    disks.into_iter().for_each(|disk| _ = pool.wait_for_disk(disk, "missing"));
    let status = pool.pbfs(&["status", "mnt", "--json"]).exits(3).json();
    assert_eq!(status["can_lose"], 0);
}

fn replace(pool: &Pool, disks: [usize; 4]) {
    disks.into_iter().for_each(|disk| pool.insert_empty(disk));
    assert_eq!(pool.wait_for_health("healthy")["can_lose"], 4);
}

fn survives_and_repairs_cheaply(options: &str, code: &str, mean_ratio: f64) {
    let mut pool = Pool::new(12);
    pool.sh(&format!("pbfs mount mnt --disks d1..d12 {options}")).ok().says("created a new pool").says(code);
    pool.adopt();
    copy_in(&pool, "first", 1, LARGE);
    compare(&pool);

    remove(&pool, [1, 4, 7, 12]);
    compare(&pool);
    copy_in(&pool, "degraded", 2, 20 * MIB);
    pool.unmount();
    pool.mount(&[]).says("degraded");
    compare(&pool);

    replace(&pool, [1, 4, 7, 12]);
    remove(&pool, [2, 3, 8, 11]);
    compare(&pool);
    replace(&pool, [2, 3, 8, 11]);

    // With nothing cached, by the daemon or by the kernel.
    pool.unmount();
    pool.disks.iter().for_each(|disk| crate::common::drop_cache(disk));
    pool.mount(&[]);
    pool.pbfs(&["repair", "mnt"]).ok();
    let before = ["read_bytes", "rchar"].map(|counter| pool.io(counter));
    // With so few stripes, one disk's cost depends on the roles that it drew. All twelve give the mean.
    let mut repair = pool.status()["repair"].take();
    for disk in 1..=12 {
        pool.empty(disk);
        pool.wait_for("the repair has begun", |status| status["repair"] != repair);
        repair = pool.wait_for_health("healthy")["repair"].take();
    }
    let [from_devices, by_calls] = [pool.io("read_bytes") - before[0], pool.io("rchar") - before[1]];

    let [read, rebuilt, rs] = ["bytes_read", "bytes_rebuilt", "rs_bytes"].map(|field| repair[field].as_u64().unwrap());
    assert!((LARGE * 3 / 2..2 * LARGE).contains(&rebuilt) && rs.abs_diff(8 * rebuilt) < rs / 100, "{repair}");
    assert!(by_calls >= read, "the daemon claims {read} bytes, and the kernel counts {by_calls}");
    let ratio = from_devices.max(by_calls) as f64 / rs as f64;
    println!("{code}: {from_devices} from devices and {by_calls} by calls against {rs}: {ratio:.3}");
    assert!(ratio <= mean_ratio + ALLOWANCE, "the repair read {ratio:.3} of what Reed-Solomon reads");

    remove(&pool, [6, 7, 9, 10]);
    compare(&pool);
    pool.unmount();
}

#[test]
fn with_the_default_code() {
    survives_and_repairs_cheaply("", "c2-aligned 8+4 (m=16, L=3)", 0.534);
}

#[test]
fn with_c1() {
    survives_and_repairs_cheaply("--code c1", "c1 8+4", 0.727);
}

#[test]
fn with_c2() {
    survives_and_repairs_cheaply("--code c2", "c2 8+4", 0.585);
}
