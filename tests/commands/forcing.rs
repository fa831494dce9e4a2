//! `pbfs unmount --force` and `umount -f`.

use std::fs::File;
use std::io::Write;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::common::{Pool, wait_until};

#[test]
fn forcing_releases_programs_that_wait_for_a_stopped_daemon() {
    for (options, force) in [("noblkdev", "./umount.fuse.pbfs $PWD/mnt -f"), ("blkdev", "pbfs unmount --force mnt")] {
        let mut pool = Pool::mounted(3, &["-o", options]);
        pool.sh("ln -s $(command -v pbfs) umount.fuse.pbfs; echo closed > mnt/file").ok();
        pool.signal(Signal::STOP);
        let mut waiter = Command::new("cat").arg(pool.mnt.join("absent")).stderr(Stdio::null()).spawn().unwrap();
        let waits_in = format!("/proc/{}/wchan", waiter.id());
        wait_until("a program waits", || std::fs::read_to_string(&waits_in).unwrap().contains("request"));

        pool.sh(&format!("timeout 15 {force}")).ok().says("may lack data").says("has not reported its last commit");
        assert!(!waiter.wait().unwrap().success() && !pool.is_mounted());
        pool.signal(Signal::CONT);
        pool.wait_for_exit();
        pool.sh("pbfs extract --disks d1..d3 --to out; grep closed out/file").ok();
    }
}

#[test]
fn forcing_waits_for_a_daemon_that_works_and_clears_one_that_has_died() {
    let mut pool = Pool::mounted(3, &[]);
    pool.sh("echo closed > mnt/file").ok();
    let mut open = File::create(pool.mnt.join("open")).unwrap();
    open.write_all(b"cached").unwrap();
    pool.pbfs(&["unmount", "-f", "mnt"]).ok().says("may lack data; everything else is committed");
    assert!(open.sync_all().is_err() && !pool.is_mounted());
    assert!(pool.log().contains("was cut") && !pool.log().contains("everything is committed"));
    pool.wait_for_exit();

    pool.mount(&[]);
    pool.sh("grep closed mnt/file").ok();
    pool.kill();
    pool.pbfs(&["unmount", "-f", "mnt"]).ok().says("has died");
    assert!(!pool.is_mounted());
}
