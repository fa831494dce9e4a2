//! Mistakes get an error that names the cause, and write nothing.

use std::time::Instant;

use crate::common::{PATIENCE, Pool, snapshot};

/// Each case is a command line, its exit code and a part of its message.
#[track_caller]
fn refuses(pool: &Pool, cases: &[(&str, i32, &str)]) {
    let before = snapshot(&pool.root);
    for &(command, code, message) in cases {
        pool.sh(&format!("pbfs {command}")).exits(code).says(message);
        assert_eq!(snapshot(&pool.root), before, "pbfs {command} has written something");
    }
}

#[test]
fn wrong_usage() {
    refuses(
        &Pool::new(0),
        &[
            ("mount mnt", 2, "--disks"),
            ("mount mnt --disks d1...d12", 2, "d1...d12 is neither a path that exists nor a range"),
            ("mount mnt --disks d12..d1", 2, "runs backwards"),
            ("mount mnt --disks d*", 2, "nothing matches"),
            ("mount mnt --disks d1-d12", 2, "too few disks"),
            ("mount mnt --disks d1..d6 --data 8 --parity 4", 2, "need 12, and --disks names 6"),
            ("mount mnt --disks d1..d6 --code c1", 2, "the nearest valid choice"),
            ("mount mnt --disks d1..d6 --code raid5", 2, "c2-aligned"),
            ("mount mnt --disks d1..d6 -o alow_other", 2, "alow_other"),
            ("mount mnt --disks d1..d6 -o ro,force", 2, "either force or ro"),
            ("mount mnt --disks d1..d6 --grace soon", 2, "such as 30"),
            ("plan --data 300 --parity 4", 2, "255"),
            ("plan --data 8 --parity 0", 2, "at least 1 parity"),
            ("mount mnt --disks d1 ~nobody-at-all/d2", 2, "no shell has expanded the ~"),
            ("mount mnt --disks 'd{1,2'", 2, "do not pair up"),
            ("extract --disks d1..d4 --to out ../x", 2, "from the top of the pool"),
        ],
    );
}

#[test]
fn paths_that_will_not_do() {
    let pool = Pool::new(0);
    pool.sh("mkdir full real; touch file full/notes; ln -s real link").ok();
    refuses(
        &pool,
        &[
            ("mount file --disks d1..d4", 1, "file is not a directory"),
            ("mount full --disks d1..d4", 1, "full is not empty"),
            ("mount /proc --disks d1..d4", 1, "/proc is busy"),
            ("mount mnt --disks d1..d3 mnt/d4", 1, "mnt/d4 lies inside the mount point"),
            ("mount real --disks d1..d3 link/d4", 1, "link/d4 lies inside the mount point"),
            ("mount d1/mnt --disks d1..d4", 1, "d1/mnt lies inside the disk"),
            ("mount d1 --disks d1..d4", 1, "d1 is also the mount point"),
            ("mount mnt --disks d1..d4 --spare mnt/s", 1, "mnt/s lies inside the mount point"),
            ("mount mnt --disks d1..d4 --log-file mnt/log", 1, "mnt/log lies inside the mount point"),
            ("create --disks d1..d3 d3/d4", 1, "d3/d4 lies inside the disk"),
            ("mount mnt --disks d1..d4 d2/", 1, "d2 is given twice"),
            ("mount mnt --disks d1..d3 full", 1, "full holds files that are not pbfs's"),
            ("mount mnt --disks d1..d4 --shard-size 1T", 1, "the shard size must be between"),
            ("mount mnt --disks d1..d4 -o ro", 1, "no pool found"),
            ("mount mnt --disks d1..d4 --no-create", 1, "no pool found"),
            ("status --disks d1..d4", 1, "no pool found"),
            ("status full", 1, "no pool is mounted at"),
            ("unmount /proc", 1, "no pool is mounted at /proc"),
        ],
    );
}

#[test]
fn a_pool_is_never_made_over_another() {
    let pool = Pool::new(4);
    pool.pbfs(&["create", "--disks", "d1..d4"]).ok().says("created a new pool on 4 disks with rs 3+1");
    refuses(&pool, &[("create --disks d1..d4", 1, "is a disk of another pool")]);
    pool.sh("mv d1 x1; mv d2 x2").ok();
    refuses(&pool, &[("mount mnt --disks d1..d4", 1, "too few disks"), ("mount mnt --disks d1..d4", 1, "/d2")]);
}

#[test]
fn options_that_contradict_the_pool() {
    let mut pool = Pool::mounted(6, &["--code", "rs"]);
    pool.unmount();
    for options in [["--parity", "1"], ["--data", "3"], ["--code", "c2"], ["--subsets", "1"], ["--shard-size", "4096"]]
    {
        pool.try_mount(&options).exits(1).says(&format!("{} contradicts the pool", options.join(" ")));
        assert!(!pool.is_mounted());
    }
    assert!(!pool.mount(&["--code", "rs", "--data", "4", "--parity", "2"]).stderr.contains("created"));
}

#[test]
fn a_mounted_pool_and_its_mount_point_are_in_use() {
    let pool = Pool::mounted(4, &[]);
    let began = Instant::now();
    pool.sh("pbfs mount other --disks d1..d4").exits(1).says(&format!("it is mounted at {}", pool.mnt.display()));
    pool.sh("pbfs extract --disks d1..d4 --to out").exits(1).says("it is mounted at");
    assert!(began.elapsed() < PATIENCE / 2, "it has waited for the daemon to close");
    pool.sh("pbfs mount mnt --disks e1..e4").exits(1).says("a pool is already mounted at");
    pool.sh("mkdir mnt/dir; pbfs unmount mnt/dir").exits(1).says("is not a mount point");
    pool.sh("cd mnt; pbfs unmount .").exits(1).says("busy");
    pool.sh("ln -s mnt link; pbfs add mnt link/disk").exits(1).says("link/disk lies inside the mount point");
    pool.sh("pbfs add mnt --spare d1/disk").exits(1).says("d1/disk lies inside the disk");
    pool.sh("pbfs replace mnt d1 mnt/dir").exits(1).says("mnt/dir lies inside the mount point");
    pool.sh("pbfs add mnt .").exits(1).says("lies inside the disk");
    pool.sh("for path in other out e1 mnt/disk d1/disk; do test ! -e $path; done; pbfs status mnt/dir").ok();
}
