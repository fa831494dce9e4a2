# shellcheck shell=bash
# Runs every command of docs/walkthrough.md, with loop devices for drives.
commands=$(awk '/^```$/ { inside = 0 } inside; /^```sh$/ { inside = 1 }' "$PACKAGING/../docs/walkthrough.md")
# shellcheck source=machine.sh
source "$(dirname "$0")/machine.sh"

# A loop device goes with its last user, and this shell is one for as long as the machine exists.
attach_drives() {
    local name device holder
    for name in sd{b..i}; do
        truncate -s 256M "/images/$name"
        mkfs.ext4 -q "/images/$name"
        mount -o loop "/images/$name" /mnt/old
        device=$(findmnt -no SOURCE /mnt/old)
        # shellcheck disable=SC2034 # It only has to stay open.
        exec {holder}<"$device"
        umount /mnt/old
        ln -s "$device" "/dev/$name"
        [[ $name == sdh ]] || wipefs -qa "$device"
    done
}

# A container has no udev to make the links for labels, and no mail server.
stand_in_for_udev_and_mail() {
    mkdir -p /dev/disk/by-label /usr/local/bin
    cat >/usr/local/bin/mkfs.ext4 <<'SCRIPT'
#!/bin/bash
/usr/sbin/mkfs.ext4 "$@" && ln -sf "$(realpath "${!#}")" "/dev/disk/by-label/$(e2label "${!#}")"
SCRIPT
    printf '#!/bin/sh\n{ echo "$*"; cat; } >>/tmp/mail\n' >/usr/local/bin/mail
    chmod +x /usr/local/bin/{mkfs.ext4,mail}
}

set_up_as_packages_would() {
    mkdir -p /etc/samba /var/lib/samba/private /var/{cache,log}/samba /mnt/old
    ln -s /run /var/run
    printf '[global]\nload printers = no\n' >/etc/samba/smb.conf
    echo nobody:x:65534:65534::/:/bin/false >>/etc/passwd
    echo '127.0.0.1 localhost' >/etc/hosts
    chmod 1777 /tmp
    ip link set lo up
}

set_up_as_packages_would
attach_drives
stand_in_for_udev_and_mail
head -c 8M /dev/urandom >/images/film
echo "$commands" >/images/commands

boot
inside sh -c 'mount /dev/sdh /mnt/old && cp /images/film /mnt/old/'
printf 'secret\nsecret\n' | inside env PATH=/usr/local/bin:/usr/bin:/usr/sbin setsid bash -eux /images/commands

inside smbclient -U ann%secret //127.0.0.1/shared -c 'get old/film /tmp/film; put /tmp/film copy'
cmp /images/film /tmp/film
[[ $(inside stat -c %U:%G /srv/pool/shared/copy) == ann:family ]]
[[ $(inside pbfs list) == *healthy*5+2* ]]
grep '/srv/d3 .*offline.*/dev/loop' /tmp/mail
power_off
journal | grep 'unmounted /srv/pool; everything is committed'
