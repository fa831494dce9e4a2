//! Holds every release to the frozen format: a pool that version 1 wrote must open, whole.
//!
//! The archives in `tests/data` are never made again. A later format adds its own archive, of the
//! pool that `PBFS_FREEZE=DIR cargo test frozen::today` leaves in DIR.

mod protection;
mod sharing;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use crate::code::{Family, Params};
use crate::disk::{Host, LocalHost};
use crate::fs::{Changes, Cookie, Fs, Ino, Kind, NewNode, ROOT, SetXattr, Time};
use crate::maintain::{Task, Volume};
use crate::pool::{self, Mode, Options, Pool};
use crate::segment::SegmentId;
use crate::status::Health;

/// Each gets a segment with one file. Only the first is long enough for symbols of whole blocks.
const CODES: [(Family, usize, usize, usize); 4] = [
    (Family::Rs, 1, 0, 270_000),
    (Family::C1, 4, 3, 9_000),
    (Family::C2, 16, 3, 20_000),
    (Family::C2Aligned, 16, 3, 30_000),
];
const SPECIAL: [(&[u8], Kind, u32); 4] = [
    (b"fifo", Kind::Fifo, 0),
    (b"socket", Kind::Socket, 0),
    (b"char", Kind::CharDevice, 0x103),
    (b"block", Kind::BlockDevice, 0x801),
];
const ODD_NAME: &[u8] = b"not\xffutf-8\n";
const FAR: u64 = 5 << 32;
/// `u::rw-,u:7:r--,g::r--,m::r--,o::---`
const ACL: &[u8] = b"\x02\0\0\0\x01\0\x06\0\xff\xff\xff\xff\x02\0\x04\0\x07\0\0\0\x04\0\x04\0\xff\xff\xff\xff\
                     \x10\0\x04\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";

/// Has a period that no symbol or block size divides, and compresses.
fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (((index + len) % 251).pow(2) % 256) as u8).collect()
}

fn mtime() -> Time {
    (UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_789)).into()
}

fn options(dir: &Path, mode: Mode) -> Options {
    let disks = (1..=12).map(|number| dir.join(format!("d{number}"))).collect();
    Options { mode, settle: Duration::ZERO, ..Options::new(disks) }
}

fn host() -> Arc<dyn Host> {
    Arc::new(LocalHost::default())
}

fn open(dir: &Path, mode: Mode) -> Arc<Volume> {
    Volume::open(Pool::open(&host(), &options(dir, mode)).unwrap()).unwrap()
}

fn three_disks(dir: &Path, mode: Mode) -> Options {
    let mut options = options(dir, mode);
    options.disks.truncate(3);
    options
}

fn open_three(dir: &Path, mode: Mode) -> Arc<Volume> {
    Volume::open(Pool::open(&host(), &three_disks(dir, mode)).unwrap()).unwrap()
}

fn file(fs: &Fs, dir: Ino, name: &[u8], data: &[u8]) -> Ino {
    let ino = fs.create(dir, name, &NewNode::new(Kind::File, 0o644)).unwrap().ino;
    fs.write(ino, 0, data).unwrap();
    ino
}

fn build(dir: &Path) {
    let code = |(family, m, subsets, _)| Params::new(family, 8, 4, m, subsets).unwrap();
    pool::create(&host(), &options(dir, Mode::ReadWrite), code(CODES[0]), Some(64 << 10)).unwrap();
    let volume = open(dir, Mode::ReadWrite);
    let fs = volume.fs();
    let sub =
        fs.create(ROOT, b"dir", &NewNode { uid: 1000, gid: 100, ..NewNode::new(Kind::Directory, 0o2750) }).unwrap().ino;
    for (name, kind, rdev) in SPECIAL {
        fs.create(sub, name, &NewNode { rdev, ..NewNode::new(kind, 0o600) }).unwrap();
    }
    fs.create(sub, b"symlink", &NewNode { target: b"../rs", ..NewNode::new(Kind::Symlink, 0o777) }).unwrap();
    file(fs, ROOT, b"deleted", b"");
    for entry in CODES {
        volume.pool().membership.set_code(code(entry)).unwrap();
        file(fs, ROOT, entry.0.to_string().as_bytes(), &pattern(entry.3));
        fs.store().committer.checkpoint().unwrap();
    }
    let (rs, sparse) = (fs.lookup(ROOT, b"rs").unwrap().ino, file(fs, ROOT, ODD_NAME, b""));
    fs.link(rs, sub, b"link").unwrap();
    fs.copy_range(rs, 1000, sparse, FAR, 5000).unwrap();
    fs.setxattr(rs, b"user.note", b"\0\xff", SetXattr::Any).unwrap();
    fs.setxattr(rs, b"system.posix_acl_access", ACL, SetXattr::Any).unwrap();
    fs.setattr(rs, &Changes { mtime: Some(mtime()), ..Changes::default() }).unwrap();
    fs.store().committer.checkpoint().unwrap();

    // Two records that only the journal has, since the volume is dropped as in a crash.
    let journaled = file(fs, ROOT, b"journaled", &pattern(3000)[..1000]);
    fs.write(fs.tmpfile(ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino, 0, b"orphan").unwrap();
    fs.sync().unwrap();
    fs.write(journaled, 1000, &pattern(3000)[1000..]).unwrap();
    fs.unlink(ROOT, b"deleted").unwrap();
    fs.sync().unwrap();
}

fn verify(fs: &Fs) {
    let names = |dir| {
        fs.readdir(dir, Cookie::FIRST..Cookie::END, 100)
            .unwrap()
            .into_iter()
            .map(|entry| entry.name)
            .collect::<Vec<_>>()
    };
    let find = |dir, name: &[u8]| fs.lookup(dir, name).unwrap();
    let contents = |name: &[u8]| fs.read(find(ROOT, name).ino, 0, 1 << 20).unwrap();
    assert_eq!(names(ROOT), [&b"dir"[..], b"rs", b"c1", b"c2", b"c2-aligned", ODD_NAME, b"journaled"]);
    for (family, _, _, len) in CODES {
        assert!(contents(family.to_string().as_bytes()) == pattern(len), "{family}");
    }
    assert!(contents(b"journaled") == pattern(3000));

    let (sub, rs, sparse) = (find(ROOT, b"dir"), find(ROOT, b"rs"), find(ROOT, ODD_NAME));
    assert_eq!((sub.kind, sub.perm, sub.uid, sub.gid), (Kind::Directory, 0o2750, 1000, 100));
    assert_eq!(names(sub.ino), [&b"fifo"[..], b"socket", b"char", b"block", b"symlink", b"link"]);
    for (name, kind, rdev) in SPECIAL {
        assert_eq!((find(sub.ino, name).kind, find(sub.ino, name).rdev), (kind, rdev));
    }
    assert_eq!(fs.readlink(find(sub.ino, b"symlink").ino).unwrap(), b"../rs");
    assert_eq!((find(sub.ino, b"link").ino, rs.nlink, rs.perm, rs.mtime), (rs.ino, 2, 0o640, mtime()));
    assert_eq!(fs.getxattr(rs.ino, b"user.note").unwrap(), b"\0\xff");
    assert_eq!(fs.getxattr(rs.ino, b"system.posix_acl_access").unwrap(), ACL);
    assert_eq!((sparse.size, fs.seek_data(sparse.ino, 0).unwrap()), (FAR + 5000, Some(FAR)));
    assert!(fs.read(sparse.ino, FAR - 3, 9999).unwrap() == [&[0; 3], &pattern(CODES[0].3)[1000..6000]].concat());
}

fn unpack(name: &str, dir: &Path) {
    let archive = format!("{}/tests/data/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    assert!(Command::new("tar").args(["-xzof", &archive, "-C"]).arg(dir).status().unwrap().success());
}

/// `fresh` makes a copy of the pool.
fn verify_in_every_state(fresh: impl Fn(&Path)) {
    let copy = || tempfile::tempdir().inspect(|dir| fresh(dir.path())).unwrap();
    let dir = copy();
    let volume = open(dir.path(), Mode::ReadOnly);
    verify(volume.fs());
    let view = volume.fs().store().view().unwrap();
    let families: Vec<_> =
        view.segments(SegmentId::MIN).unwrap().map(|row| row.unwrap().geometry.code.family()).collect();
    assert_eq!(families, CODES.map(|entry| entry.0));
    drop(view);

    for lost in [0..0, 4..5, 0..4, 4..8, 8..12] {
        let dir = copy();
        let disks: Vec<PathBuf> = options(dir.path(), Mode::ReadWrite).disks.drain(lost).collect();
        disks.iter().for_each(|disk| std::fs::remove_dir_all(disk).unwrap());
        let volume = open(dir.path(), Mode::ReadWrite);
        verify(volume.fs());
        volume.run(Task::AddSpares(disks.iter().map(|disk| disk.with_extension("new")).collect())).unwrap();
        volume.run(Task::Scrub).unwrap();
        while volume.step().unwrap() {}
        let status = volume.status();
        assert_eq!((status.health, status.scrub.map(|scrub| scrub.damaged)), (Health::Healthy, Some(0)));
        assert_eq!(volume.fs().usage().unwrap().inodes, 13, "the orphans are gone");
        volume.fs().store().segments().reader.release_memory();
        verify(volume.fs());
        volume.close().unwrap();
    }
}

#[test]
fn version_1_opens_whole_and_degraded() {
    verify_in_every_state(|dir| unpack("format-1", dir));
}

#[test]
fn today_s_pool_passes_the_same_checks() {
    std::env::var_os("PBFS_FREEZE").inspect(|dir| build(Path::new(dir)));
    verify_in_every_state(build);
}
