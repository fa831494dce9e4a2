//! How a daemon starts and ends.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};

use rustix::process::Signal;

use crate::common::{MIB, PBFS, Pool, random_bytes, snapshot, wait_until};

#[test]
fn disks_may_be_named_in_any_way() {
    let pool = Pool::new(0);
    pool.sh(r#"
        mkdir 'bay 1' work; cd work
        pbfs mount ../a/b/mnt/ --disks '../bay 1/disk01..disk04'
        echo kept > ../a/b/mnt/file
        pbfs unmount ../a/b/mnt
        ln -s '../bay 1' b; ln -s ../a/b/mnt m; ln -s b/disk01 $'odd\xff,1..2'
        again() { pbfs mount m --disks "$@"; grep -q kept m/file; pbfs status m/; pbfs umount m; }
        again b/disk0{4,3,2,1}/
        again b/disk*
        again b/disk01,b/disk02..04
        again "$PWD/b/disk01..$PWD/b/disk04"
        again odd* --disks b/disk02..4
    "#)
        .ok();
}

#[test]
fn a_dead_mount_blocks_nothing() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("echo kept > mnt/file; sync mnt/file").ok();
    pool.kill();
    pool.pbfs(&["status", "mnt"]).exits(1).says("has died");
    pool.mount(&[]).says("cleared a dead mount");
    pool.sh("grep kept mnt/file").ok();
    pool.kill();
    pool.pbfs(&["unmount", "mnt"]).ok().says("had died");
    assert!(!pool.is_mounted());
}

#[test]
fn a_signal_commits_and_unmounts_even_with_a_file_open() {
    let mut pool = Pool::new(4);
    for (signal, keep_open) in [(Signal::TERM, false), (Signal::INT, true)] {
        pool.mount(&[]);
        let (path, data) = (pool.mnt.join(format!("{keep_open}")), random_bytes(1, 3 * MIB as usize + 1));
        let mut file = File::create(&path).unwrap();
        file.write_all(&data).unwrap();
        let _open = keep_open.then_some(file);
        pool.signal(signal);
        pool.wait_for_exit();
        assert!(!pool.is_mounted());
        pool.mount(&[]);
        assert!(fs::read(&path).unwrap() == data);
        pool.unmount();
    }
}

#[test]
fn a_mount_waits_for_the_daemon_that_is_closing() {
    let pool = Pool::mounted(4, &[]);
    // An open file keeps the old daemon going after its mount has gone.
    pool.sh("exec 3> mnt/file; fusermount3 -uz mnt
             pbfs mount mnt --disks d1..d4 2> said 3>&- &
             until grep -q waiting said; do sleep 0.05; done
             echo late >&3; exec 3>&-
             wait $!; grep late mnt/file; pbfs unmount mnt")
        .ok();
}

#[test]
fn unmount_reports_a_last_commit_that_failed() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sync();
    // Stopping the daemon keeps it from committing while the disks go.
    let lose_disks = format!("kill -STOP {0}; rm -rf d1 d2 d3; kill -CONT {0}", pool.pid());
    pool.sh(&format!("echo unsaved > mnt/file; {lose_disks}; pbfs unmount mnt")).exits(1).says("were not saved");
    pool.wait_for_exit();
    assert!(!pool.is_mounted() && pool.log().contains("could not be committed"));
}

#[test]
fn unmount_commits_a_pool_that_is_still_in_use_elsewhere() {
    let mut pool = Pool::mounted(4, &[]);
    let mut file = File::create(pool.mnt.join("open")).unwrap();
    pool.sh("echo kept > mnt/file; pbfs unmount --lazy mnt").ok().says("still use the pool");
    file.write_all(b"still served").unwrap();
    pool.kill();
    pool.mount(&[]);
    pool.sh("grep kept mnt/file").ok();
}

fn socket_of(pool: &Pool) -> std::path::PathBuf {
    std::path::Path::new("/run/pbfs").join(pool.sh("findmnt -no SOURCE mnt").ok().stdout.trim())
}

#[test]
fn the_socket_is_a_file_that_lasts_as_long_as_the_daemon() {
    let mut pool = Pool::mounted(3, &[]);
    let socket = socket_of(&pool);
    let listed = std::fs::read_to_string("/proc/net/unix").unwrap();
    let name = socket.file_name().unwrap().to_str().unwrap();
    assert!(socket.exists() && !listed.contains(&format!("@{name}")), "a container could reach an abstract socket");
    pool.sh("unshare --net pbfs status mnt").ok();
    std::fs::remove_file(&socket).unwrap();
    crate::common::wait_until("the socket is back", || pool.pbfs(&["status", "mnt"]).code == Some(0));
    pool.unmount();
    assert!(!socket.exists());
}

#[test]
fn a_command_does_not_wait_for_ever_for_a_daemon_that_is_stopped() {
    let pool = Pool::mounted(3, &["--shard-size", "128K"]);
    let stop = format!("until pbfs status mnt | grep 'scrub:'; do sleep 0.1; done; kill -STOP {}", pool.pid());
    let script = format!("head -c 8M /dev/urandom >mnt/file; sync mnt/file; ({stop}) & pbfs scrub mnt --rate 100K");
    pool.sh(&script).exits(1).says("does not answer");
}

#[test]
fn a_daemon_out_of_reach_is_not_taken_for_dead() {
    let mut pool = Pool::mounted(4, &[]);
    pool.signal(Signal::HUP);
    let hide_socket = format!("mount --bind /dev/null {0}; trap 'umount {0}' EXIT", socket_of(&pool).display());
    pool.sh(&format!("{hide_socket}; echo kept > mnt/file; pbfs mount mnt --disks d1..d4"))
        .exits(1)
        .says("already mounted");
    pool.sh(&format!("{hide_socket}; pbfs unmount mnt")).exits(1).says("is unmounted, but").says("another container");
    pool.wait_for_exit();
    pool.mount(&[]);
    pool.sh("grep kept mnt/file").ok();
}

#[test]
fn in_front_it_logs_to_standard_error_and_ends_cleanly() {
    let mut pool = Pool::new(4);
    let mut command = Command::new(PBFS);
    command.args(["mount", "mnt", "--disks", "d1..d4", "-f"]).current_dir(&pool.root).stderr(Stdio::piped());
    let child = command.spawn().unwrap();
    wait_until("it is mounted", || pool.is_mounted());
    pool.adopt();
    assert_eq!(pool.pid() as u32, child.id());
    pool.unmount();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("everything is committed"));
}

#[test]
fn in_the_background_it_holds_on_to_nothing_and_honours_rust_log() {
    let mut pool = Pool::new(4);
    pool.sh(
        "ulimit -n 1024; RUST_LOG=warn flock lock pbfs mount mnt --disks d1..d4 --log-file log; flock -n lock true",
    )
    .ok();
    pool.adopt();
    assert_eq!(fs::read_link(format!("/proc/{}/cwd", pool.pid())).unwrap().to_str(), Some("/"));
    pool.unmount();
    assert!(pool.log().contains("WARN") && !pool.log().contains("INFO"), "{}", pool.log());
}

#[test]
fn looking_at_a_pool_writes_nothing() {
    let mut pool = Pool::mounted(4, &[]);
    // The crash leaves a journal to replay.
    pool.sh("echo kept > mnt/file; sync mnt/file").ok();
    pool.kill();
    pool.empty(2);
    let before: Vec<_> = pool.disks.iter().map(|disk| snapshot(disk)).collect();
    pool.pbfs(&["status", "--disks", "d1..d4"]).exits(3).says("not mounted").says("degraded");
    pool.sh("pbfs extract --disks d1..d4 --to out; grep kept out/file").ok();
    pool.mount(&["-o", "ro"]);
    pool.sh("grep kept mnt/file; touch mnt/new").exits(1).says("kept").says("Read-only file system");
    pool.pbfs(&["repair", "mnt"]).says("degraded");
    pool.unmount();
    assert_eq!(pool.disks.iter().map(|disk| snapshot(disk)).collect::<Vec<_>>(), before);
}

#[test]
fn half_of_a_pool_mounts_read_only_unless_forced() {
    let mut pool = Pool::mounted(4, &["--parity", "2"]);
    pool.unmount();
    pool.remove(1);
    pool.remove(2);
    pool.mount(&[]).says("mounted read-only");
    pool.sh("touch mnt/new").exits(1).says("Read-only file system");
    pool.remount(&["--force"]);
    pool.sh("touch mnt/new; sync mnt").ok();
}

#[test]
fn a_connection_that_is_cut_is_not_logged_as_a_clean_unmount() {
    let abort = "mkdir control; number=$(mountpoint -d mnt); umount -il mnt
                 unshare --mount sh -ec \"mount -t fusectl none control; echo 1 > control/${number#*:}/abort\"";
    for (args, cut) in [(&[][..], "! umount -if mnt"), (&[], abort), (&["-o", "blkdev"], "umount -ifl mnt")] {
        let mut pool = Pool::mounted(3, args);
        pool.sh(&format!("exec 3> mnt/file; {cut}")).ok();
        pool.wait_for_exit();
        assert!(pool.log().contains("was cut") && !pool.log().contains("everything is committed"), "{cut}");
    }
}

#[test]
fn the_daemon_is_an_io_flusher_where_allowed_and_its_hook_is_not() {
    const PF_MEMALLOC_NOIO: u64 = 1 << 19;
    let is_flusher = |stat: String| {
        let flags = stat.rsplit_once(") ").unwrap().1.split(' ').nth(6).unwrap();
        flags.parse::<u64>().unwrap() & PF_MEMALLOC_NOIO != 0
    };
    let mut pool = Pool::new(3);
    pool.sh("RUST_LOG=pbfs=debug pbfs mount mnt --disks d1..d3 --log-file log --on-event 'cat /proc/$$/stat > hook'")
        .ok();
    pool.adopt();
    pool.pbfs(&["test-event", "mnt"]).ok();
    // Asking needs the same capability as setting.
    let allowed = rustix::process::is_io_flusher().is_ok();
    assert_eq!(is_flusher(fs::read_to_string(format!("/proc/{}/stat", pool.pid())).unwrap()), allowed);
    assert_eq!(pool.log().contains("not marked as an I/O flusher"), !allowed);
    assert!(!is_flusher(fs::read_to_string(pool.root.join("hook")).unwrap()));
}

#[test]
fn the_debug_log_follows_a_commit_a_repair_and_each_change_of_members() {
    let pool = Pool::new(3);
    pool.sh(r#"
        RUST_LOG=pbfs=debug pbfs mount mnt --disks d1..d3 --log-file debug.log
        head -c 3M /dev/urandom > mnt/file; sync mnt/file
        pbfs add mnt d4 --spare
        rm -rf d2
        pbfs repair mnt
        pbfs unmount mnt
    "#)
        .ok();
    let log = fs::read_to_string(pool.root.join("debug.log")).unwrap();
    let mut lines = log.lines();
    let story = [
        "the pool takes writes",
        "commit: appending",
        "is durable",
        "is labelled as the new disk",
        "Spare)",
        "is committed on 4 disks",
        "takes the place of",
        "repairs and 0 rewrites are queued",
        "repair: segment",
        "rebuilding shards",
        "is now on disk",
        "is drained",
        "commit: a checkpoint",
    ];
    for part in story {
        assert!(lines.any(|line| line.contains(part)), "`{part}` is missing or out of order in\n{log}");
    }
}
