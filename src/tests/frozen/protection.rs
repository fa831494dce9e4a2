//! A frozen pool with immutable and append-only files, some of them only in its journal.
//!
//! `protected-files` is what `PBFS_FREEZE_PROTECTION=DIR cargo test --lib frozen::protection` leaves in DIR.

use std::path::Path;

use super::{file, host, open_three, pattern, three_disks, unpack};
use crate::code::{Family, Params};
use crate::error::fail;
use crate::fs::{Kind, NewNode, Protection, ROOT};
use crate::pool::{self, Feature, Mode};

const FILES: [(&[u8], Protection); 4] = [
    (b"plain", Protection::NONE),
    (b"immutable", Protection::IMMUTABLE),
    (b"append-only", Protection::APPEND_ONLY),
    (b"both", Protection { immutable: true, append_only: true }),
];
const LEN: usize = 1000;

fn build(dir: &Path) {
    let code = Params::new(Family::Rs, 2, 1, 1, 0).unwrap();
    pool::create(&host(), &three_disks(dir, Mode::ReadWrite), code, Some(64 << 10)).unwrap();
    let volume = open_three(dir, Mode::ReadWrite);
    let fs = volume.fs();
    FILES.into_iter().for_each(|(name, flags)| fs.protect(file(fs, ROOT, name, &pattern(LEN)), flags).unwrap());
    fs.store().committer.checkpoint().unwrap();
    let journaled = fs.create(ROOT, b"dir", &NewNode::new(Kind::Directory, 0o755)).unwrap().ino;
    fs.protect(journaled, Protection::IMMUTABLE).unwrap();
    fs.sync().unwrap();
}

fn verify(dir: &Path) {
    let volume = open_three(dir, Mode::ReadWrite);
    let fs = volume.fs();
    assert!(volume.pool().label().has_feature(Feature::ProtectedFiles));
    for (name, flags) in FILES {
        let inode = fs.lookup(ROOT, name).unwrap();
        assert_eq!(inode.protection, flags);
        assert!(fs.read(inode.ino, 0, 2 * LEN).unwrap() == pattern(LEN));
        assert_eq!(fs.unlink(ROOT, name), if flags == Protection::NONE { Ok(()) } else { fail(libc::EPERM) });
    }
    assert_eq!(fs.lookup(ROOT, b"dir").unwrap().protection, Protection::IMMUTABLE);
    volume.close().unwrap();
}

#[test]
fn a_pool_with_protected_files_keeps_protecting_them() {
    let dir = tempfile::tempdir().unwrap();
    unpack("protected-files", dir.path());
    verify(dir.path());
}

#[test]
fn today_s_protected_files_pass_the_same_checks() {
    std::env::var_os("PBFS_FREEZE_PROTECTION").inspect(|dir| build(Path::new(dir)));
    let dir = tempfile::tempdir().unwrap();
    build(dir.path());
    verify(dir.path());
}
