# shellcheck shell=bash
# A machine that boots the host's systemd. Source this as process 1 of new mount, pid and network namespaces, with
# PBFS naming the binary, PACKAGING the units and CGROUP an empty cgroup.
#
# The machine can reach nothing of the host but its kernel and free loop devices. Its root is a tmpfs, /usr is an
# overlay, and /sys and the kernel's settings are read-only. It starts no service of the distribution but the journal.
set -euo pipefail
((BASHPID == 1)) || exit 1

make_root() {
    mkdir root
    mount -t tmpfs -o mode=755 root root
    mkdir -p root/{usr,etc,dev,proc,sys,run,tmp,srv,images,cgroup,host,var/log/journal,.upper,.work}
    mount -t overlay -o lowerdir=/usr,upperdir=root/.upper,workdir=root/.work usr root/usr
    for name in bin sbin lib lib64; do ln -s usr/$name root/$name; done
    cp -a /etc/{ld.so.cache,mke2fs.conf} root/etc/
    echo root:x:0:0::/:/bin/sh >root/etc/passwd
    echo root:x:0: >root/etc/group
    tr -d - </proc/sys/kernel/random/uuid >root/etc/machine-id

    # Unless this is a mount, systemd puts the host's devices there.
    mount -t tmpfs -o mode=755 dev root/dev
    mknod -m 666 root/dev/zero c 1 5
    mknod -m 666 root/dev/null c 1 3
    mknod -m 666 root/dev/urandom c 1 9
    mknod -m 666 root/dev/fuse c 10 229
    mknod root/dev/loop-control c 10 237
    for number in {0..255}; do mknod "root/dev/loop$number" b 7 "$number"; done
    ln -s /proc/self/fd root/dev/fd
    mount -t proc proc root/proc
    mount -t sysfs -o ro sysfs root/sys
    mount --bind "$CGROUP" root/cgroup
}

install_pbfs() {
    install -m755 "$PBFS" root/usr/bin/pbfs
    for name in mount.pbfs {mount,umount}.{fuse,fuseblk}.pbfs; do ln -sf ../bin/pbfs "root/usr/sbin/$name"; done
    install -Dm644 -t root/etc/systemd/system "$PACKAGING"/pbfs*@.*
    mkdir root/etc/pbfs root/etc/systemd/system-generators
    ln -s /usr/bin/pbfs root/etc/systemd/system-generators/pbfs-generator
}

leave_host() {
    cd root
    pivot_root . host
    cd /
    PATH=/usr/bin:/usr/sbin
    hash -r
    umount --lazy --no-canonicalize /host
}

keep_only_the_journal() {
    rm -rf /usr/lib/systemd/system/*.{wants,requires} /usr/local/lib/systemd
    find /usr/lib/systemd/system-generators -mindepth 1 ! -name systemd-fstab-generator -delete
    for unit in systemd-remount-fs.service systemd-journald-audit.socket; do
        ln -s /dev/null /etc/systemd/system/$unit
    done
    mkdir /etc/systemd/system/sysinit.target.wants
    ln -s /usr/lib/systemd/system/systemd-journald.service /etc/systemd/system/sysinit.target.wants/
    printf '[Journal]\nReadKMsg=no\nAudit=\n' >/etc/systemd/journald.conf
    ln -s /usr/lib/systemd/system/multi-user.target /etc/systemd/system/default.target
    # On a real machine this goes on to detach devices. Here the kernel kills whatever the units have left running.
    cp --remove-destination /usr/bin/true /usr/lib/systemd/systemd-shutdown
}

become_systemd() {
    umount /cgroup
    mount --bind -o ro /proc/sys /proc/sys
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    mount -t tmpfs -o mode=755 run /run
    # With this, the journal goes to /var from the start, where it can be read after the shutdown.
    install -D /dev/null /run/systemd/journal/flushed
    exec setpriv --bounding-set -sys_boot,-sys_module,-sys_time,-sys_rawio,-syslog,-audit_control,-audit_read,-audit_write \
        env -i container=pbfs-test /usr/lib/systemd/systemd --log-target=journal
}

# Returns when every job of the boot has ended.
boot() {
    local group
    group=$(mktemp -d -p /cgroup)
    rm -rf /var/log/journal/*
    (
        echo 0 >"$group/cgroup.procs"
        exec unshare --pid --mount-proc --cgroup --uts --ipc --kill-child \
            bash -ec "$(declare -f become_systemd); become_systemd"
    ) &
    machine=$!
    eventually find_systemd
    eventually inside test -S /run/systemd/private
    eventually has_booted
}

find_systemd() { [[ -e $group/init.scope ]] && read -r systemd <"$group/init.scope/cgroup.procs"; }
has_booted() { inside systemctl -q is-active multi-user.target && [[ -z $(inside systemctl --no-legend list-jobs) ]]; }
inside() { nsenter --target "$systemd" --mount --pid "$@"; }
journal() { journalctl --quiet --directory /var/log/journal --output cat "$@"; }

power_off() {
    inside systemctl --no-block start poweroff.target || true
    wait "$machine"
}

# Usage: eventually COMMAND...
eventually() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        ((SECONDS < deadline))
        sleep 0.2
    done
}

explain_failure() {
    ((BASH_SUBSHELL == 0)) || return 0
    echo "failed at line $1 of $2: $3; the journal:"
    journal --output short-monotonic
}

make_root
install_pbfs
leave_host
keep_only_the_journal
set -E
trap 'explain_failure "$LINENO" "${BASH_SOURCE[0]}" "$BASH_COMMAND" >&2' ERR
