//! `pbfs extract`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::{MIB, Pool, assert_same_tree, random_bytes, write_tree};

#[test]
fn any_k_disks_give_everything_back() {
    let mut pool = Pool::mounted(6, &[]);
    write_tree(&pool.root.join("source"), 3, 300);
    pool.sh(
        "cd source; mkfifo fifo; mknod device c 259 70000; mkdir -p many/empty locked; touch many/{1..600} locked/in
             echo x > setuid; chown 1234:5678 setuid locked; chmod 4755 setuid; chmod 0 locked; chown -h 7:7 symb*
             setfattr -n user.note -v text sparse; setfacl -m u:1234:r sparse; setfacl -dm u:1234:rx many
             cp -a . ../mnt/",
    )
    .ok();
    pool.unmount();
    pool.remove(1);
    pool.remove(4);

    pool.sh("pbfs extract --disks d1..d6 --to deep/out").ok().says("extracted 908 files");
    assert_same_tree(&pool.root.join("source"), &pool.root.join("deep/out"));
    let attributes = |top| pool.sh(&format!("cd {top}; getfattr -dm- sparse many many/1")).ok().stdout;
    assert_eq!(attributes("deep/out"), attributes("source"));
    assert!(fs::metadata(pool.root.join("deep/out/sparse")).unwrap().blocks() * 512 < MIB);

    let chosen = pool.sh("pbfs extract --disks d? --to some /many/7 ./locked/ locked/in >&2; find some | sort").ok();
    assert_eq!(chosen.stdout, "some\nsome/locked\nsome/locked/in\nsome/many\nsome/many/7\n");
    pool.sh("pbfs extract --disks d? --to none many/nothing").exits(1).says("the pool has no /many/nothing");
    pool.sh("pbfs extract --disks d? --to d2/out").exits(1).says("lies inside the disk");
    pool.sh("test ! -e none -a ! -e d2/out").ok();
}

#[test]
fn nothing_in_the_target_is_overwritten_or_followed() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("mkdir mnt/dir; echo pool | tee mnt/old mnt/new mnt/dir/file").ok();
    pool.unmount();
    pool.sh("mkdir out elsewhere; echo mine > out/old; ln -s ../elsewhere out/dir").ok();
    pool.sh("pbfs extract --disks d1..d4 --to out").exits(1).says("lost /old: the target has it").says("lost /dir:");
    pool.sh("grep mine out/old; grep pool out/new; rmdir elsewhere").ok();
    pool.sh("pbfs extract --disks d1..d4 --to out/old").exits(1).says("cannot extract into");
}

#[test]
fn a_tree_deeper_than_any_path_comes_out() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("cd mnt; for _ in {1..30}; do name=$(printf %0200d 0); mkdir $name; cd $name; done; echo bottom > file")
        .ok();
    pool.unmount();
    pool.sh("pbfs extract --disks d1..d4 --to out; find out -name file -execdir cat {} +").ok().says("bottom");
}

#[test]
fn with_too_few_disks_it_saves_the_rest_and_lists_the_holes() {
    let mut pool = Pool::mounted(6, &["--shard-size", "256K"]);
    let mut data = random_bytes(5, 8 * MIB as usize);
    fs::write(pool.mnt.join("large"), &data).unwrap();
    pool.unmount();
    let status = pool.sh("pbfs status --disks d1..d6 --json").ok().json();
    for disk in status["disks"].as_array().unwrap().iter().filter(|disk| disk["mirror"] == false) {
        fs::remove_dir_all(disk["path"].as_str().unwrap()).unwrap();
    }

    let run = pool.pbfs(&["extract", "--disks", "d1..d6", "--to", "out"]).exits(1).says("could not be saved");
    let mut lost = 0;
    for range in run.stdout.lines().filter_map(|line| line.strip_prefix("lost /large: ")) {
        let (len, offset) = range.split_once(" bytes at offset ").unwrap();
        let (len, offset): (usize, usize) = (len.parse().unwrap(), offset.parse().unwrap());
        data[offset..offset + len].fill(0);
        lost += len;
    }
    assert!(fs::read(pool.root.join("out/large")).unwrap() == data, "bytes that are not listed as lost are wrong");
    assert!((data.len() / 4..data.len() * 3 / 4).contains(&lost), "half of the disks lost {lost} bytes");
}
