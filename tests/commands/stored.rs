//! Pools that are described in /etc/pbfs or in fstab: `pbfs mount` without `--disks`, and the generator.

use std::fs;

use crate::common::{Pool, Run};

/// `$conf` is the file of `mnt`.
const PLACES: &str = r#"
    mkdir -p etc; touch fstab; export PBFS_CONFIG_DIR=$PWD/etc LIBMOUNT_FSTAB=$PWD/fstab; unset RUST_LOG
    conf=etc/$(systemd-escape --path "$PWD/mnt").conf
"#;

fn sh(pool: &Pool, script: &str) -> Run {
    pool.sh(&[PLACES, script].concat())
}

/// `@` stands for the pool's directory.
fn write_conf(pool: &Pool, text: &str) {
    fs::write(pool.root.join("text"), text.replace('@', pool.root.to_str().unwrap())).unwrap();
    sh(pool, r#"mv text "$conf""#).ok();
}

#[test]
fn the_file_gives_disks_options_and_variables_and_the_command_line_overrides_it() {
    let mut pool = Pool::new(0);
    write_conf(
        &pool,
        "\u{feff}# The pool\r\nexport DISKS=\"@/d1..d2 '@/bay 3'\"  # three\r\nRUST_LOG=pbfs=debug\r\nWHO=Ann\r\n\
         OPTIONS=-o ro,noexec,nosymfollow --log-file @/log --on-event 'echo $WHO $RUST_LOG > @/heard'\r\n",
    );
    sh(&pool, "pbfs create --disks d1..d2 'bay 3'; echo /other1..3 $PWD/mnt pbfs defaults > fstab").ok();
    sh(&pool, "pbfs mount mnt/").ok();
    pool.adopt();
    pool.sh("findmnt -no OPTIONS mnt | grep ^ro, | grep noexec; pbfs test-event mnt; cat heard")
        .ok()
        .says("Ann pbfs=debug");
    pool.unmount();
    assert!(pool.log().contains("mounted pool"));

    sh(&pool, "ln -s mnt link; RUST_LOG=warn pbfs mount link -o rw,exec,log-file=other").ok();
    pool.adopt();
    let options = pool.sh("findmnt -no OPTIONS mnt").ok().says("rw,").says("nosymfollow");
    assert!(!options.stdout.contains("noexec") && pool.root.join("other").exists());
    pool.sh("pbfs test-event mnt; cat heard").ok().says("Ann warn");
}

#[test]
fn fstab_gives_them_too_and_neither_makes_a_pool() {
    let mut pool = Pool::new(0);
    sh(&pool, "pbfs mount mnt").exits(2).says("--disks").says(r"pbfs\x2dtest").says("-mnt.conf").says("fstab");
    sh(&pool, r#"mkdir d1 d2 d3; echo "${PWD#/}/d1..d3 $PWD/mnt/ fuseblk.pbfs nofail,noexec 0 0" > fstab"#).ok();
    sh(&pool, "pbfs mount mnt").exits(1).says("no pool found");
    sh(&pool, r#"echo "DISKS=$PWD/d1..d3" > "$conf"; pbfs mount mnt"#).exits(1).says("no pool found");
    sh(&pool, "pbfs mount mnt --boot --wait 0 --disks d1..d3").exits(1).says("no pool found");

    sh(&pool, r#"rm "$conf"; rmdir d1 d2 d3; pbfs create --disks d1..d3; pbfs mount mnt"#).ok();
    pool.adopt();
    pool.sh("findmnt -no FSTYPE,OPTIONS mnt").ok().says("fuseblk.pbfs").says("noexec");
    pool.unmount();
    sh(&pool, "sed -i 's/noexec/noexce/; 1i # pools' fstab; pbfs mount mnt").exits(2).says("fstab, line 2: unknown");
}

#[test]
fn an_unclear_file_is_refused_by_its_line_but_does_not_stop_a_boot() {
    let mut pool = Pool::new(0);
    pool.pbfs(&["create", "--disks", "d1..d3"]).ok();
    for (text, said) in [
        ("OPTIONS=-f\n", "mnt.conf: no disks are named"),
        ("\nDISKS=@/d3..d1\n", "mnt.conf, line 2: the range"),
        ("OPTIONS=--wait soon\nDISKS=@/d1..d3\n", "mnt.conf, line 1: invalid value 'soon'"),
        ("OPTIONS=allow_other\nDISKS=@/d1..d3\n", "mnt.conf, line 1: unexpected argument 'allow_other'"),
        ("D\0I\0", "save it as UTF-8"),
        ("DISKS=@/d1..d3\nOPTIONS='-o noblkdev'\nstray\n", "mnt.conf, line 3: \"stray\" sets nothing"),
    ] {
        write_conf(&pool, text);
        sh(&pool, "pbfs mount mnt").exits(2).says(said);
    }
    sh(&pool, "mkdir mnt; touch mnt/stray; pbfs mount mnt --boot").ok().says("warning: ").says("line 3");
    pool.adopt();
    assert_eq!(pool.sh("findmnt -no FSTYPE mnt").stdout, "fuse.pbfs\n");
}

#[test]
fn the_mount_point_comes_before_the_disks() {
    let pool = Pool::new(0);
    pool.sh("pbfs mount -h").ok().says("Usage: pbfs mount <MOUNTPOINT> [--disks <DISK>...]");
    pool.sh("pbfs mount --disks d1..d4 mnt").exits(2).says("`pbfs mount mnt --disks d1..d4`");
    pool.sh("pbfs mount --disks d1..d4").exits(2).says("`pbfs mount MOUNTPOINT --disks d1..d4`");
    assert_eq!(pool.root.read_dir().unwrap().count(), 0);
}

#[test]
fn the_generator_orders_pools_after_disks_and_spares_but_closes_no_circle() {
    let pool = Pool::new(0);
    let script = r#"
        ln -s "$(command -v pbfs)" pbfs-generator; ln -s /bay/linked link; mkdir out
        printf '%s\n' "DISKS='/bay/a1..2/x, $PWD/link, /later/b*/x'" 'OPTIONS="-o spare=/bay/s-1"' > 'etc/my\x2dpool.conf'
        printf '%s\n' 'LABEL=b /later/b7 xfs nofail' 'LABEL=c /later/c7 xfs nofail' 'nas:/ /bay/n2 nfs4 nofail' \
            '/bay/n1/5%,/bay/n2/5% /early pbfs defaults' '/bay/n1..2 /late pbfs nofail' '/a1..2 /bad pbfs wiat' > fstab
        ./pbfs-generator out out out
    "#;
    sh(&pool, script).ok().says("/early cannot wait for /bay/n2").says("fstab, line 6");
    let drop_in = |unit: &str| fs::read_to_string(pool.root.join(format!("out/{unit}.d/pbfs-disks.conf"))).unwrap();
    let follows = |unit: &str, mount: &str| drop_in(unit).contains(&format!("\nAfter={mount}.mount\n"));
    for mount in ["bay", "bay-a1", "bay-a2-x", "bay-linked", r"bay-s\x2d1", "later-b7"] {
        assert!(follows(r"pbfs@my\x2dpool.service", mount), "{mount}");
    }
    assert!(!follows(r"pbfs@my\x2dpool.service", "later-c7"));
    assert!(follows("early.mount", "bay-n1") && !follows("early.mount", "bay-n2"));
    assert!(follows("late.mount", "bay-n2") && follows("pbfs@late.service", "bay-n2"));
    assert!(drop_in("early.mount").ends_with("\nWhat=disks:/bay/n1/5%%,/bay/n2/5%%\n"));
}
