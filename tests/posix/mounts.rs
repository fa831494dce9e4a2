//! Mount options that change what programs see.

use crate::common::Pool;
use crate::script;

#[test]
fn by_default_the_mount_is_private_and_grants_no_privileges() {
    script(
        &Pool::mounted(3, &[]),
        r#"
        same "$(findmnt -no FSTYPE,VFS-OPTIONS "$PWD" | xargs)" "fuse.pbfs rw,nosuid,nodev,noatime"
        denied as 1001 ls "$PWD"
        mknod zero c 1 5; denied head -c 1 zero
    "#,
    );
}

#[test]
fn a_read_only_mount_reads_and_refuses_changes() {
    let mut pool = Pool::mounted(3, &[]);
    script(&pool, "cp /bin/true program");
    pool.remount(&["-o", "ro,noexec"]);
    script(&pool, "cmp /bin/true program; denied env ./program; sync program .");
    pool.sh("touch mnt/new").exits(1).says("Read-only file system");
}

#[test]
fn with_sync_every_change_is_durable_at_once() {
    let mut pool = Pool::mounted(3, &["-o", "sync"]);
    for (change, check) in
        [("echo data >file", r#"same "$(cat file)" data"#), ("mv file moved", r#"same "$(ls)" moved"#)]
    {
        script(&pool, change);
        pool.kill();
        pool.mount(&["-o", "sync"]);
        script(&pool, check);
    }
}

/// The mount namespace has a /dev/fuse that users may open, as on a desktop, and a known fuse.conf.
#[test]
fn a_user_mounts_through_fusermount3() {
    let pool = Pool::new(0);
    let user = r#"
        trap './pbfs unmount --lazy mnt' EXIT
        mount() { ./pbfs mount mnt --disks d1..d3 --log-file log "$@"; }
        mount -o allow_other 2>refusal && exit 1
        grep user_allow_other refusal
        mount -o noexec
        [ "$(findmnt -no FSTYPE,VFS-OPTIONS mnt | xargs)" = "fuse.pbfs rw,nosuid,nodev,noexec,noatime" ]

        # The kernel's own threads, which are root, flush this file's time.
        exec 3>mnt/file; sleep 0.05; echo data >&3; sync -f mnt
        before=$(stat -c "%u %y" mnt/file)
        ./pbfs unmount mnt 2>refusal && exit 1
        grep busy refusal
        exec 3>&-; ./pbfs unmount mnt

        mount
        [ "$(stat -c "%u %y" mnt/file) $(cat mnt/file)" = "$before data" ]
    "#;
    std::fs::write(pool.root.join("script"), user).unwrap();
    pool.sh(r#"
        mkdir home dev; cp "$(command -v pbfs)" home; chown nobody home; touch fuse.conf
        timeout 100 unshare --mount --pid --fork --kill-child --mount-proc bash -ec '
            mount -t tmpfs tmpfs dev; mknod -m 666 dev/fuse c 10 229
            mount --bind dev/fuse /dev/fuse; mount --bind fuse.conf /etc/fuse.conf
            cd home; setpriv --reuid nobody --regid nogroup --clear-groups --reset-env bash -ex ../script; exit'
    "#)
        .ok();
}
