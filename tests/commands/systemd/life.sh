# shellcheck shell=bash
# Three pools through two boots: one of the unit, one from a comma list in fstab, and one from a range in fstab.
# shellcheck source=machine.sh
source "$(dirname "$0")/machine.sh"

unit='pbfs@srv-my\x2dpool.service'
scrub='pbfs-scrub@srv-my\x2dpool'
pools=(/srv/my-pool /srv/list /srv/range)

make_disks_and_pools() {
    for disk in {u,l,r}{1..3}; do
        mkdir "/srv/$disk"
        truncate -s 256M "/images/$disk"
        mkfs.ext4 -q "/images/$disk"
        mount -o loop "/images/$disk" "/srv/$disk"
        mkdir "/srv/$disk/pbfs"
        echo "/images/$disk /srv/$disk ext4 loop,nofail,x-systemd.requires=spin-up.service 0 0" >>/etc/fstab
    done
    for set in u l r; do pbfs create --disks "/srv/${set}1..3/pbfs"; done
    umount /srv/{u,l,r}{1..3}
}

# No pool waits for disks by itself, so only the order of the units can give it all of them.
configure() {
    cat >'/etc/pbfs/srv-my\x2dpool.conf' <<'CONF'
DISKS="/srv/u1..3/pbfs"
OPTIONS="-o allow_other --wait 0 \
    --on-event 'echo \"$PBFS_EVENT for $OWNER\" >> /tmp/events'"
OWNER=Ann  Other
CONF
    cat >>/etc/fstab <<'FSTAB'
/srv/l1/pbfs,/srv/l2/pbfs,/srv/l3/pbfs /srv/list pbfs nofail,wait=0 0 0
/srv/r1/pbfs../srv/r3/pbfs /srv/range fuse.pbfs nofail,blkdev,wait=0,x-systemd.after=/srv/r1 0 0
FSTAB
    cat >/etc/systemd/system/spin-up.service <<'UNIT'
[Unit]
DefaultDependencies=no
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sleep 1
UNIT
    # It writes without syncing, after a pause in which any disk that is not held back would be unmounted.
    cat >/etc/systemd/system/writer.service <<UNIT
[Unit]
After=$unit srv-list.mount srv-range.mount
[Service]
RemainAfterExit=yes
ExecStart=true
ExecStop=sh -c 'sleep 1; for pool in ${pools[*]}; do cp /images/data \$\$pool/last; done'
[Install]
WantedBy=multi-user.target
UNIT
    head -c 8M /dev/urandom >/images/data
    systemctl --root / enable "$unit" "$scrub.timer" writer.service
}

# Usage: comes_before FIRST SECOND. Both are patterns for lines of the journal, and all of the first come earlier.
comes_before() {
    local first second
    first=$(journal | grep -nE "$1" | tail -1)
    second=$(journal | grep -nE "$2" | sed -n 1p)
    ((${first%%:*} < ${second%%:*}))
}

never_logged() { ! journal | grep -E "$1"; }
is_degraded() { [[ $(inside pbfs status "$1" --json) == *'"health": "degraded"'* ]]; }
has_restarted() { [[ $(inside systemctl show --value -p NRestarts "$unit") == 1 ]] && inside systemctl -q is-active "$unit"; }

make_disks_and_pools
configure

echo "== each pool is mounted after its disks"
boot
[[ $(inside systemctl is-system-running) == running ]]
for pool in "${pools[@]}"; do inside pbfs status "$pool"; done
comes_before '^Mounted .*/srv/u[1-3]' '^Starting .*pbfs pool at /srv/my-pool'
comes_before '^Mounted .*/srv/l[1-3]' '^Mounting .*/srv/list'
comes_before '^Mounted .*/srv/r[1-3]' '^Mounting .*/srv/range'
[[ $(inside findmnt -no FSTYPE /srv/my-pool) == fuseblk.pbfs ]]

echo "== the hook has its quotes and the file's variables"
inside pbfs test-event /srv/my-pool
[[ $(</tmp/events) == 'test for Ann  Other' ]]

echo "== the timer waits, and its service scrubs"
inside systemctl is-active "$scrub.timer"
inside systemctl start "$scrub.service"
[[ $(inside pbfs status /srv/my-pool --json) =~ '"finished_at": '[1-9] ]]

echo "== a daemon that crashes is started again"
inside dd if=/images/data of=/srv/my-pool/synced bs=1M conv=fsync status=none
inside systemctl kill --kill-who=main --signal=KILL "$unit"
eventually has_restarted
inside cmp /images/data /srv/my-pool/synced

echo "== after a reload, the disks are still unmounted after the last commit"
inside systemctl daemon-reload
inside systemctl start writer.service
power_off
comes_before 'unmounted /srv/my-pool; everything is committed' '^Unmounting .*/srv/u[1-3]'
comes_before 'unmounted /srv/list; everything is committed' '^Unmounting .*/srv/l[1-3]'
comes_before 'unmounted /srv/range; everything is committed' '^Unmounting .*/srv/r[1-3]'
never_logged 'Failed unmounting|ordering cycle'

echo "== without its first disk, each pool comes up with what was written last"
rm /images/{u,l,r}1
boot
for pool in "${pools[@]}"; do
    is_degraded "$pool"
    inside cmp /images/data "$pool/last"
done

echo "== a file that cannot be used fails the unit for good, and is named"
echo 'DISKS=/srv/x1..3 --wiat 1' >/etc/pbfs/srv-wrong.conf
inside systemctl start pbfs@srv-wrong.service || true
inside systemctl is-failed pbfs@srv-wrong.service
power_off
journal | grep "/etc/pbfs/srv-wrong.conf, line 1: unexpected argument '--wiat'"
never_logged 'Failed unmounting|ordering cycle'
