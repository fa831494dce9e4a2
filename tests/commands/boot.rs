//! pbfs as a part of the system: mount(8), syslog, systemd, and users other than root.

use std::os::unix::net::UnixDatagram;
use std::process::Command;

use crate::common::{PATIENCE, PBFS, Pool, Run, run};

/// Gives a script its own /dev, /run, /sbin, users and fuse.conf, and lets go of other tests' mounts.
const MACHINE: &str = r#"
    umount -ail -t fuse.pbfs,fuseblk.pbfs || true
    mkdir bin sbin dev; cp "$PBFS" bin/; export PATH=$PWD/bin:$PATH
    for name in mount.pbfs {mount,umount}.{fuse,fuseblk}.pbfs; do ln -s "$PWD/bin/pbfs" sbin/$name; done
    mount -t tmpfs -o mode=755 dev dev
    mknod -m 666 dev/null c 1 3; mknod -m 666 dev/fuse c 10 229; ln -s "$PWD/syslog" dev/log; ln -s /proc/self/fd dev/fd
    mount --bind dev /dev; mount --bind sbin /sbin; mount -t tmpfs run /run
    touch fuse.conf; mount --bind fuse.conf /etc/fuse.conf
    cp /etc/passwd .; printf '%s::%s:%s:::\n' ann 1001 1001 bob 1002 1002 >> passwd; mount --bind passwd /etc/passwd
    add_loop_devices() { mknod /dev/loop-control c 10 237; for n in {0..255}; do mknod /dev/loop$n b 7 $n; done; }
    as() { local id=$1; shift; setpriv --reuid "$id" --regid "$id" --clear-groups "$@"; }
    fails() { local code=$1 text=$2 got=0; shift 2; "$@" > said 2>&1 || got=$?; cat said; [ $got = "$code" ] && grep -q "$text" said; }
    set -x
"#;

/// Runs a script in mount and pid namespaces of its own, so that all it starts ends with it.
fn on_own_machine(pool: &Pool, script: &str) -> Run {
    let mut command = Command::new("timeout");
    command.args(["-s", "KILL", &PATIENCE.as_secs().to_string(), "unshare", "--mount-proc", "--pid", "--kill-child"]);
    run(command.args(["bash", "-euc", &[MACHINE, script].concat()]).env("PBFS", PBFS).current_dir(&pool.root))
}

fn datagrams(socket: &UnixDatagram) -> String {
    let (mut all, mut buffer) = (String::new(), [0; 4096]);
    socket.set_nonblocking(true).unwrap();
    while let Ok(len) = socket.recv(&mut buffer) {
        all += &format!("{}\n", String::from_utf8_lossy(&buffer[..len]));
    }
    all
}

#[test]
fn fstab_mounts_it_and_umount_waits_for_it() {
    let script = r#"
        mkdir mnt d{1..6}
        fails 32 'no pool found' mount -t pbfs -o wait=0 d1..d6 mnt
        [ -z "$(find d? -mindepth 1)" ]
        pbfs create --disks d1..d6
        fails 1 alow_other mount -t pbfs -o alow_other d1..d6 mnt

        echo "$PWD/d1..d6 $PWD/mnt pbfs defaults,noatime,nofail,_netdev,x-systemd.after=a.mount,allow_other 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a
        [ "$(findmnt -no FSTYPE mnt)" = fuse.pbfs ]; df -T mnt | grep fuse.pbfs
        findmnt -no OPTIONS mnt | grep noatime | grep allow_other
        fails 1 'cannot remount' mount -o remount,ro mnt
        echo kept > mnt/file
        mkdir view; mount --bind mnt view; pbfs status view; umount view
        umount mnt
        flock -n d1 true

        mount -t fuse.pbfs -o ro,noexec d1,d2,d3..d6 mnt
        grep kept mnt/file; findmnt -no OPTIONS mnt | grep ^ro, | grep noexec
        umount -i mnt
        touch mnt/stray; mount -T fstab "$PWD/mnt"; grep kept mnt/file
        fusermount3 -u mnt
    "#;
    on_own_machine(&Pool::new(0), script).ok().says("is not empty");
}

#[test]
fn blkdev_is_for_root_and_needs_loop_devices() {
    let script = r#"
        mkdir home; chown 1001 home
        fails 1 'only root may mount with blkdev' as 1001 pbfs mount home/mnt --disks home/d1..d3 -o blkdev
        fails 1 'modprobe loop' pbfs mount home/mnt --disks home/d1..d3 -o blkdev
        [ -z "$(ls home)" ]
        pbfs mount mnt --disks d1..d3 -o blkdev -o noblkdev
        [ "$(findmnt -no FSTYPE mnt)" = fuse.pbfs ]; umount mnt

        add_loop_devices
        echo "$PWD/d1..d3 $PWD/mnt pbfs nofail,blkdev,allow_other 0 0" > fstab
        mount -T fstab -a; mount -T fstab -a
        [ "$(findmnt -no FSTYPE mnt)" = fuseblk.pbfs ]
        fails 1 'cannot remount' mount -o remount,ro mnt
        echo kept > mnt/file
        mkdir view; mount --bind mnt view; pbfs status view; umount view
        umount "$PWD/mnt"; flock -n d1 true

        mount -t fuseblk.pbfs -o ro d1..d3 mnt
        [ "$(findmnt -no FSTYPE mnt)" = fuseblk.pbfs ]; grep kept mnt/file; sync -f mnt
        umount mnt; flock -n d1 true
    "#;
    on_own_machine(&Pool::new(0), script).ok();
}

#[test]
fn the_boot_waits_a_while_for_disks_and_admits_latecomers() {
    let script = r#"
        mkdir mnt; pbfs create --disks d1..d6
        mv d1 late; (sleep 1; mv late d1) &
        mount -t pbfs d1..d6 mnt
        pbfs status mnt; umount mnt

        mv d2 later
        mount -t pbfs -o wait=500ms d1..d6 mnt
        fails 3 degraded pbfs status mnt
        echo written > mnt/file; sync mnt
        mv later d2
        until pbfs status mnt > /dev/null; do sleep 0.1; done
        umount mnt
    "#;
    on_own_machine(&Pool::new(0), script).ok();
}

#[test]
fn an_ordinary_user_mounts_and_only_root_may_interfere() {
    let script = r#"
        mkdir home; chown 1001 home; cd home
        as 1001 pbfs mount mnt --disks d1..d4
        as 1001 sh -c 'echo mine > mnt/open; umask 077; echo mine > mnt/private'
        as 1001 pbfs scrub mnt; pbfs status mnt
        for command in status scrub unmount; do fails 1 'only root and the user who mounted' as 1002 pbfs $command mnt; done
        fails 1 'Permission denied' as 1002 cat mnt/open
        [ -z "$(find d? -type f -perm /077)" ]
        as 1001 pbfs unmount mnt

        fails 1 user_allow_other as 1001 pbfs mount mnt --disks d1..d4 -o allow_other
        echo user_allow_other > /etc/fuse.conf
        as 1001 pbfs mount mnt --disks d1..d4 -o allow_other
        as 1002 grep mine mnt/open
        fails 1 'Permission denied' as 1002 cat mnt/private
        fails 1 'Permission denied' as 1002 touch mnt/theirs

        pid() { pbfs status mnt --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p'; }
        kill -9 "$(pid)"
        as 1001 pbfs mount mnt --disks d1..d4
        kill -9 "$(pid)"
        pbfs unmount mnt
        as 1001 pbfs mount mnt --disks d1..d4
        as 1001 sh -c 'echo last > mnt/last'
        kill "$(pid)"; flock d1 true
        [ -z "$(findmnt mnt)" ]
        as 1001 pbfs extract --disks d1..d4 --to out; grep last out/last
    "#;
    on_own_machine(&Pool::new(0), script).ok();
}

#[test]
fn a_machine_without_fuse_says_what_it_lacks() {
    let script = r#"
        mkdir home; chown 1001 home; cd home
        fails 1 'install the fuse3 package' as 1001 env PATH="$OLDPWD/bin" pbfs mount mnt --disks d1..d4
        fails 1 'cannot create /d1' as 1001 pbfs mount mnt --disks /d1..d4
        chmod 600 /dev/fuse
        fails 1 'ask for read and write access' as 1001 pbfs mount mnt --disks e1..e4
        rm /dev/fuse
        fails 1 'modprobe fuse' pbfs mount mnt --disks e1..e4
        [ ! -e e1 ]
    "#;
    on_own_machine(&Pool::new(0), script).ok();
}

#[test]
fn a_daemon_in_the_background_logs_to_syslog() {
    let pool = Pool::new(0);
    let syslog = UnixDatagram::bind(pool.root.join("syslog")).unwrap();
    on_own_machine(&pool, "pbfs mount mnt --disks d1..d4; pbfs unmount mnt").ok();
    let log = datagrams(&syslog);
    // 30 is the daemon facility at the info level.
    assert!(
        log.lines().any(|line| line.starts_with("<30>") && line.contains(" pbfs[") && line.contains("mounted pool"))
    );
    assert!(log.contains("everything is committed"), "{log}");
}

#[test]
fn the_units_verify() {
    let script = r#"
        for unit in "$UNITS"/pbfs*@.*; do
            name=${unit##*/}; sed "s|/usr/bin/pbfs|$PWD/bin/pbfs|" "$unit" > "${name/@/@srv-pool}"
        done
        systemd-analyze verify --man=no ./pbfs*@srv-pool.* 2>&1 | tee verdict
        [ ! -s verdict ]
    "#;
    on_own_machine(&Pool::new(0), &format!("UNITS='{}/packaging'{script}", env!("CARGO_MANIFEST_DIR"))).ok();
}

#[test]
fn a_stopped_daemon_is_unmounted_by_force_by_root_and_by_its_user() {
    let script = r#"
        mkdir home; chown 1001 home; cd home; add_loop_devices
        mount_and_stop() {
            "$@"; pid=$(pbfs status mnt --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p'); kill -STOP "$pid"
            cat mnt/absent & waiter=$!
        }
        is_cut() { wait "$waiter" || true; [ -z "$(grep "$PWD/mnt" /proc/mounts)" ]; kill -CONT "$pid"; }

        mount_and_stop pbfs mount mnt --disks ../d1..d3 -o blkdev
        umount -f "$PWD/mnt" 2>&1 | grep 'unmounted by force'; is_cut

        rmdir mnt; mount -t tmpfs none /sys/fs/fuse
        mount_and_stop as 1001 pbfs mount mnt --disks d1..d3
        fails 1 'run this as root' as 1001 pbfs unmount --force mnt
        mkdir /sys/fs/fuse/connections; mount -t fusectl none /sys/fs/fuse/connections
        as 1001 pbfs unmount --force mnt; is_cut
    "#;
    on_own_machine(&Pool::new(0), script).ok();
}
