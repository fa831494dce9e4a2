//! Several users on one mount: modes, ACLs and extended attributes.

use crate::{pool, remount, script};

#[test]
fn modes_sticky_and_setgid_directories_bind_other_users() {
    script(
        &pool(),
        r#"
        umask 022; echo secret >private; chmod 600 private
        denied as 1001 cat private; denied as 1001 touch new; denied as 1001 chmod 644 private
        mkdir -m 1777 tmp; as 1001 touch tmp/mine; as 1002 touch tmp/theirs
        denied as 1002 rm -f tmp/mine; denied as 1002 mv -f tmp/theirs tmp/mine; as 1001 rm tmp/mine
        mkdir -m 2770 team; chgrp 2000 team; denied as 1001 ls team
        EXTRA_GROUP=2000 as 1001 sh -c 'mkdir team/dir; touch team/dir/file'
        same "$(stat -c '%u:%g %a' team/dir team/dir/file | xargs)" "1001:2000 2755 1001:2000 644"
    "#,
    );
}

#[test]
fn changing_a_file_drops_its_privileges() {
    let mut pool = pool();
    script(
        &pool,
        r#"
        for name in write direct truncate empty punch copy chown root nobody; do
            head -c 8192 /dev/urandom >$name; chmod 6777 $name
        done
        touch outsider member; chgrp 2000 outsider member; chmod 2666 outsider member
        as 1001 sh -ec 'echo x >>write; truncate -s 1 truncate; : >empty; fallocate -p -l 4096 punch; cp root copy
            dd if=/dev/zero of=direct bs=4096 count=1 oflag=direct conv=notrunc status=none; echo x >>outsider'
        EXTRA_GROUP=2000 as 1001 sh -c 'echo x >>member'
        chown 1001 chown; echo x >>root; truncate -s 1 root; fallocate -l 9 root
        as 1001 perl -e 'chown -1, -1, "nobody"'

        for name in cap-write cap-truncate cap-chown cap-kept; do echo x >$name; echo x >>$name; setcap cap_net_raw=p $name; done
        echo x >>cap-write; truncate -s 1 cap-truncate; chown 1001 cap-chown
    "#,
    );
    let check = r#"
        same "$(mode write direct truncate empty punch copy chown)" "777 777 777 777 777 777 777"
        same "$(mode root nobody outsider member)" "6777 6777 666 2666"
        same "$(getcap cap-*)" "cap-kept cap_net_raw=p"
    "#;
    script(&pool, check);
    remount(&mut pool);
    script(&pool, check);
}

/// Whatever it does, it prints the same on any filesystem that gets ACLs right.
const ACL_TOUR: &str = r#"
    tour() (
        cd "$1"; umask 077; mkdir -m 755 top; cd top
        setfacl -m u:1001:rwx -m d:u:1001:rwx -m d:g:2000:r-x -m d:o::- .
        mkdir dir; echo a >dir/file; mkfifo fifo; ln -s dir link; as 1001 touch dir/theirs
        echo b >chmodded; chmod 604 chmodded
        echo c >stripped; setfacl -b stripped; setfacl -b stripped
        mkdir plain; setfacl -k plain; touch plain/file; setfacl -m u::rwx,g::r,o::r plain/file
        mkdir minimal; setfacl -k minimal; setfacl -d -m u::rwx,g::rwx,o::rx minimal; touch minimal/file
        touch outsider member; chown 1001:2000 outsider member; chmod 2755 outsider member
        as 1001 setfacl -m u:1002:r outsider; EXTRA_GROUP=2000 as 1001 setfacl -m u:1002:r member
    )
    report() (cd "$1"; find top ! -type l | sort | while read -r path; do mode "$path"; getfacl -n "$path"; done)
"#;

#[test]
fn acls_are_inherited_and_enforced_as_on_the_backing_filesystem() {
    let mut pool = pool();
    let check = r#"
        diff <(report ../reference) <(report .)
        same "$(as 1001 cat top/dir/file) $(EXTRA_GROUP=2000 as 1002 cat top/dir/file)" "a a"
        denied as 1002 cat top/dir/file; denied as 1001 tee top/chmodded; denied as 1001 cat top/stripped
    "#;
    script(&pool, &format!("{ACL_TOUR} mkdir ../reference; tour ../reference; tour .; {check}"));
    remount(&mut pool);
    script(&pool, &format!("{ACL_TOUR} {check}"));
}

#[test]
fn extended_attributes_keep_any_bytes() {
    use rustix::fs::{XattrFlags, getxattr, listxattr, removexattr, setxattr};
    use rustix::io::Errno;

    let mut pool = pool();
    let (path, value) = (pool.mnt.join("file"), crate::common::random_bytes(1, 65536));
    let name = [&b"user."[..], &[0xff; 250]].concat();
    crate::open(&path);
    assert_eq!(setxattr(&path, &name[..], &value, XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(setxattr(&path, &name[..], &value, XattrFlags::CREATE), Ok(()));
    assert_eq!(setxattr(&path, &name[..], b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(setxattr(&path, "trusted.empty", b"", XattrFlags::empty()), Ok(()));

    remount(&mut pool);
    let mut buffer = vec![0; 65536];
    assert_eq!(getxattr(&path, &name[..], &mut buffer[..]), Ok(65536));
    assert!(buffer == value);
    assert_eq!(getxattr(&path, &name[..], &mut buffer[..9]), Err(Errno::RANGE));
    assert_eq!(listxattr(&path, &mut buffer[..]), Ok(14 + 256));
    assert_eq!([(); 2].map(|()| removexattr(&path, &name[..])), [Ok(()), Err(Errno::NODATA)]);
    script(&pool, r#"same "$(getfattr -m - file | tail -n +2)|$(as 1001 getfattr -m - file)" "trusted.empty|""#);
}
