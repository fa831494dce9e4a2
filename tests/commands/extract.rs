//! `pbfs extract`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::{MIB, Pool, Run, assert_same_tree, random_bytes, write_tree};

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

/// Runs a script in which `user` runs a command as somebody who is not root.
fn with_user(pool: &Pool, script: &str) -> Run {
    // The user may not be able to reach the binary where it was built.
    pool.sh(&format!(
        r#"[ -e bin ] || {{ mkdir bin; cp "$(command -v pbfs)" bin; chown 1001 .; }}
           user() {{ PATH=$PWD/bin:$PATH setpriv --reuid 1001 --regid 1001 --clear-groups "$@"; }}
           {script}"#
    ))
}

#[track_caller]
fn assert_never_says(run: &Run, words: &[&str]) {
    assert!(!words.iter().any(|word| run.stdout.contains(word) || run.stderr.contains(word)), "{words:?} in {run}");
}

#[test]
fn a_killed_run_leaves_no_partial_file_and_is_carried_on() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("mkdir -p mnt/a/done mnt/a/locked; cd mnt/a; echo small > done/$(printf %0255d 0); echo x > locked/first
         head -c 36M /dev/urandom > locked/large; ln locked/first second; ln -s nowhere link; chmod 0 done/*
         chmod 555 done locked ..; chown -hR 1001:1001 ..; cp -a .. ../../source")
        .ok();
    pool.unmount();
    pool.sh("chown -R 1001 d?").ok();

    // The limit kills it with a signal, in the middle of the large file.
    with_user(&pool, "ulimit -c 0 -f 35000; user pbfs extract --disks d? --to out || exit $?")
        .exits(128 + libc::SIGXFSZ);
    pool.sh("test ! -e out/a/locked/large -a -e out/a/locked/first").ok();
    let again = "user pbfs extract --disks d? --to out";
    with_user(&pool, again).ok().says("extracted 3 files (4.0 MiB)").says("had 2 files already");
    assert_same_tree(&pool.root.join("source"), &pool.root.join("out"));

    pool.sh("rm out/a/locked/first; touch -r source/a/locked out/a/locked").ok();
    pool.sh("rm out/a/second; touch -r source/a out/a").ok();
    with_user(&pool, again).ok().says("extracted 2 files (2 B)").says("had 3 files already");
    assert_same_tree(&pool.root.join("source"), &pool.root.join("out"));
}

#[test]
fn a_full_target_keeps_the_whole_files_and_takes_the_rest_later() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("mkdir mnt/dir out; for n in 1 2 3; do head -c 400K /dev/urandom > mnt/dir/$n; done; cp -a mnt source")
        .ok();
    pool.unmount();
    let script = "mount -t tmpfs -o size=1M full out
        pbfs extract --disks d? --to out && exit 1; echo holds $(ls -A out/dir).
        mount -o remount,size=2M out; pbfs extract --disks d? --to out; diff -r source out; cp -a out/dir copy";
    let run = pool.sh(&format!("unshare -m bash -euc '{script}'")).ok();
    run.says("stopped at /dir/3").says("make room").says("holds 1 2.").says("had 2 files already");
    assert_same_tree(&pool.root.join("source/dir"), &pool.root.join("copy"));
}

#[test]
fn a_file_with_the_same_length_and_time_is_not_taken_on_trust() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("cd mnt; echo pool | tee same other zeros; truncate -s 1G hole; ln -s pool link; cp -a . ../out").ok();
    pool.sh("echo mine > out/other; head -c 5 /dev/zero > out/zeros; ln -sf mine out/link
             echo mine | dd of=out/hole seek=999 conv=notrunc; for n in other zeros hole; do touch -r mnt/$n out/$n; done")
        .ok();
    pool.unmount();
    let run = pool.sh("pbfs extract --disks d? --to out").exits(1);
    run.says("extracted 0 files").says("had 1 file already").says("4 items could not be saved");
    pool.sh("grep mine out/other; cmp -n 5 out/zeros /dev/zero; [ $(ls -A out | wc -l) = 5 ]").ok();
}

#[test]
fn holes_are_reported_again_until_the_disks_are_back_and_are_then_filled() {
    let mut pool = Pool::mounted(6, &["--shard-size", "64K"]);
    pool.sh("cd mnt; for n in file edited; do head -c 500K /dev/urandom > $n; done; ln file link; cp -a . ../source")
        .ok();
    let status = pool.status();
    pool.unmount();
    let away: Vec<_> = (1..=6).filter(|number| status["disks"][number - 1]["mirror"] == false).collect();
    away.iter().for_each(|&number| pool.pull(number));
    let extract = "pbfs extract --disks d1..d6 --to out";
    pool.sh(extract).exits(1).says("lost /file: ").says(".pbfs-extract-");
    assert_never_says(&pool.sh(extract).exits(1).says("lost /file: ").says("extracted 0 files"), &["already"]);

    away.iter().for_each(|&number| pool.restore(number));
    pool.sh("echo mine | dd of=out/edited conv=notrunc; cp out/edited mine").ok();
    pool.sh(extract).exits(1).says("lost /edited: the target has it").says("1 item could");
    pool.sh("cmp source/file out/file; cmp mine out/edited; rm out/edited; touch -r source out").ok();
    pool.sh(extract).ok();
    assert_same_tree(&pool.root.join("source"), &pool.root.join("out"));
}

#[test]
fn a_target_that_ignores_syncfs_has_the_files_after_its_crash() {
    let (mut pool, mut target) = (Pool::mounted(4, &[]), Pool::mounted(4, &[]));
    write_tree(&pool.root.join("source"), 4, 10);
    pool.sh("cp -a source/. mnt").ok();
    pool.unmount();
    pool.pbfs(&["extract", "--disks", "d1..d4", "--to", target.mnt.join("out").to_str().unwrap()]).ok();
    target.kill();
    target.mount(&[]);
    assert_same_tree(&pool.root.join("source"), &target.mnt.join("out"));
}

#[test]
fn no_word_after_the_disks_is_ignored() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("mkdir mnt/photos; touch mnt/photos/one mnt/other").ok();
    pool.unmount();
    pool.sh("pbfs extract --to out --disks d1..d4 photos").exits(2).says("photos was taken for a disk");
    pool.sh("mkdir photos; touch photos/mine; pbfs extract --to out --disks d? photos").exits(2).says("was taken");
    pool.sh("pbfs extract --to out --disks d1..d4 -- photos fotos").exits(1).says("the pool has no /fotos");
    pool.sh("test ! -e out; pbfs extract --to out --disks d1..d4 -- photos").ok().says("extracted 1 file ");
    pool.sh("pbfs extract --to all --disks d1..d4 fotos").ok().says("fotos follows --disks, but no disk");
}

#[test]
fn root_leaves_a_users_pool_to_that_user_and_keeps_its_own() {
    let mut pool = Pool::new(4);
    with_user(&pool, "user pbfs create --disks d1..d4; user mkdir e{1..4}").ok();
    pool.mount(&[]);
    pool.sh("head -c 1M /dev/urandom | tee source > mnt/file").ok();
    pool.unmount();
    pool.sh("[ -z \"$(find d? ! -user 1001)\" ]").ok();
    with_user(&pool, "user pbfs extract --disks d? --to out; cmp source out/file").ok();
    pool.sh("pbfs create --disks e?; [ -z \"$(find e? -mindepth 1 ! -user 0)\" ]").ok();
}

#[test]
fn files_that_the_user_may_not_read_are_never_called_lost() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("head -c 1M /dev/urandom | tee source > mnt/file").ok();
    pool.unmount();
    let give_to_root = |what: &str| _ = pool.sh(&format!("chown -R 1001 d?; rm -rf out; chown 0 {what}")).ok();
    let names_the_owner = |run: Run| {
        let run = run.says("has the owner root").says("sudo chown -R");
        assert_never_says(&run, &["lost /", "damaged", "older"]);
    };
    for what in ["d?/pbfs-*/0*", "d?/pbfs-*/journal", "d[123]/label"] {
        give_to_root(what);
        for command in ["extract --to out", "status"] {
            names_the_owner(with_user(&pool, &format!("user pbfs {command} --disks d?")).exits(1));
        }
    }
    give_to_root("d?/pbfs-*/0*/*");
    names_the_owner(with_user(&pool, "user pbfs extract --to out --disks d?").exits(1).says("not read /file"));
    pool.sh("rmdir out").ok();

    // The other disks make up for one.
    give_to_root("d1/pbfs-*/0*");
    names_the_owner(with_user(&pool, "user pbfs extract --to out --disks d?; cmp source out/file").ok());
}

#[test]
fn scrub_and_repair_leave_shards_alone_that_the_user_may_not_read() {
    let mut pool = Pool::mounted(4, &[]);
    pool.sh("head -c 1M /dev/urandom | tee source > mnt/file; chown 1001 mnt/file").ok();
    pool.unmount();
    // In namespaces of its own, where the user may open /dev/fuse and the daemon ends with the script.
    let script = r#"
        mkdir dev; mount -t tmpfs -o mode=755 dev dev; mknod -m 666 dev/null c 1 3; mknod -m 666 dev/fuse c 10 229
        mount --bind dev /dev; mount -t tmpfs run /run
        cp /etc/passwd .; echo ann::1001:1001::: >> passwd; mount --bind passwd /etc/passwd
        chown -R 1001 d? mnt; chown 0 d1/pbfs-*/0*
        user pbfs mount mnt --disks d? 2> refused && exit 1; grep 'has the owner root' refused
        chown -R 1001 d?; chown 0 d[123]/pbfs-*/0*/*; ls -i d?/pbfs-*/0*/* > before
        user pbfs mount mnt --disks d? --log-file users-log
        user cmp -s source mnt/file && exit 1
        user pbfs scrub mnt 2> said && exit 1; grep 'could not check all data' said; user pbfs repair mnt || true
        user pbfs status mnt --json > status || true; user pbfs unmount mnt
        ls -i d?/pbfs-*/0*/* | cmp before
        chown -R 1001 d?; user pbfs status --disks d?"#;
    fs::write(pool.root.join("script"), script).unwrap();
    let run =
        with_user(&pool, "export -f user; timeout -s KILL 100 unshare --mount-proc --pid --kill-child bash -eu script");
    run.ok();
    let status = pool.sh("cat status").ok().says("had to leave out some data").says("has the owner root").json();
    assert_eq!(status["scrub"]["damaged"], 0, "{status:#}");
    assert_eq!(status["damaged"], serde_json::json!([]), "{status:#}");
}

#[test]
fn one_closed_file_of_metadata_is_done_without() {
    let mut pool = Pool::mounted(2, &["--data", "1", "--parity", "1"]);
    pool.sh("echo kept > mnt/file").ok();
    pool.unmount();
    for file in ["journal", "pages"] {
        let script = format!(
            "mkdir {file}; chown -R 1001 d? {file}; chown 0 d1/pbfs-*/{file}; user pbfs extract --disks d? --to {file}
             grep kept {file}/file"
        );
        with_user(&pool, &script).ok().says("has the owner root");
    }
}
