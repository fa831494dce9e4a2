//! Real programs on a real mount. Their results are checked after a remount with two disks missing.
//! Needs root. `scripts/soak-programs` runs the same at a larger scale.

mod common;

use common::Pool;

const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance/programs");

#[track_caller]
fn works(program: &str) {
    let mut pool = Pool::mounted(6, &[]);
    pool.sh(&format!("SCALE=1 '{PROGRAMS}' {program} work mnt scratch")).ok();
    pool.unmount();
    pool.remove(2);
    pool.remove(5);
    pool.mount(&[]);
    pool.sh(&format!("SCALE=1 '{PROGRAMS}' {program} check mnt scratch")).ok();
}

#[test]
fn git_clones_collects_and_checks() {
    works("git");
}

#[test]
fn cargo_builds_once() {
    works("cargo");
}

#[test]
fn sqlite_takes_three_writers_in_wal_mode() {
    works("sqlite");
}

#[test]
fn rsync_keeps_links_acls_and_attributes() {
    works("rsync");
}

#[test]
fn tar_gets_back_what_it_stored() {
    works("tar");
}

#[test]
fn qemu_img_keeps_a_qcow2_chain() {
    works("qemu");
}

#[test]
fn samba_serves_a_share() {
    works("samba");
}
