//! What lies between a program and the daemon: the kernel's cache, and what `close`, `sync`, `umount`
//! and a signal make of it. Needs Linux 6.18.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, SeekFrom, XattrFlags};
use rustix::mount::UnmountFlags;
use rustix::process::Signal;

use crate::common::{KIB, MIB, Pool, random_bytes, wait_until};
use crate::device::{Device, Throttle};
use crate::rig::{Rig, SMALL, assert_errno, count, write_durably};

const BLKDEV: &[&str] = &["-o", "blkdev"];
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// Dropping a file ignores what `close` says.
fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor is open, and nothing else owns it.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn open_direct(path: &Path) -> File {
    File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

/// Leaves the file open, and so its end in the kernel's cache.
fn write_and_keep_open(path: &Path, data: &[u8]) -> File {
    let mut file = File::create(path).unwrap();
    file.write_all(data).unwrap();
    file
}

/// The daemon is stopped first, so that it gets no further than it had when this was called.
fn cut_power(rig: &mut Rig) {
    rig.signal(Signal::STOP);
    rig.devices.iter().for_each(Device::cut_power);
    rig.kill();
    rig.devices.iter().for_each(Device::restore_power);
}

/// Makes the daemon fall behind the kernel, and a commit take a while.
fn slow_down(rig: &Rig, bytes_a_second: u64) -> Throttle {
    let mut throttle = Throttle::new(rig.pid() as u32);
    rig.devices.iter().for_each(|device| throttle.limit(device, 0, bytes_a_second));
    throttle
}

#[track_caller]
fn assert_holds(path: &Path, data: &[u8]) {
    let found = fs::read(path).unwrap();
    assert!(
        found == data,
        "{} has {} bytes, and not the {} that were written",
        path.display(),
        found.len(),
        data.len()
    );
}

/// All but 2 MiB is taken by the file `filler`.
fn nearly_full(args: &[&str]) -> Rig {
    let mut rig = Rig::with_devices(&[24; 3]);
    rig.mount(&[SMALL, args].concat());
    let available = count(&rig.status()["space"]["available"]);
    write_durably(&rig.mnt.join("filler"), &random_bytes(1, (available - 2 * MIB) as usize)).unwrap();
    rig
}

#[test]
fn a_file_with_a_failed_write_fails_close_and_fsync_until_it_is_written_anew() {
    let mut rig = nearly_full(&[]);
    let [filler, path, other] = ["filler", "file", "other"].map(|name| rig.mnt.join(name));
    let data = random_bytes(2, 6 * MIB as usize);
    let writer = write_and_keep_open(&path, &data);

    // A reader's close makes the kernel write the data, and takes the error.
    assert_errno(close(File::open(&path).unwrap()), libc::ENOSPC);
    fs::remove_file(&filler).unwrap();
    wait_until("there is room again", || count(&rig.status()["space"]["available"]) > 16 * MIB);
    write_durably(&other, b"unaffected").unwrap();
    assert_errno(close(writer.try_clone().unwrap()), libc::ENOSPC);
    for _ in 0..3 {
        assert_errno(writer.sync_all(), libc::ENOSPC);
    }
    let copy = File::create(&other).unwrap();
    let copied = rustix::fs::copy_file_range(File::open(&path).unwrap(), None, copy, None, data.len());
    assert_eq!(copied, Err(rustix::io::Errno::NOSPC));

    writer.write_all_at(&data, 0).unwrap();
    writer.sync_all().unwrap();
    close(writer).unwrap();
    rig.unmount();
    assert!(rig.log().contains("cached writes that had failed") && !rig.log().contains("everything is committed"));
    rig.mount(&[]);
    assert_holds(&path, &data);
}

#[test]
fn a_copy_that_resumes_after_lost_writes_does_not_succeed() {
    let rig = nearly_full(&[]);
    rig.sh("head -c 8M /dev/urandom >source; dd if=source of=mnt/file bs=1M conv=fsync").exits(1).says("No space left");
    fs::remove_file(rig.mnt.join("filler")).unwrap();
    wait_until("there is room again", || count(&rig.status()["space"]["available"]) > 16 * MIB);
    for _ in 0..3 {
        rig.sh("dd if=source of=mnt/file bs=64k count=1 oflag=append conv=notrunc,fsync").exits(1);
    }
}

#[test]
fn emptying_a_file_ends_its_write_errors() {
    let mut rig = Rig::with_devices(&[24; 3]);
    rig.mount(SMALL);
    let path = rig.mnt.join("file");
    let writer = write_and_keep_open(&path, &random_bytes(1, 64 * MIB as usize));
    assert_errno(writer.sync_all(), libc::ENOSPC);
    assert_errno(writer.sync_all(), libc::ENOSPC);
    close(File::create(&path).unwrap()).unwrap();
    close(writer).unwrap();
}

#[test]
fn punching_out_a_lost_append_does_not_vouch_for_the_size() {
    let mut rig = nearly_full(&[]);
    let (path, len) = (rig.mnt.join("file"), 8 * MIB);
    let file = write_and_keep_open(&path, &random_bytes(2, len as usize));
    assert_errno(file.sync_all(), libc::ENOSPC);
    rustix::fs::fallocate(&file, PUNCH, 0, len).unwrap();
    assert_errno(file.sync_all(), libc::ENOSPC);

    file.set_len(len).unwrap();
    rustix::fs::fallocate(&file, PUNCH, 0, len).unwrap();
    file.sync_all().unwrap();
    drop(file);
    rig.remount(&[]);
    assert_holds(&path, &vec![0; len as usize]);
}

/// A file of zeros that is open for reading and writing.
fn create_sparse(path: &Path, len: u64) -> File {
    let file = File::create_new(path).unwrap();
    file.set_len(len).unwrap();
    file
}

fn map(file: &File) -> MmapMut {
    // SAFETY: nothing else changes the file.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

/// Writes more than fits to `file`, through a mapping that outlives the last `close`.
fn lose_writes_unnoticed(rig: &Rig) {
    let file = create_sparse(&rig.mnt.join("file"), 8 * MIB);
    let mut mapping = map(&file);
    close(file).unwrap();
    mapping.fill(1);
}

fn sync_root(rig: &Rig) -> io::Result<()> {
    File::open(&rig.mnt)?.sync_all()
}

#[test]
fn syncs_and_the_unmount_report_a_loss_that_no_program_was_told_of() {
    let mut rig = nearly_full(BLKDEV);
    lose_writes_unnoticed(&rig);
    assert_errno(sync_root(&rig), libc::ENOSPC);
    for _ in 0..2 {
        assert_errno(sync_root(&rig), libc::ENOSPC);
        rig.sh("sync -f mnt").exits(1);
    }
    rig.pbfs(&["unmount", "mnt"]).exits(1).says("cached writes to inode");
    rig.wait_for_exit();
    assert!(rig.log().lines().last().unwrap().contains("ERROR"));
}

#[test]
fn an_unmount_that_leaves_a_bind_mount_reports_a_loss_too() {
    let mut rig = nearly_full(&[]);
    rig.sh("mkdir view; mount --bind mnt view").ok();
    lose_writes_unnoticed(&rig);
    assert_errno(sync_root(&rig), libc::ENOSPC);
    rig.pbfs(&["unmount", "mnt"]).exits(1).says("is detached").says("cached writes to inode");
    rig.pbfs(&["unmount", "view"]).exits(1);
    rig.wait_for_exit();
}

#[test]
fn a_writer_never_reads_old_bytes_in_place_of_a_write_that_was_lost() {
    let rig = nearly_full(&[]);
    let (path, len) = (rig.mnt.join("file"), 8 * MIB);
    let file = create_sparse(&path, len);
    file.write_all_at(&vec![1; len as usize], 0).unwrap();
    assert_errno(file.sync_all(), libc::ENOSPC);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();

    let (mut page, mut lost) = ([0; 4096], 0);
    for offset in (0..len).step_by(64 * KIB as usize) {
        match file.read_exact_at(&mut page, offset) {
            Ok(()) => assert!(page == [1; 4096], "old bytes at {offset}"),
            Err(error) => lost += u64::from(error.raw_os_error() == Some(libc::EIO)),
        }
    }
    assert!(lost > 0);
    drop(file);
    wait_until("what is left can be read", || fs::read(&path).is_ok());
}

#[test]
fn syncs_fail_while_a_file_with_a_loss_is_open_and_not_once_its_writer_knows() {
    let mut rig = nearly_full(BLKDEV);
    let file = write_and_keep_open(&rig.mnt.join("file"), &random_bytes(2, 8 * MIB as usize));
    for _ in 0..2 {
        assert!(rustix::fs::syncfs(File::open(&rig.mnt).unwrap()).is_err());
        assert_errno(sync_root(&rig), libc::ENOSPC);
    }
    assert_errno(close(file), libc::ENOSPC);
    rig.sh("head -c 8M /dev/urandom > source; cp source mnt/copy").exits(1).says("No space left");
    wait_until("the writers are gone", || sync_root(&rig).is_ok());
    rig.unmount();
}

#[test]
fn a_loss_in_a_deleted_file_fails_neither_a_sync_nor_the_unmount() {
    let mut rig = nearly_full(&[]);
    lose_writes_unnoticed(&rig);
    assert_errno(sync_root(&rig), libc::ENOSPC);
    fs::remove_file(rig.mnt.join("file")).unwrap();
    sync_root(&rig).unwrap();
    rig.unmount();
}

#[test]
fn looking_for_holes_does_not_disturb_direct_reads_into_a_mapping() {
    const PIECE: usize = 4 << 20;
    let mut rig = Rig::on_directories(3, &[]);
    let (source, path, data) = (rig.root.join("source"), rig.mnt.join("file"), random_bytes(1, 12 * PIECE));
    write_durably(&source, &data).unwrap();
    let (source, file) = (open_direct(&source), create_sparse(&path, data.len() as u64));
    let (mut mapping, seeker) = (map(&file), File::open(&path).unwrap());
    thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for (index, piece) in mapping.chunks_mut(PIECE).enumerate() {
                source.read_exact_at(piece, (index * PIECE) as u64).unwrap();
            }
        });
        while !reader.is_finished() {
            assert_eq!(rustix::fs::seek(&seeker, SeekFrom::Hole(0)), Ok(data.len() as u64));
        }
    });
    mapping.flush().unwrap();
    drop((mapping, file, seeker));
    rig.remount(&[]);
    assert_holds(&path, &data);
}

#[test]
fn on_a_sync_mount_every_call_survives_a_crash() {
    let calls: [fn(&File, &File); 7] = [
        |file, source| assert_eq!(rustix::fs::copy_file_range(source, None, file, None, 6), Ok(6)),
        |file, _| file.set_len(1).unwrap(),
        |file, _| rustix::fs::fallocate(file, PUNCH, 0, 2).unwrap(),
        |file, _| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, 100).unwrap(),
        |file, _| file.set_permissions(fs::Permissions::from_mode(0o400)).unwrap(),
        |file, _| rustix::fs::fsetxattr(file, "user.name", b"value", XattrFlags::empty()).unwrap(),
        |file, _| rustix::fs::fremovexattr(file, "user.name").unwrap(),
    ];
    assert_calls_survive(&["-o", "sync"], 0, &calls);
}

#[test]
fn with_o_dsync_copies_and_punches_survive_a_crash() {
    let calls: [fn(&File, &File); 2] = [
        |file, source| assert_eq!(rustix::fs::copy_file_range(source, None, file, None, 6), Ok(6)),
        |file, _| rustix::fs::fallocate(file, PUNCH, 0, 2).unwrap(),
    ];
    assert_calls_survive(&[], libc::O_DSYNC, &calls);
}

/// Kills the daemon after each call, which gets a file that is opened with `flags` and one to copy from.
fn assert_calls_survive(args: &[&str], flags: i32, calls: &[fn(&File, &File)]) {
    let mut rig = Rig::on_directories(3, args);
    let [path, source] = ["file", "source"].map(|name| rig.mnt.join(name));
    write_durably(&path, b"old").unwrap();
    write_durably(&source, b"copied").unwrap();
    let look = || {
        let names = rustix::fs::listxattr(&path, &mut [0u8; 64][..]).unwrap();
        (fs::read(&path).unwrap(), fs::metadata(&path).unwrap().permissions(), names)
    };
    for (index, call) in calls.iter().enumerate() {
        let (before, file) = (look(), File::options().write(true).custom_flags(flags).open(&path).unwrap());
        call(&file, &File::open(&source).unwrap());
        let after = look();
        rig.kill();
        drop(file);
        rig.mount(args);
        assert!(after != before && look() == after, "call {index}");
    }
}

/// Writes at the start of a file with the kernel's asynchronous I/O, and waits for the completion.
fn write_asynchronously(file: &File, data: &[u8]) {
    const IOCB_CMD_PWRITE: u16 = 1;
    let (mut context, mut event) = (0 as libc::c_ulong, [0i64; 4]);
    // SAFETY: the request consists of integers. It, the data and the event outlive the context.
    unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        (request.aio_lio_opcode, request.aio_fildes) = (IOCB_CMD_PWRITE, file.as_raw_fd() as u32);
        (request.aio_buf, request.aio_nbytes) = (data.as_ptr() as u64, data.len() as u64);
        assert_eq!(libc::syscall(libc::SYS_io_setup, 1, &raw mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1usize, [&raw mut request].as_ptr()), 1);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1usize, 1usize, event.as_mut_ptr(), 0usize), 1);
        assert_eq!(libc::syscall(libc::SYS_io_destroy, context), 0);
    }
    let [_, _, written, _] = event;
    assert_eq!(written, data.len() as i64);
}

#[test]
fn cached_reads_see_an_asynchronous_direct_write_that_has_completed() {
    const LEN: usize = 512 << 10;
    let rig = Rig::on_directories(3, &[]);
    let path = rig.mnt.join("file");
    write_durably(&path, &[0; LEN]).unwrap();
    let (direct, cached, mut data) = (open_direct(&path), File::open(&path).unwrap(), MmapMut::map_anon(LEN).unwrap());
    let read = || {
        let mut found = vec![0; LEN];
        cached.read_exact_at(&mut found, 0).map(|()| found).unwrap()
    };
    for round in 1..=200 {
        data.fill(round);
        thread::scope(|scope| {
            let writer = scope.spawn(|| write_asynchronously(&direct, &data));
            while !writer.is_finished() {
                read();
            }
        });
        assert!(read() == data[..], "old bytes after write {round}");
    }
}

#[test]
fn a_large_direct_read_below_cached_writes_ends() {
    let rig = Rig::on_directories(3, &[]);
    let path = rig.mnt.join("file");
    let writer = File::create(&path).unwrap();
    let direct = open_direct(&path);
    writer.write_all_at(&[1; 4096], 200 * MIB).unwrap();

    // While the daemon is stopped, the kernel queues as many parts of the read as it ever will.
    let (begun, mut buffer) = (AtomicBool::new(false), MmapMut::map_anon(64 * MIB as usize).unwrap());
    buffer.fill(1);
    direct.metadata().unwrap();
    rig.signal(Signal::STOP);
    thread::scope(|scope| {
        // The rig is dropped here if the read hangs, which kills the daemon and so ends the thread.
        let rig = rig;
        let reader = scope.spawn(|| {
            begun.store(true, Relaxed);
            direct.read_at(&mut buffer, 0)
        });
        wait_until("the read has begun", || begun.load(Relaxed));
        thread::sleep(Duration::from_millis(500));
        rig.signal(Signal::CONT);
        wait_until("the read has ended", || reader.is_finished());
        assert_eq!(reader.join().unwrap().unwrap() as u64, 64 * MIB);
    });
    assert!(buffer.iter().all(|&byte| byte == 0));
}

#[test]
fn a_signal_keeps_what_open_files_hold_however_slow_the_disks_are() {
    for args in [&[][..], BLKDEV] {
        let mut rig = Rig::on_devices(3, args);
        let _slow = slow_down(&rig, 2 * MIB);
        let (path, data) = (rig.mnt.join("file"), random_bytes(1, 20 * MIB as usize));
        let file = write_and_keep_open(&path, &data);
        rig.signal(Signal::TERM);
        rig.wait_for_exit();
        drop(file);
        rig.mount(&[]);
        assert_holds(&path, &data);
        assert!(rig.log().contains("while it was in use") && !rig.log().contains("everything is committed"));
    }
}

#[test]
fn a_signal_keeps_every_write_that_succeeded_of_a_program_that_goes_on() {
    let mut rig = Rig::on_directories(3, &[]);
    // The signal's own unmount succeeds at once, since the file is open through another mount.
    rig.sh("mkdir view; mount --bind mnt view").ok();
    let (mut file, record) = (File::create(rig.root.join("view/file")).unwrap(), random_bytes(1, 1000));
    rig.signal(Signal::TERM);
    let mut written = Vec::new();
    wait_until("a write is refused", || file.write_all(&record).map(|()| written.extend(&record)).is_err());
    rig.wait_for_exit();
    drop(file);
    rig.pbfs(&["unmount", "view"]).ok();
    rig.mount(&[]);
    assert_holds(&rig.mnt.join("file"), &written);
}

#[test]
fn a_signal_keeps_every_write_that_succeeded_between_changes_of_attributes() {
    let mut rig = Rig::on_directories(3, &[]);
    let (path, record) = (rig.mnt.join("file"), random_bytes(1, 4096));
    let (file, mut written) = (File::create(&path).unwrap(), Vec::new());
    rig.signal(Signal::TERM);
    let append = |at: u64| file.set_len(at + 4096).and_then(|()| file.write_all_at(&record, at));
    wait_until("a write is refused", || {
        // Longer than the pause after which the daemon takes the cache for empty.
        thread::sleep(Duration::from_millis(120));
        append(written.len() as u64).map(|()| written.extend(&record)).is_err()
    });
    rig.wait_for_exit();
    drop(file);
    rig.mount(&[]);
    assert!(!written.is_empty() && fs::read(&path).unwrap().starts_with(&written));
}

#[test]
fn a_signal_ends_in_an_error_if_what_open_files_hold_cannot_be_saved() {
    let mut rig = nearly_full(&[]);
    let _file = write_and_keep_open(&rig.mnt.join("file"), &random_bytes(2, 4 * MIB as usize));
    rig.signal(Signal::TERM);
    rig.wait_for_exit();
    let log = rig.log();
    let last = log.lines().last().unwrap();
    assert!(last.contains("ERROR") && last.contains("may lack data") && !log.contains("is committed"));
}

#[test]
fn with_blkdev_syncfs_makes_open_files_survive_a_power_cut() {
    let mut rig = Rig::on_devices(3, BLKDEV);
    let (slow, small) = (slow_down(&rig, 16 * MIB), rig.mnt.join("small"));
    write_durably(&small, b"old").unwrap();
    let (path, data) = (rig.mnt.join("file"), random_bytes(1, (48 * MIB + KIB) as usize));
    let file = write_and_keep_open(&path, &data);
    // The daemon hears nothing of this file but that it was opened again.
    let reopened = File::options().write(true).open(&small).unwrap();
    reopened.write_all_at(&data[..4096], 0).unwrap();
    rustix::fs::syncfs(&file).unwrap();
    cut_power(&mut rig);
    drop((file, reopened, slow));
    rig.mount(BLKDEV).says("cleared a dead mount");
    assert_holds(&path, &data);
    assert_holds(&small, &data[..4096]);
}

#[test]
fn with_blkdev_syncfs_ends_although_a_program_keeps_writing() {
    let rig = Rig::on_directories(3, BLKDEV);
    let (file, synced) = (File::create(rig.mnt.join("file")).unwrap(), AtomicBool::new(false));
    let (chunk, limit) = (random_bytes(1, MIB as usize), 1024);
    thread::scope(|scope| {
        let append = |_: &u64| !synced.load(Relaxed) && (&file).write_all(&chunk).is_ok();
        let writer = scope.spawn(move || (0..limit).take_while(append).count() as u64);
        wait_until("the writer is under way", || file.metadata().unwrap().len() > 16 * MIB);
        rustix::fs::syncfs(&file).unwrap();
        synced.store(true, Relaxed);
        assert!(writer.join().unwrap() < limit);
    });
}

#[test]
fn with_blkdev_syncfs_reports_a_commit_that_fails() {
    let rig = Rig::on_devices(3, BLKDEV);
    let top = File::open(&rig.mnt).unwrap();
    let frozen: Vec<_> = rig.devices.iter().map(Device::freeze).collect();
    fs::create_dir(rig.mnt.join("directory")).unwrap();
    rig.signal(Signal::STOP);
    drop(frozen);
    rig.devices.iter().for_each(Device::cut_power);
    rig.signal(Signal::CONT);
    assert_eq!(rustix::fs::syncfs(top), Err(rustix::io::Errno::IO));
}

#[test]
fn with_blkdev_a_bare_unmount_survives_a_power_cut() {
    let mut rig = Rig::on_devices(3, BLKDEV);
    let slow = slow_down(&rig, 256 * KIB);
    let (path, data) = (rig.mnt.join("file"), random_bytes(1, 200 * KIB as usize));
    fs::write(&path, &data).unwrap();
    rustix::mount::unmount(&rig.mnt, UnmountFlags::empty()).unwrap();
    cut_power(&mut rig);
    drop(slow);
    rig.mount(&[]);
    assert_holds(&path, &data);
    assert!(rig.log().contains("everything is committed"));
}

/// The name of the daemon, which is also that of the file behind its loop device.
fn source(pool: &Pool) -> String {
    pool.sh("findmnt -no SOURCE mnt").ok().stdout.trim().to_owned()
}

fn has_loop_device(source: &str) -> bool {
    let mut devices = fs::read_dir("/sys/block").unwrap().flatten();
    devices.any(|device| {
        fs::read_to_string(device.path().join("loop/backing_file")).is_ok_and(|file| file.contains(source))
    })
}

#[test]
fn commands_find_a_blkdev_mount_and_its_loop_device_goes_with_it() {
    let endings: [fn(&mut Pool); 3] = [
        Pool::unmount,
        |pool| {
            pool.signal(Signal::TERM);
            pool.wait_for_exit();
        },
        |pool| {
            pool.kill();
            pool.pbfs(&["status", "mnt"]).exits(1).says("has died");
            pool.pbfs(&["unmount", "mnt"]).ok().says("had died");
        },
    ];
    let mut rig = Rig::new(Pool::new(3));
    for end in endings {
        rig.mount(BLKDEV);
        let source = source(&rig);
        assert!(has_loop_device(&source));
        rig.sh("findmnt -t fuseblk.pbfs mnt; cat /sys/class/bdi/$(mountpoint -d mnt)-fuseblk/read_ahead_kb")
            .ok()
            .says("256");
        rig.assert_scrubs_clean();
        rig.pbfs(&["mount", "mnt", "--disks", "d1..d3"]).exits(1).says("already mounted");
        rig.pbfs(&["mount", "other", "--disks", "d1..d3"]).exits(1).says("it is mounted at");
        end(&mut rig);
        assert!(!rig.is_mounted());
        wait_until("the loop device is cleared", || !has_loop_device(&source));
    }
}

#[test]
fn commits_in_the_pauses_of_small_writes_make_no_small_segments() {
    let rig = Rig::on_directories(3, &[]);
    for index in 0..8 {
        fs::write(rig.mnt.join(format!("file{index}")), random_bytes(index, KIB as usize)).unwrap();
        thread::sleep(Duration::from_millis(500));
    }
    assert_eq!(rig.shards(1).len(), 0);
}
