//! Whiteouts, and the pool as a layer of overlayfs.

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::common::Pool;
use crate::{pool, remount, script};

#[test]
fn a_rename_can_leave_a_whiteout() {
    let mut pool = pool();
    script(&pool, "mkdir -m 2777 team; chgrp 2000 team; mkdir dir; for name in a b team/c; do echo $name >$name; done");
    let rename = |from, to, flags| {
        renameat_with(CWD, pool.mnt.join(from), CWD, pool.mnt.join(to), flags | RenameFlags::WHITEOUT)
    };
    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("a", "b", RenameFlags::EXCHANGE), Err(Errno::INVAL));
    assert_eq!(rename("a", "new", RenameFlags::NOREPLACE), Ok(()));
    assert_eq!(rename("team/c", "b", RenameFlags::empty()), Ok(()));
    assert_eq!(rename("dir", "team/dir", RenameFlags::empty()), Ok(()));
    let check = r#"
        same "$(stat -c '%A %t:%T %h %u:%g' a dir team/c | xargs)" \
            "c--------- 0:0 1 0:0 c--------- 0:0 1 0:0 c--------- 0:0 1 0:2000"
        same "$(cat new b | xargs) $(stat -c %h . team | xargs)" "a team/c 3 3"
        same "$(ls -U | xargs)" "team dir new b a"
    "#;
    script(&pool, check);
    remount(&mut pool);
    script(&pool, check);
}

/// What a container does to its image.
const WORK: &str = r#"
    echo more >>appended; chmod 600 chmodded; ln linked link; truncate -s 2 truncated; chattr +i locked
    rm deleted; mv renamed new-name; mv replacing replaced; mv recreated aside; echo anew >recreated
    rm -r gone; rm -r opaque; mkdir opaque; echo fresh >opaque/fresh
    mv moved kept/moved; rm kept/moved/one; mv kept/one one
    mkdir made; mv -T made emptied 2>/dev/null && exit 1; rm -r emptied/*; mv -T made emptied
"#;

/// Runs a script in an overlay of `lower` and `upper`, which is unmounted however the script ends.
fn in_overlay(pool: &Pool, lower: &str, upper: &str, options: &str, script: &str) -> String {
    let layers = format!("lowerdir={lower},upperdir={upper}/upper,workdir={upper}/work,{options}");
    let mount = format!("mkdir -p merged {upper}/upper {upper}/work; mount -t overlay overlay -o {layers} merged");
    pool.sh(&format!("{mount}; trap 'umount merged' EXIT; (cd merged; {script})")).ok().stdout
}

#[test]
fn an_overlay_on_the_pool_acts_like_one_on_the_backing_filesystem() {
    let mut pool = pool();
    pool.sh(r#"
        mkdir image; cd image
        for name in appended chmodded linked truncated locked deleted renamed replacing replaced recreated; do
            echo $name >$name
        done
        for dir in gone opaque moved kept emptied; do mkdir -p $dir/sub; echo 1 >$dir/one; echo 2 >$dir/sub/two; done
        setfattr -n user.note -v kept appended; cp -a . ../mnt/image; chattr +A appended
    "#)
        .ok();
    let report = r#"
        find . -type d -printf '%p %m\n' -o -printf '%p %y %m %s %n\n' | sort; grep -r . | sort; getfattr -d appended
        rm locked 2>&1 || :
    "#;
    let setups = [("image", "redirect_dir=off"), ("mnt/image", "redirect_dir=on,index=on,metacopy=on")];
    let work_and_report = format!("{WORK}{report}");
    let expected = in_overlay(&pool, "image", "reference", "redirect_dir=on", &work_and_report);
    assert!(expected.contains("opaque/fresh:fresh") && !expected.contains("opaque/one"), "{expected}");
    for (number, (lower, options)) in setups.into_iter().enumerate() {
        assert_eq!(in_overlay(&pool, lower, &format!("mnt/{number}"), options, &work_and_report), expected);
    }
    remount(&mut pool);
    for (number, (lower, options)) in setups.into_iter().enumerate() {
        assert_eq!(in_overlay(&pool, lower, &format!("mnt/{number}"), options, report), expected);
    }
}
