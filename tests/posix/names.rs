//! Names, kinds of file, listings, and files without a name.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dir, Mode, OFlags, RenameFlags, SeekFrom, linkat, renameat_with, seek};
use rustix::io::Errno;

use crate::common::{MIB, random_bytes, snapshot, wait_until};
use crate::{open, pool, remount, script, used};

fn tmpfile(dir: &Path) -> File {
    rustix::fs::open(dir, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR).unwrap().into()
}

/// Each name with the cookie that resumes after it.
fn list(dir: &Path, cookie: u64) -> impl Iterator<Item = (String, u64)> {
    let dir = File::open(dir).unwrap();
    seek(&dir, SeekFrom::Start(cookie)).unwrap();
    let entries = Dir::new(dir).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name().to_str().unwrap().to_owned(), entry.offset() as u64))
}

/// What NFS and Samba keep to find a file again: its inode number and generation.
#[repr(C)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 64],
}

impl Handle {
    fn of(path: &Path) -> Self {
        let (file, mut handle, mut mount) = (File::open(path).unwrap(), Self { len: 64, kind: 0, bytes: [0; 64] }, 0);
        let (call, fd) = (libc::SYS_name_to_handle_at, file.as_raw_fd());
        // SAFETY: `handle` is a `struct file_handle` with as much room as it says.
        let status = unsafe { libc::syscall(call, fd, c"".as_ptr(), &mut handle, &mut mount, libc::AT_EMPTY_PATH) };
        assert_eq!(status, 0);
        handle
    }

    fn read(&self, mount: &Path) -> std::io::Result<String> {
        let mount = File::open(mount)?;
        // SAFETY: as above.
        match unsafe { libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, libc::O_CLOEXEC) } {
            -1 => Err(std::io::Error::last_os_error()),
            // SAFETY: the descriptor is new, and nothing else owns it.
            fd => std::io::read_to_string(unsafe { File::from_raw_fd(fd as i32) }),
        }
    }
}

#[test]
fn every_kind_of_file_and_name_works_and_survives_a_remount() {
    let mut pool = pool();
    script(
        &pool,
        "mkdir dir; echo a >a; ln a dir/b; ln -s dir/b link; mkfifo fifo; mknod zero c 1 5; mknod wide b 4095 1048575",
    );
    let bytes: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { 0xff } else { byte }).collect();
    fs::write(pool.mnt.join(OsStr::from_bytes(&bytes)), "any bytes").unwrap();
    std::os::unix::fs::symlink("x".repeat(4095), pool.mnt.join("long")).unwrap();
    assert_eq!(File::create(pool.mnt.join("x".repeat(256))).unwrap_err().raw_os_error(), Some(libc::ENAMETOOLONG));
    let listener = UnixListener::bind(pool.mnt.join("socket")).unwrap();
    UnixStream::connect(pool.mnt.join("socket")).unwrap().write_all(b"hello").unwrap();
    assert_eq!(std::io::read_to_string(listener.accept().unwrap().0).unwrap(), "hello");
    drop(listener);

    let state =
        |pool: &crate::Pool| (snapshot(&pool.mnt), pool.sh("find mnt -exec stat -c '%i %h %w %z' {} +").ok().stdout);
    let before = state(&pool);
    remount(&mut pool);
    assert_eq!(state(&pool), before);
    script(
        &pool,
        r#"
        echo b >>link; same "$(xargs <a) $(stat -c %h a)" "a b 2"
        echo through >fifo & same "$(cat fifo)" through
        cmp -n 10 zero /dev/zero; same "$(stat -c %t:%T wide)" fff:fffff
    "#,
    );
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let mut pool = pool();
    script(&pool, "mkdir -p a/dir b; echo inner >a/dir/inner; echo file >b/file");
    let rename = |from, to, flags| renameat_with(CWD, pool.mnt.join(from), CWD, pool.mnt.join(to), flags);
    assert_eq!(rename("a/dir/inner", "b/file", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a/dir/inner", "a/dir/moved", RenameFlags::NOREPLACE), Ok(()));
    assert_eq!(rename("a/dir", "b/none", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("a/dir", "b/file", RenameFlags::EXCHANGE), Ok(()));
    remount(&mut pool);
    script(&pool, r#"same "$(cat a/dir b/file/moved | xargs) $(stat -c %h a b | xargs)" "file inner 2 3""#);
}

#[test]
fn a_file_without_a_name_is_freed_when_it_is_closed_or_after_a_crash() {
    let mut pool = pool();
    let data = random_bytes(1, MIB as usize);
    let [closed, crashed, replaced] = ["closed", "crashed", "replaced"].map(|name| open(pool.mnt.join(name)));
    let (temporary, named) = (tmpfile(&pool.mnt), tmpfile(&pool.mnt));
    script(&pool, "rm closed; mv crashed replaced; rm replaced");
    for file in [&closed, &crashed, &replaced, &temporary, &named] {
        file.write_all_at(&data, 0).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
    }
    let by_descriptor = format!("/proc/thread-self/fd/{}", named.as_raw_fd());
    linkat(CWD, by_descriptor, CWD, pool.mnt.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop((named, closed));
    pool.sync();
    wait_until("the closed file is freed", || used(&pool) == (4 * MIB, 5));
    for mut file in [&crashed, &replaced, &temporary] {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut found = Vec::new();
        file.read_to_end(&mut found).unwrap();
        assert!(found == data);
    }

    pool.kill();
    drop((crashed, replaced, temporary));
    pool.mount(&[]);
    wait_until("the rest are freed", || used(&pool) == (MIB, 2));
    assert!(fs::read(pool.mnt.join("named")).unwrap() == data);
}

#[test]
fn a_listing_resumes_after_changes_and_a_remount() {
    let mut pool = pool();
    let name = |index: usize| format!("file-{index:04}");
    (0..3000).for_each(|index| drop(open(pool.mnt.join(name(index)))));
    let first: Vec<_> = list(&pool.mnt, 0).take(2 + 1000).collect();
    (0..3000).step_by(3).for_each(|index| fs::remove_file(pool.mnt.join(name(index))).unwrap());
    remount(&mut pool);
    let rest: Vec<_> = list(&pool.mnt, first[1001].1).map(|(name, _)| name).collect();
    assert_eq!(rest, (1000..3000).filter(|index| index % 3 != 0).map(name).collect::<Vec<_>>());
}

#[test]
fn a_listing_ends_although_each_entry_is_made_anew() {
    let pool = pool();
    (0..1500).for_each(|index| drop(open(pool.mnt.join(index.to_string()))));
    let (mut dir, mut seen) = (Dir::new(File::open(&pool.mnt).unwrap()).unwrap(), BTreeSet::new());
    for entry in dir.by_ref().skip(2) {
        let path = pool.mnt.join(entry.unwrap().file_name().to_str().unwrap());
        fs::remove_file(&path).unwrap();
        open(&path);
        assert!(seen.insert(path));
    }
    assert_eq!(seen.len(), 1500);
    open(pool.mnt.join("late"));
    dir.rewind();
    assert_eq!(dir.count(), 2 + 1501);
}

#[test]
fn a_file_handle_lasts_as_long_as_its_file() {
    let mut pool = pool();
    script(&pool, "mkdir dir; echo kept >dir/kept; echo removed >removed");
    let [kept, removed] = ["dir/kept", "removed"].map(|name| Handle::of(&pool.mnt.join(name)));
    script(&pool, "mv dir/kept renamed; rm removed; sync .; echo lost >lost");
    let (lost, lost_number) = (Handle::of(&pool.mnt.join("lost")), fs::metadata(pool.mnt.join("lost")).unwrap().ino());
    pool.kill();
    pool.mount(&[]);
    script(&pool, "echo new >new");
    assert_eq!(kept.read(&pool.mnt).unwrap(), "kept\n");
    assert_eq!(removed.read(&pool.mnt).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    // Unless a commit slipped in before the crash, the new file has the lost one's number.
    if fs::metadata(pool.mnt.join("new")).unwrap().ino() == lost_number {
        assert_eq!(lost.read(&pool.mnt).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    } else {
        assert_eq!(fs::metadata(pool.mnt.join("lost")).unwrap().ino(), lost_number);
    }
}
