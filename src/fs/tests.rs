//! The filesystem without a mount, on a real pool.

use std::collections::BTreeSet;
use std::sync::Arc;

use tempfile::TempDir;

use super::orphans::STEP;
use super::*;
use crate::code::{Family, Params};
use crate::disk::{Host, LocalHost};
use crate::error::Result;
use crate::meta::Tag;
use crate::meta::{Need, Store};
use crate::pool::{self, Mode, Options, Pool};
use crate::step::Step;

struct Disks {
    _dir: TempDir,
    options: Options,
}

impl Disks {
    fn new() -> (Self, Fs) {
        let dir = tempfile::tempdir().unwrap();
        let options = Options::new((0..3).map(|index| dir.path().join(format!("d{index}"))).collect());
        let host: Arc<dyn Host> = Arc::new(LocalHost::default());
        pool::create(&host, &options, Params::new(Family::Rs, 2, 1, 1, 0).unwrap(), Some(1 << 20)).unwrap();
        let disks = Self { _dir: dir, options };
        let fs = disks.open(Mode::ReadWrite);
        (disks, fs)
    }

    fn open(&self, mode: Mode) -> Fs {
        let host: Arc<dyn Host> = Arc::new(LocalHost::default());
        let wait_for_lock = std::time::Duration::from_secs(10);
        let pool = Pool::open(&host, &Options { mode, wait_for_lock, ..self.options.clone() }).unwrap();
        Fs::open(Arc::new(Store::open(pool).unwrap())).unwrap()
    }

    /// Syncs, and then stops as a killed daemon would.
    fn reopen(&self, fs: Fs, mode: Mode) -> Fs {
        fs.sync().unwrap();
        fs.store.pool().close();
        drop(fs);
        self.open(mode)
    }
}

fn make(fs: &Fs, dir: Ino, name: &str, kind: Kind) -> Ino {
    fs.create(dir, name.as_bytes(), &NewNode::new(kind, 0o755)).unwrap().ino
}

fn errno<T: std::fmt::Debug>(result: Result<T>) -> i32 {
    result.unwrap_err().errno()
}

fn resize(fs: &Fs, ino: Ino, size: u64) -> Result<Inode> {
    fs.setattr(ino, &Changes { size: Some(size), ..Changes::default() })
}

fn names(fs: &Fs, dir: Ino, from: Cookie) -> Vec<String> {
    let entries = fs.readdir(dir, from..Cookie::END, usize::MAX).unwrap();
    entries.into_iter().map(|entry| String::from_utf8(entry.name).unwrap()).collect()
}

fn reap_all(fs: &Fs) -> usize {
    std::iter::from_fn(|| fs.reap().unwrap().worked().then_some(())).count()
}

/// How many records of a kind there are, and their bytes.
fn records(fs: &Fs, tag: Tag) -> (usize, usize) {
    let view = fs.store.view().unwrap();
    let all = view.scan(&[tag as u8], 1).unwrap().map(Result::unwrap);
    all.fold((0, 0), |(count, bytes), (key, value)| (count + 1, bytes + key.len() + value.len()))
}

fn assert_only_the_root_is_left(fs: &Fs) {
    let tags = [Tag::Inode, Tag::Name, Tag::Listing, Tag::Xattr, Tag::Orphan, Tag::Extent, Tag::Backref];
    assert_eq!(tags.map(|tag| records(fs, tag).0), [1, 0, 0, 0, 0, 0, 0]);
    assert_eq!(fs.usage().map(|usage| (usage.used, usage.inodes)), Ok((0, 1)));
}

/// A file with a byte at every even offset, each its own extent.
fn comb(fs: &Fs, name: &str, teeth: usize) -> Ino {
    let ino = make(fs, ROOT, name, Kind::File);
    (0..teeth).for_each(|tooth| fs.write(ino, 2 * tooth as u64, b"x").unwrap());
    ino
}

/// What is durable if the daemon dies after the first step of a truncation.
fn start_truncating(fs: &Fs, ino: Ino, size: u64) {
    let (mut txn, mut inode) = fs.begin_on_file(ino, Need::Nothing).unwrap();
    fs.resize(&mut txn, &mut inode, size).unwrap();
    assert!(inode.is_trimming());
    inode.save(&mut txn);
    txn.apply().unwrap();
}

#[test]
fn everything_reads_back_from_a_read_only_pool() {
    let (disks, fs) = Disks::new();
    let dir = make(&fs, ROOT, "dir", Kind::Directory);
    let file = make(&fs, dir, "file", Kind::File);
    fs.write(file, 5, b"hello").unwrap();
    fs.setxattr(file, b"user.a", b"b", SetXattr::Create).unwrap();
    fs.create(dir, b"link", &NewNode { target: b"\xff/..", ..NewNode::new(Kind::Symlink, 0o777) }).unwrap();
    fs.create(dir, &[0xfe; 255], &NewNode { rdev: 0x103, ..NewNode::new(Kind::CharDevice, 0o600) }).unwrap();
    let times = [i128::from(i64::MIN) * 1_000_000_000, -1, i128::from(i64::MAX) * 1_000_000_000 + 999_999_999];
    let [atime, mtime, ctime] = times.map(|nanos| Some(std::time::SystemTime::from(Time::from_nanos(nanos)).into()));
    fs.setattr(file, &Changes { atime, mtime, ctime, ..Changes::default() }).unwrap();
    fs.tmpfile(dir, &NewNode::new(Kind::File, 0o600)).unwrap();
    let before = fs.readdir(dir, Cookie::FIRST..Cookie::END, 10).unwrap();

    let fs = disks.reopen(fs, Mode::ReadOnly);
    assert_eq!(fs.readdir(dir, Cookie::FIRST..Cookie::END, 10).unwrap(), before);
    let inode = fs.lookup(dir, b"file").unwrap();
    assert_eq!([inode.atime, inode.mtime, inode.ctime].map(Time::as_nanos), times);
    assert_eq!(fs.read(file, 3, 100).unwrap(), &b"\0\0hello"[..]);
    assert_eq!(fs.getxattr(file, b"user.a").unwrap(), b"b");
    assert_eq!((fs.reap(), fs.sync()), (Ok(Step::Idle), Ok(())));
    assert_eq!(errno(fs.unlink(dir, b"file")), libc::EROFS);
}

#[test]
fn a_nameless_file_lives_while_held_and_is_freed_after_a_crash() {
    let (disks, fs) = Disks::new();
    let (released, crashed) = (comb(&fs, "released", 3 * STEP), comb(&fs, "crashed", 3 * STEP));
    for index in 0..2 * STEP {
        fs.setxattr(crashed, format!("user.{index}").as_bytes(), b"", SetXattr::Any).unwrap();
    }
    for (ino, name) in [(released, "released"), (crashed, "crashed")] {
        fs.hold(ino);
        fs.unlink(ROOT, name.as_bytes()).unwrap();
    }
    fs.write(fs.tmpfile(ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino, 0, b"temporary").unwrap();
    assert_eq!(reap_all(&fs), 0);
    assert_eq!(fs.read(released, 0, 3).unwrap(), &b"x\0x"[..]);

    fs.release(released, 1);
    assert!(reap_all(&fs) >= 3);
    assert_eq!(errno(fs.getattr(released)), libc::ENOENT);
    assert_eq!(fs.read(crashed, 0, 3).unwrap(), &b"x\0x"[..]);

    let fs = disks.reopen(fs, Mode::ReadWrite);
    assert_eq!(fs.reap(), Ok(Step::Worked));
    let fs = disks.reopen(fs, Mode::ReadWrite);
    reap_all(&fs);
    assert_only_the_root_is_left(&fs);
    assert!(make(&fs, ROOT, "new", Kind::File) > crashed);
}

#[test]
fn a_temporary_file_that_is_given_a_name_stays() {
    let (disks, fs) = Disks::new();
    let ino = fs.tmpfile(ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino;
    fs.write(ino, 0, b"kept").unwrap();
    fs.link(ino, ROOT, b"named").unwrap();
    fs.release(ino, 1);
    let fs = disks.reopen(fs, Mode::ReadWrite);
    assert_eq!(reap_all(&fs), 0);
    assert_eq!(fs.read(fs.lookup(ROOT, b"named").unwrap().ino, 0, 9).unwrap(), &b"kept"[..]);
}

#[test]
fn an_interrupted_truncation_never_brings_bytes_back() {
    let (disks, fs) = Disks::new();
    let end = 8 * STEP as u64;
    let [grown, written, allocated, copied, reaped, removed] =
        ["grown", "written", "allocated", "copied", "reaped", "removed"].map(|name| comb(&fs, name, 4 * STEP));
    [grown, written, allocated, copied, reaped, removed].into_iter().for_each(|ino| start_truncating(&fs, ino, 1));

    let fs = disks.reopen(fs, Mode::ReadWrite);
    assert_eq!((fs.seek_data(reaped, 1), fs.seek_hole(reaped, 0)), (Ok(None), Ok(Some(1))));
    resize(&fs, grown, end).unwrap();
    fs.write(written, end, b"y").unwrap();
    fs.allocate(allocated, 0, end, false).unwrap();
    assert_eq!(fs.copy_range(reaped, 0, copied, end, end), Ok(1));
    for ino in [grown, written, allocated, copied] {
        assert_eq!(fs.read(ino, 1, end as usize - 1).unwrap(), vec![0; end as usize - 1]);
    }
    fs.unlink(ROOT, b"removed").unwrap();
    reap_all(&fs);
    assert_eq!((records(&fs, Tag::Orphan).0, records(&fs, Tag::Extent).0), (0, 7));
    assert_eq!(fs.getattr(reaped).unwrap().mapped, 1);
}

#[test]
fn copies_punches_and_seeks_span_many_steps() {
    let (_disks, fs) = Disks::new();
    let (from, to) = (comb(&fs, "from", 3 * STEP), comb(&fs, "to", 5 * STEP));
    let len = 6 * STEP - 1;
    let in_memory = fs.store.segments().buffer.unsealed_bytes();
    assert_eq!(fs.copy_range(from, 0, to, 1, u64::MAX), Ok(len as u64));
    assert_eq!(fs.store.segments().buffer.unsealed_bytes(), in_memory);
    assert_eq!(fs.read(to, 1, len).unwrap(), fs.read(from, 0, len).unwrap());
    assert_eq!(errno(fs.copy_range(to, 0, to, 5, 6)), libc::EINVAL);

    fs.punch(to, 2, 1 << 40).unwrap();
    assert_eq!(fs.getattr(to).map(|inode| (inode.size, inode.mapped)), Ok((10 * STEP as u64 - 1, 2)));
    assert_eq!((fs.seek_hole(to, 0), fs.seek_data(to, 2)), (Ok(Some(2)), Ok(None)));
    assert_eq!((fs.seek_data(from, 1), fs.seek_hole(from, len as u64)), (Ok(Some(2)), Ok(None)));

    (0..10_000).rev().for_each(|offset| fs.write(to, offset, b"z").unwrap());
    resize(&fs, to, 20_000).unwrap();
    assert_eq!(fs.seek_hole(to, 1), Ok(Some(10_000)));
}

#[test]
fn past_a_limit_the_answer_is_an_errno() {
    let (_disks, fs) = Disks::new();
    let (file, most) = (make(&fs, ROOT, "file", Kind::File), i64::MAX as u64);
    fs.write(file, most - 1, b"x").unwrap();
    assert_eq!(fs.read(file, most - 2, 100).unwrap(), &b"\0x"[..]);
    assert_eq!(errno(fs.write(file, most, b"x")), libc::EFBIG);
    assert_eq!(errno(fs.write(file, u64::MAX, b"x")), libc::EFBIG);
    assert_eq!(errno(resize(&fs, file, most + 1)), libc::EFBIG);
    assert_eq!(errno(fs.allocate(file, 0, most, false)), libc::ENOSPC);
    assert_eq!(errno(fs.lookup(ROOT, &[b'a'; 256])), libc::ENAMETOOLONG);
    assert_eq!(errno(fs.link(file, ROOT, b"a/b")), libc::EINVAL);
    let long = NewNode { target: &[b'a'; 4096], ..NewNode::new(Kind::Symlink, 0o777) };
    assert_eq!(errno(fs.create(ROOT, b"link", &long)), libc::ENAMETOOLONG);

    let set = |name: &str, len| fs.setxattr(file, name.as_bytes(), &vec![1; len], SetXattr::Any);
    assert_eq!([set("user.big", 65537), set("other.a", 1)].map(errno), [libc::E2BIG, libc::EOPNOTSUPP]);
    (0..16).for_each(|index| set(&format!("user.{index}"), 65536).unwrap());
    assert_eq!((errno(set("user.more", 1)), set("user.0", 65536)), (libc::ENOSPC, Ok(())));
}

#[test]
fn renames_keep_the_tree_a_tree() {
    let (_disks, fs) = Disks::new();
    let a = make(&fs, ROOT, "a", Kind::Directory);
    let b = make(&fs, a, "b", Kind::Directory);
    let file = make(&fs, ROOT, "file", Kind::File);
    make(&fs, b, "c", Kind::Directory);
    let rename = |from, name: &str, to, new: &str, mode| fs.rename(from, name.as_bytes(), to, new.as_bytes(), mode);
    assert_eq!(errno(rename(ROOT, "a", b, "x", Rename::Replace)), libc::EINVAL);
    assert_eq!(errno(rename(b, "c", ROOT, "a", Rename::Exchange)), libc::EINVAL);
    assert_eq!(errno(rename(b, "c", ROOT, "a", Rename::Replace)), libc::ENOTEMPTY);
    assert_eq!(errno(rename(b, "c", ROOT, "file", Rename::Replace)), libc::ENOTDIR);
    assert_eq!(errno(rename(ROOT, "file", b, "c", Rename::Replace)), libc::EISDIR);
    assert_eq!(errno(rename(ROOT, "file", b, "c", Rename::NoReplace)), libc::EEXIST);

    rename(ROOT, "file", a, "b", Rename::Exchange).unwrap();
    assert_eq!([ROOT, a, b].map(|dir| fs.getattr(dir).unwrap().nlink), [4, 2, 3]);
    assert_eq!((fs.lookup(b, b"..").unwrap().ino, fs.lookup(a, b"b").unwrap().ino), (ROOT, file));
    fs.unlink(a, b"b").unwrap();
    rename(b, "c", ROOT, "a", Rename::Replace).unwrap();
    assert_eq!(errno(fs.create(a, b"late", &NewNode::new(Kind::File, 0))), libc::ENOENT);
    ["a", "file"].into_iter().for_each(|name| fs.rmdir(ROOT, name.as_bytes()).unwrap());
    assert_eq!(fs.getattr(ROOT).map(|root| (root.nlink, root.size)), Ok((2, 0)));
    reap_all(&fs);
    assert_only_the_root_is_left(&fs);
}

#[test]
fn a_pause_is_followed_by_a_commit_and_sooner_if_that_seals_nothing() {
    use crate::clock::simulated;
    simulated::start();
    let (_disks, fs) = Disks::new();
    let file = make(&fs, ROOT, "file", Kind::File);
    let is_committed_after = |millis| {
        simulated::advance(std::time::Duration::from_millis(millis));
        fs.store.commit_policy.commit_if_due().unwrap();
        fs.store.committer.is_durable(fs.store.version())
    };
    for offset in 0..10 {
        fs.write(file, offset, b"x").unwrap();
        assert!(!is_committed_after(200));
    }
    assert!(is_committed_after(100));

    fs.write(file, 0, &[1; 512 << 10]).unwrap();
    assert!(!is_committed_after(900));
    assert!(is_committed_after(100));
    simulated::stop();
}

#[test]
fn cookies_outlast_changes_and_reopening() {
    let (disks, fs) = Disks::new();
    ["d", "c", "b", "a"].into_iter().for_each(|name| _ = make(&fs, ROOT, name, Kind::File));
    let resume = fs.readdir(ROOT, Cookie::FIRST..Cookie::END, 2).unwrap()[1].cookie.next();
    make(&fs, ROOT, "new", Kind::File);
    fs.rename(ROOT, b"new", ROOT, b"d", Rename::Replace).unwrap();
    fs.rename(ROOT, b"c", ROOT, b"renamed", Rename::Replace).unwrap();
    let fs = disks.reopen(fs, Mode::ReadWrite);
    assert_eq!(names(&fs, ROOT, resume), ["b", "a"]);
    assert_eq!(names(&fs, ROOT, Cookie::FIRST), ["d", "renamed", "b", "a"]);
}

#[test]
fn small_files_take_few_bytes_of_records_and_their_paths_are_found() {
    let (_disks, fs) = Disks::new();
    let tree = make(&fs, ROOT, "tree", Kind::Directory);
    let mut last = ROOT;
    for dir in (0..100).map(|index| make(&fs, tree, &format!("{index:02}"), Kind::Directory)) {
        for index in 0..100 {
            last = make(&fs, dir, &format!("f{index:02}"), Kind::File);
            fs.write(last, 0, b"data").unwrap();
        }
    }
    let tags = [Tag::Inode, Tag::Name, Tag::Listing, Tag::Extent, Tag::Backref];
    assert!(tags.map(|tag| records(&fs, tag).1).iter().sum::<usize>() < 2_100_000);

    let nameless = fs.tmpfile(ROOT, &NewNode::new(Kind::File, 0)).unwrap().ino;
    let paths = fs.paths_of(&BTreeSet::from([ROOT, tree, last, nameless, Ino(1 << 40)])).unwrap();
    assert_eq!(paths, [(ROOT, b"/".to_vec()), (tree, b"/tree".to_vec()), (last, b"/tree/99/f99".to_vec())].into());
}

#[test]
fn setting_what_is_there_already_costs_no_commit() {
    let (_disks, fs) = Disks::new();
    let root = fs.getattr(ROOT).unwrap();
    let version = fs.store.version();
    fs.setattr(ROOT, &Changes { mtime: Some(root.mtime), ctime: Some(root.ctime), ..Changes::default() }).unwrap();
    assert_eq!((fs.reap(), fs.store.version()), (Ok(Step::Idle), version));
}

#[test]
fn damaged_records_never_panic() {
    let (_disks, fs) = Disks::new();
    let mut rng = fastrand::Rng::with_seed(7);
    let acl = b"\x02\0\0\0\x01\0\x07\0....\x02\0\x05\0\x01\0\0\0\x04\0\x05\0....\x10\0\x07\0....\x20\0\0\0....";
    let dir = make(&fs, ROOT, "dir", Kind::Directory);
    let file = make(&fs, dir, "file", Kind::File);
    fs.write(file, 0, b"data").unwrap();
    fs.setxattr(dir, b"system.posix_acl_default", acl, SetXattr::Any).unwrap();
    fs.setxattr(file, ACCESS_ACL, acl, SetXattr::Any).unwrap();
    fs.tmpfile(dir, &NewNode::new(Kind::File, 0)).unwrap();
    let ours = |record: &Result<(crate::meta::Key, _)>| record.as_ref().unwrap().0[0] <= Tag::Orphan as u8;
    let all = |txn: &crate::meta::View| -> Vec<_> {
        txn.scan(&[Tag::Counters as u8], 0).unwrap().take_while(ours).map(Result::unwrap).collect()
    };
    let (sound, mut refused) = (all(&fs.store.view().unwrap()), 0);
    for _ in 0..5000 {
        let mut txn = fs.store.begin_background().unwrap();
        all(&txn).into_iter().for_each(|(key, _)| txn.delete(key));
        sound.iter().for_each(|(key, value)| txn.put(key.clone(), value));
        let (key, mut value) = rng.choice(&sound).unwrap().clone();
        let at = rng.usize(..=value.len());
        match rng.u8(..3) {
            0 => value.truncate(at),
            1 => value.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0xff),
            _ => value.iter_mut().skip(at).take(1).for_each(|byte| *byte = rng.u8(..)),
        }
        txn.put(key, &value);
        txn.apply().unwrap();

        let outcomes = [
            fs.lookup(dir, b"file").map(|inode| _ = std::time::SystemTime::from(inode.mtime)),
            fs.readdir(dir, Cookie::FIRST..Cookie::END, 9).map(drop),
            fs.read(file, 0, 9).map(drop),
            fs.paths_of(&[file].into()).map(drop),
            fs.setattr(file, &Changes { perm: Some(0o600), ..Changes::default() }).map(drop),
            fs.create(dir, b"new", &NewNode::new(Kind::Directory, 0o777)).map(drop),
            fs.rename(dir, b"new", ROOT, b"moved", Rename::Replace),
            fs.rename(ROOT, b"moved", dir, b"file", Rename::Exchange),
            fs.rmdir(dir, b"file"),
        ];
        refused += usize::from(outcomes.iter().any(Result::is_err));
    }
    assert!((1000..5000).contains(&refused), "{refused}");
}
