//! Immutable and append-only files and directories.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, OFlags, copy_file_range, fallocate, fcntl_setfl};
use rustix::io::Errno;

use crate::{open, pool, remount, script};

/// What ext4 refuses to do to a file with either flag.
const CHANGES: &str = r#"
    unchangeable() {
        denied tee $1; denied truncate -s 1 $1; denied fallocate -p -l 1 $1; denied cp other $1
        denied dd if=other of=$1 conv=notrunc; denied rm -f $1; denied mv $1 moved; denied mv -f other $1
        denied ln $1 link; denied chmod 600 $1; denied chown 1001 $1; denied touch -d @1000 $1
        denied setfattr -n user.new $1; denied setfattr -x user.old $1; denied setfacl -m u:1001:r $1
    }
    flags() { lsattr -d "$@" | cut -d ' ' -f 1 | tr -d - | xargs; }
"#;

#[test]
fn flagged_files_refuse_changes_until_the_flag_is_cleared() {
    let mut pool = pool();
    script(
        &pool,
        "for name in frozen log other; do echo one >$name; setfattr -n user.old $name; done
        chattr +i frozen; xfs_io -r -c 'chattr +a' log",
    );
    let check = r#"
        unchangeable frozen; denied tee -a frozen; denied touch frozen
        unchangeable log; touch log; echo more >>log
        same "$(flags frozen log other) $(cat frozen)" "i a one"
    "#;
    script(&pool, &format!("{CHANGES}{check}"));
    remount(&mut pool);
    script(&pool, &format!("{CHANGES}{check}"));
    pool.remount(&["-o", "ro"]);
    script(&pool, &format!(r#"{CHANGES} same "$(flags frozen log) $(xargs <log)" "i a one more more""#));
    remount(&mut pool);
    script(&pool, "chattr -i frozen; chattr -a log; echo new >frozen; mv frozen log; rm log");
}

#[test]
fn flagged_directories_keep_their_entries() {
    script(
        &pool(),
        r#"
        mkdir -p {frozen,log}/dir; touch {frozen,log}/file other new; chattr +i frozen; chattr +a log
        for dir in frozen log; do
            denied rm $dir/file; denied rmdir $dir/dir; denied mv $dir/file out; denied mv $dir/file $dir/renamed
            denied mv -f other $dir/file; denied mv $dir moved; denied chmod 700 $dir; denied touch -d @1000 $dir
            echo changed >$dir/file; touch $dir/dir/deeper
        done
        denied touch frozen/new; denied mkdir frozen/new; denied ln other frozen; denied ln -s other frozen
        denied mv other frozen; denied xfs_io -T -c stat frozen; denied touch frozen
        touch log log/made; ln other log; mv new log; echo not inherited >log/made
        same "$(ls frozen | xargs), $(ls log | xargs)" "dir file, dir file made new other"
    "#,
    );
}

#[test]
fn flags_need_the_capability_and_others_are_refused() {
    script(
        &pool(),
        r#"
        touch mine locked; chown 1001 mine locked; chattr +i locked
        denied as 1001 chattr +i mine; denied as 1001 chattr +a mine; denied as 1001 chattr -i locked
        denied as 1001 xfs_io -r -c 'chattr -i' locked; denied setpriv --bounding-set -linux_immutable chattr -i locked
        for change in +d +S "-p 7"; do same "$(chattr $change mine 2>&1 | grep -c 'not supported' || :)" 1; done
        rm mine; denied rm -f locked
    "#,
    );
}

#[test]
fn a_file_with_a_cached_writer_gets_no_flag_and_loses_no_write() {
    let mut pool = pool();
    let file = open(pool.mnt.join("file"));
    file.write_all_at(b"cached write", 0).unwrap();
    pool.sh("chattr +a mnt/file").exits(1).says("busy");
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    drop(file);
    pool.sh("chattr +i mnt/file").exits(1).says("busy");
    assert!(pool.log().contains("close it and run `chattr` again"));
    mapping[..6].copy_from_slice(b"mapped");
    drop(mapping);
    script(&pool, "chattr +i file; sync .");
    pool.kill();
    pool.mount(&[]);
    script(&pool, r#"same "$(cat file)" "mapped write"; denied rm -f file"#);
}

#[test]
fn a_descriptor_of_an_append_only_file_can_only_append() {
    let mut pool = pool();
    script(&pool, "echo other >other; printf one >log; setcap cap_net_raw=p log; touch -d @1000 log; chattr +a log");
    let (path, other) = (pool.mnt.join("log"), open(pool.mnt.join("other")));
    let mut log = File::options().read(true).append(true).custom_flags(libc::O_DSYNC).open(&path).unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"one");
    log.write_all(b" two").unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"one two");

    // SAFETY: no mapping is made.
    assert_eq!(unsafe { MmapMut::map_mut(&log) }.unwrap_err().raw_os_error(), Some(libc::ENODEV));
    fcntl_setfl(&log, OFlags::empty()).unwrap();
    assert_eq!(rustix::io::pwrite(&log, b"forged", 4), Err(Errno::PERM));
    assert_eq!(rustix::fs::ftruncate(&log, 1), Err(Errno::PERM));
    script(&pool, r#"same "$(getcap log)" """#);
    assert_eq!(copy_file_range(&other, None, &log, Some(&mut 0), 3), Err(Errno::PERM));
    assert_eq!(fallocate(&log, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 3), Err(Errno::PERM));
    assert_eq!(fallocate(&log, FallocateFlags::ZERO_RANGE, 0, 99), Err(Errno::PERM));
    assert_eq!(fs::read(&path).unwrap(), b"one two");

    // As logrotate does with `copytruncate`, while the writer stays.
    fcntl_setfl(&log, OFlags::APPEND).unwrap();
    script(&pool, "chattr -a log; printf rotated >log; touch -d @1000 log; chattr +a log");
    log.write_all(b" three").unwrap();
    pool.kill();
    drop((log, other));
    pool.mount(&[]);
    script(&pool, r#"same "$(cat log) $(find log -newermt @2000)" "rotated three log"; denied rm -f log"#);
}

#[test]
fn nobody_maps_a_file_while_an_appender_goes_past_the_cache() {
    let pool = pool();
    script(&pool, "echo one >log; chattr +a log");
    let _appender = File::options().append(true).open(pool.mnt.join("log")).unwrap();
    script(&pool, "chattr -a log");
    let other = File::options().read(true).write(true).open(pool.mnt.join("log")).unwrap();
    // SAFETY: the mapping is never used.
    assert_eq!(unsafe { MmapMut::map_mut(&other) }.unwrap_err().raw_os_error(), Some(libc::ENODEV));
}
