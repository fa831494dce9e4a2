//! Append-only files when the disks fail.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use crate::rig::{Rig, SMALL};

#[test]
fn a_log_takes_appends_again_after_one_has_failed() {
    let mut rig = Rig::with_devices(&[24; 3]);
    rig.mount(SMALL);
    rig.sh("echo head > mnt/log; chattr +a mnt/log; sync mnt").ok();
    let path = rig.mnt.join("log");
    let mut log = File::options().append(true).custom_flags(libc::O_SYNC).open(&path).unwrap();
    // The daemon learns of this only when it commits, after it has applied the write.
    rig.sh(&format!("chattr -R -f +i {} {}", rig.disk(1).display(), rig.disk(2).display())).ok();
    assert!(log.write_all(b"never acknowledged\n").is_err());
    rig.sh(&format!("chattr -R -f -i {} {}; pbfs repair mnt", rig.disk(1).display(), rig.disk(2).display())).ok();
    log.write_all(b"tail\n").unwrap();
    drop(log);
    rig.remount(&[]);
    assert_eq!(fs::read_to_string(&path).unwrap(), "head\ntail\n");
}
