//! The bytes and times of regular files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::time::{Duration, UNIX_EPOCH};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, FlockOperation, SeekFrom, copy_file_range, fallocate, fcntl_lock, flock, seek};
use rustix::io::Errno;
use rustix::process::Signal;

use crate::common::{KIB, MIB, random_bytes, wait_until, write_random_file};
use crate::{open, pool, remount, script, used};

fn open_direct(path: &std::path::Path) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

#[test]
fn a_later_flush_changes_no_time() {
    let mut pool = pool();
    let times = |pool: &crate::Pool| {
        ["set", "written", "old"].map(|name| {
            let found = fs::metadata(pool.mnt.join(name)).unwrap();
            (found.modified().unwrap(), found.accessed().unwrap(), found.ctime(), found.ctime_nsec())
        })
    };
    let files = ["set", "written", "old"].map(|name| open(pool.mnt.join(name)));
    files.iter().for_each(|file| file.write_all_at(b"still in the kernel", 0).unwrap());
    let (set, old) = (UNIX_EPOCH + Duration::new(1 << 33, 123_456_789), UNIX_EPOCH - Duration::new(1 << 33, 1));
    files[0].set_modified(set).unwrap();
    files[2].set_modified(old).unwrap();
    let before = times(&pool);
    assert_eq!((before[0].0, before[2].0), (set, old));

    std::thread::sleep(Duration::from_millis(50));
    drop(files);
    pool.drop_cache();
    fs::read(pool.mnt.join("written")).unwrap();
    remount(&mut pool);
    assert_eq!(times(&pool), before);
}

#[test]
fn every_way_of_writing_moves_the_modification_time() {
    let mut pool = pool();
    script(
        &pool,
        r#"
        for name in write direct truncate empty punch copy; do head -c 8192 /dev/urandom >$name; touch -d @1000 $name; done
        echo x >>write
        dd if=/dev/zero of=direct bs=4096 count=1 oflag=direct conv=notrunc status=none
        truncate -s 5 truncate; : >empty; fallocate -p -l 4096 punch; cp write copy
    "#,
    );
    remount(&mut pool);
    script(&pool, r#"same "$(find . -type f ! -newermt @2000)" "" "#);
}

#[test]
fn mapped_direct_and_buffered_io_see_each_other() {
    let mut pool = pool();
    let path = pool.mnt.join("file");
    let (buffered, mut expected) = (open(&path), random_bytes(1, 3 * MIB as usize));
    let direct = open_direct(&path);
    let mut aligned = MmapMut::map_anon(expected.len()).unwrap();
    aligned.copy_from_slice(&expected);
    direct.write_all_at(&aligned, 0).unwrap();

    // SAFETY: nothing else changes the file's length while it is mapped.
    let mut mapped = unsafe { MmapMut::map_mut(&buffered) }.unwrap();
    assert!(mapped[..] == expected[..]);
    mapped[5000..9000].fill(7);
    expected[5000..9000].fill(7);
    buffered.write_all_at(b"buffered", 2 * MIB).unwrap();
    expected[2 * MIB as usize..][..8].copy_from_slice(b"buffered");
    direct.read_exact_at(&mut aligned, 0).unwrap();
    assert!(aligned[..] == expected[..]);

    // The mapping outlives both descriptors.
    drop((buffered, direct));
    (mapped[0], expected[0]) = (9, 9);
    drop(mapped);
    remount(&mut pool);
    assert!(fs::read(&path).unwrap() == expected);
}

#[test]
fn writes_still_in_the_kernel_are_not_taken_for_holes() {
    let pool = pool();
    let path = pool.mnt.join("file");
    let (file, page) = (open(&path), [1; 4096]);
    file.write_all_at(&page, MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(MIB)), Ok(MIB));
    file.write_all_at(&page, MIB + 4096).unwrap();
    file.write_all_at(&page, 3 * MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(MIB)), Ok(3 * MIB + 4096));
    file.write_all_at(&page, 2 * MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(2 * MIB)), Ok(2 * MIB));
    file.write_all_at(&page, 5 * MIB).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(5 * MIB)), Ok(5 * MIB + 4096));
    assert_eq!([SeekFrom::Hole, SeekFrom::Data].map(|to| seek(&file, to(5 * MIB + 4096))), [Err(Errno::NXIO); 2]);

    let direct = open_direct(&path);
    file.write_all_at(&page, 7 * MIB).unwrap();
    assert_eq!(direct.read_at(&mut MmapMut::map_anon(4096).unwrap(), 6 * MIB).unwrap(), 4096);

    drop((file, direct));
    let reader = File::open(&path).unwrap();
    wait_until("the last writer is gone", || seek(&reader, SeekFrom::Data(0)) == Ok(MIB));
    assert_eq!(seek(&reader, SeekFrom::Hole(MIB)), Ok(MIB + 8192));
    assert_eq!(seek(&reader, SeekFrom::Data(MIB + 8192)), Ok(2 * MIB));
}

#[test]
fn a_kernel_that_cannot_wait_for_its_writes_is_told_of_no_holes() {
    let mut pool = crate::Pool::new(3);
    pool.sh("setarch --uname-2.6 pbfs mount mnt --disks d1..d3 --log-file log").ok();
    pool.adopt();
    let file = open(pool.mnt.join("file"));
    file.write_all_at(&[1; 4096], MIB).unwrap();
    assert_eq!([SeekFrom::Data, SeekFrom::Hole].map(|to| seek(&file, to(0))), [Ok(0), Ok(MIB + 4096)]);
    assert_eq!(seek(&file, SeekFrom::Data(MIB + 4096)), Err(Errno::NXIO));
}

#[test]
fn a_daemon_killed_while_it_waits_for_the_kernel_leaves_nobody_hanging() {
    let mut pool = pool();
    let file = open(pool.mnt.join("file"));
    let seeker = std::thread::spawn(move || {
        let write_and_seek =
            |at| file.write_all_at(&[1; 1 << 18], at).is_ok() && seek(&file, SeekFrom::Data(at)).is_ok();
        (1..).map(|round| round * MIB).take_while(|&at| write_and_seek(at)).count()
    });
    // Stopping the daemon first catches a thread in that wait for certain.
    let is_waiting = |task: std::io::Result<fs::DirEntry>| {
        fs::read_to_string(task.unwrap().path().join("wchan")).is_ok_and(|place| place.contains("folio_wait"))
    };
    wait_until("the daemon waits for a page", || {
        pool.signal(Signal::CONT);
        std::thread::sleep(Duration::from_millis(20));
        pool.signal(Signal::STOP);
        std::thread::sleep(Duration::from_millis(20));
        fs::read_dir(format!("/proc/{}/task", pool.pid())).unwrap().any(is_waiting)
    });
    pool.kill();
    seeker.join().unwrap();
    pool.mount(&[]);
}

#[test]
fn holes_take_no_space() {
    let mut pool = pool();
    let path = pool.mnt.join("file");
    write_random_file(&path, 1, 4 * MIB);
    let (file, mut expected) = (open(&path), fs::read(&path).unwrap());
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, MIB, 2 * MIB).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 3 * MIB + 512 * KIB, MIB).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 5 * MIB).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 6 * MIB).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 60), Err(Errno::NOSPC));
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, MIB), Err(Errno::OPNOTSUPP));
    expected[MIB as usize..3 * MIB as usize].fill(0);
    expected.truncate((3 * MIB + 512 * KIB) as usize);
    expected.resize(5 * MIB as usize, 0);
    open(pool.mnt.join("huge")).write_all_at(&[1; 4096], 1 << 62).unwrap();
    drop(file);

    remount(&mut pool);
    assert!(fs::read(&path).unwrap() == expected);
    assert_eq!(fs::metadata(&path).unwrap().blocks() * 512, MIB + 512 * KIB);
    assert_eq!(used(&pool).0, MIB + 516 * KIB);
    assert_eq!(seek(File::open(&path).unwrap(), SeekFrom::Hole(0)), Ok(MIB));
    assert_eq!(seek(File::open(pool.mnt.join("huge")).unwrap(), SeekFrom::Data(0)), Ok(1 << 62));
}

#[test]
fn a_copy_moves_no_data_and_outlives_its_source() {
    let mut pool = pool();
    let (source, copy, len) = (pool.mnt.join("source"), pool.mnt.join("copy"), 48 * MIB);
    write_random_file(&source, 1, len);
    let expected = fs::read(&source).unwrap();
    remount(&mut pool);
    let traffic = |pool: &crate::Pool| pool.io("rchar") + pool.io("wchar");
    let before = traffic(&pool);
    assert_eq!(copy_file_range(open(&source), Some(&mut 3), open(&copy), None, len as usize), Ok(len as usize - 3));
    pool.sync();
    assert!(traffic(&pool) - before < len / 8, "{} bytes", traffic(&pool) - before);

    open(&source).write_all_at(b"changed", 100).unwrap();
    fs::remove_file(&source).unwrap();
    wait_until("the source is freed", || used(&pool).1 == 2);
    remount(&mut pool);
    assert!(fs::read(&copy).unwrap() == expected[3..]);
}

#[test]
fn locks_exclude_other_processes() {
    let pool = pool();
    let file = open(pool.mnt.join("file"));
    flock(&file, FlockOperation::LockExclusive).unwrap();
    pool.sh("flock -n mnt/file true").exits(1);
    flock(&file, FlockOperation::Unlock).unwrap();
    pool.sh("flock -n mnt/file true").ok();

    // SQLite takes byte-range locks.
    fcntl_lock(&file, FlockOperation::LockExclusive).unwrap();
    let create = "sqlite3 mnt/file 'create table t(a)'";
    pool.sh(&format!("! {create}")).ok().says("locked");
    drop(file);
    pool.sh(create).ok();
}
