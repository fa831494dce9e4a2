//! pjdfstest and fsx, which `scripts/test` installs.

use crate::common::Pool;

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

#[track_caller]
fn fsx(pool: &Pool, seed: u32) {
    pool.sh(&format!("fsx -N 1500 -S {seed} -f '{SETTINGS}/fsx.toml' -P . mnt/file{seed}")).ok().says("A-OK");
}

#[test]
fn pjdfstest_finds_no_fault() {
    let pool = crate::pool();
    pool.sh(&format!("pjdfstest -c '{SETTINGS}/pjdfstest.toml' -p \"$PWD/mnt\""))
        .ok()
        .says(" 0 failed, 16 skipped, 382 passed");
}

#[test]
fn fsx_is_clean_on_a_healthy_pool() {
    fsx(&Pool::mounted(12, &[]), 1);
}

#[test]
fn fsx_is_clean_with_four_disks_missing() {
    let mut pool = Pool::mounted(12, &[]);
    [1, 4, 7, 12].into_iter().for_each(|disk| pool.pull(disk));
    pool.wait_for("no more disks can go", |status| status["can_lose"] == 0);
    fsx(&pool, 2);
    let before = std::fs::read(pool.mnt.join("file2")).unwrap();
    pool.remount(&[]);
    assert!(std::fs::read(pool.mnt.join("file2")).unwrap() == before);
}
