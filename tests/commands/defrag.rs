//! `pbfs defrag`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{KIB, MIB, Pool, random_bytes, snapshot};

const PIECE: u64 = 64 * KIB;
const PIECES: u64 = 32;

/// Closing the file after each piece hands it to the pool in this order.
fn write_backwards(path: &Path) {
    for index in (0..PIECES).rev() {
        let file = File::options().write(true).create(true).truncate(false).open(path).unwrap();
        file.write_all_at(&random_bytes(index, PIECE as usize), index * PIECE).unwrap();
    }
}

#[test]
fn files_are_put_in_order_without_a_change_that_programs_could_see() {
    let mut pool = Pool::mounted(6, &[]);
    pool.sh("mkdir -p mnt/a/b").ok();
    ["a/b/one", "two", "shared"].iter().for_each(|name| write_backwards(&pool.mnt.join(name)));
    pool.sh("ln mnt/two mnt/link; cp mnt/shared mnt/copy").ok();
    pool.remount(&[]);
    let (before, used) = (snapshot(&pool.mnt), pool.status()["space"]["used"].clone());

    pool.pbfs(&["defrag", "mnt", "a"]).ok().says("checked 1 file, and rewrote 2.0 MiB in 1 of them");
    let totals = &pool.pbfs(&["defrag", "mnt", "--json"]).ok().json()["defrag"];
    let figures =
        ["files_checked", "files_rewritten", "bytes_rewritten", "bytes_shared"].map(|name| totals[name].as_u64());
    assert_eq!(figures, [4, 1, 2 * MIB, 4 * MIB].map(Some));
    pool.sh("cd mnt/a; pbfs defrag . b/one ../two").ok().says("checked 2 files, and rewrote 0 B");

    pool.kill();
    pool.sh("umount -l mnt").ok();
    pool.mount(&[]);
    assert_eq!((snapshot(&pool.mnt), &pool.status()["space"]["used"]), (before, &used));
}

#[test]
fn copies_of_a_neighbour_do_not_hold_it_up() {
    let mut pool = Pool::mounted(6, &[]);
    pool.sh("echo text >mnt/neighbour").ok();
    write_backwards(&pool.mnt.join("file"));
    pool.remount(&[]);
    let script = "until [[ -e done ]]; do cp mnt/neighbour mnt/copy$((++i)); done &
                  pbfs defrag mnt file; result=$?; touch done; wait; exit $result";
    pool.sh(script).ok().says("rewrote 2.0 MiB in 1 of them");
}

#[test]
fn a_path_that_is_not_in_the_pool_is_named() {
    let mut pool = Pool::mounted(4, &[]);
    pool.pbfs(&["defrag", "mnt", "nothing"]).exits(1).says("cannot find nothing in");
    pool.pbfs(&["defrag", "mnt", "/etc"]).exits(1).says("/etc is not in the pool");
    pool.pbfs(&["defrag", "d1"]).exits(1).says("no pool is mounted at");
    pool.remount(&["-o", "ro"]);
    pool.pbfs(&["defrag", "mnt"]).exits(1).says("read-only");
}
