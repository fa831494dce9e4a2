//! Seeded files and trees, and their comparison.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;

use super::MIB;

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write_random_file(path: &Path, seed: u64, len: u64) {
    let (mut file, mut rng) = (File::create(path).unwrap(), Rng::with_seed(seed));
    for start in (0..len).step_by(MIB as usize) {
        file.write_all(&random_bytes(rng.u64(..), MIB.min(len - start) as usize)).unwrap();
    }
}

/// Makes `top` with `files` files of up to 256 KiB, 25 KiB on average, in nested directories, and
/// with awkward names, modes, times, links and a hole.
pub fn write_tree(top: &Path, seed: u64, files: usize) {
    let mut rng = Rng::with_seed(seed);
    let mut dirs = vec![top.to_owned()];
    fs::create_dir_all(top).unwrap();
    for index in 0..files {
        let mut dir = rng.choice(&dirs).unwrap().clone();
        if index % 8 == 0 {
            dir.push(format!("dir {index}"));
            fs::create_dir(&dir).unwrap();
            dirs.push(dir.clone());
        }
        let path = dir.join(format!("file-{index}"));
        let most = 1 << rng.u32(..=19);
        write_random_file(&path, rng.u64(..), rng.u64(..most).min(256 << 10));
        let time = UNIX_EPOCH + Duration::new(rng.u64(..2_000_000_000), rng.u32(..1_000_000_000));
        File::open(&path).unwrap().set_modified(time).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o400 | rng.u32(..0o1000))).unwrap();
    }
    let odd = top.join(OsStr::from_bytes(b"-odd \xff\n\"$(name)\\"));
    fs::write(&odd, random_bytes(seed, 100)).unwrap();
    fs::hard_link(&odd, top.join("hard link")).unwrap();
    symlink("../nowhere", top.join("symbolic link")).unwrap();
    File::create(top.join("sparse")).unwrap().write_all_at(b"end", 3 * MIB).unwrap();
}

fn walk(path: &Path, visit: &mut impl FnMut(&Path, &fs::Metadata)) {
    let found = fs::symlink_metadata(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    visit(path, &found);
    if found.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| walk(&entry.unwrap().path(), visit));
    }
}

/// Describes everything at and below `top` by kind, mode, owner, time of change to its contents,
/// links and a hash of its contents.
pub fn snapshot(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut all = BTreeMap::new();
    walk(top, &mut |path, found| {
        let contents = if found.is_file() {
            format!("{} links, {} bytes, hash {:x}", found.nlink(), found.len(), hash(path))
        } else {
            format!("{:?} {}", fs::read_link(path).ok(), found.rdev())
        };
        let (mode, uid, gid, seconds, nanos) =
            (found.mode(), found.uid(), found.gid(), found.mtime(), found.mtime_nsec());
        let description = format!("{mode:o} {uid}:{gid} {seconds}.{nanos:09} {contents}");
        all.insert(path.strip_prefix(top).unwrap().to_owned(), description);
    });
    all
}

fn hash(path: &Path) -> u64 {
    let (mut file, mut hasher, mut buffer) = (File::open(path).unwrap(), DefaultHasher::new(), vec![0; 1 << 17]);
    loop {
        match file.read(&mut buffer).unwrap_or_else(|error| panic!("{}: {error}", path.display())) {
            0 => return hasher.finish(),
            len => hasher.write(&buffer[..len]),
        }
    }
}

/// Compares all that `cp -a` keeps, but for extended attributes. Either may be a single file.
#[track_caller]
pub fn assert_same_tree(expected: &Path, actual: &Path) {
    let (wanted, found) = (snapshot(expected), snapshot(actual));
    for path in wanted.keys().chain(found.keys()) {
        assert_eq!(wanted.get(path), found.get(path), "{path:?} differs between {expected:?} and {actual:?}");
    }
}

/// Flushes the files at and below `top`, and drops them, and no others, from the kernel's cache.
pub fn drop_cache(top: &Path) {
    rustix::fs::syncfs(File::open(top).unwrap()).unwrap();
    walk(top, &mut |path, found| {
        if found.is_file() {
            rustix::fs::fadvise(File::open(path).unwrap(), 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
    });
}
