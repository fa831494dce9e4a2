//! The commands that change a mounted pool.

use serde_json::{Value, json};

use crate::common::{MIB, Pool, assert_same_tree, write_random_file, write_tree};

fn filled(disks: usize, options: &[&str]) -> Pool {
    let pool = Pool::mounted(disks, &[options, &["--shard-size", "256K"]].concat());
    write_tree(&pool.root.join("source"), 7, 50);
    write_random_file(&pool.root.join("source/large"), 7, 8 * MIB);
    pool.sh("cp -a source mnt/; sync mnt").ok();
    pool
}

#[track_caller]
fn verify(pool: &mut Pool) {
    pool.remount(&[]);
    assert_same_tree(&pool.root.join("source"), &pool.mnt.join("source"));
}

fn members(status: &Value) -> Vec<String> {
    let name = |disk: &Value| disk["path"].as_str().unwrap().rsplit('/').next().unwrap().to_owned();
    let mut names: Vec<_> = status["disks"].as_array().unwrap().iter().map(name).collect();
    names.sort();
    names
}

#[test]
fn disks_are_added_replaced_and_removed() {
    let mut pool = filled(4, &[]);
    pool.sh("pbfs remove mnt d1").exits(1);
    pool.sh("pbfs remove mnt d9").exits(1).says("d9");
    pool.sh("pbfs add mnt d5..d6; pbfs add mnt d5..d6").ok().says("added 2 disks").says("is healthy");
    pool.sh("pbfs replace mnt d1/ d7").ok().says("replaced d1/ with d7");
    let status = pool.status();
    let second = status["disks"].as_array().unwrap().iter().find(|disk| disk["path"] == json!(pool.disk(2))).unwrap();
    pool.pbfs(&["remove", "mnt", second["id"].as_str().unwrap()]).ok();
    let status = pool.sh("pbfs remove mnt d3 --json").ok().json();
    assert_eq!(members(&status), ["d4", "d5", "d6", "d7"]);
    pool.sh("rm -rf d1 d2 d3").ok();
    // The members that were added are found without being named.
    verify(&mut pool);
    pool.pbfs(&["scrub", "mnt"]).ok().says("0 damaged");
}

#[test]
fn repair_takes_a_spare_without_waiting_and_says_when_it_cannot() {
    let mut pool = filled(6, &["--grace", "1h"]);
    pool.remove(2);
    pool.wait_for_disk(2, "missing");
    let stuck = pool.pbfs(&["repair", "mnt"]).says("add a spare");
    assert_ne!(stuck.code, Some(0));
    pool.sh("pbfs add mnt --spare s1,s2; pbfs remove mnt s2").ok().says("added 2 spares");
    let status = pool.pbfs(&["repair", "mnt", "--json"]).ok().json();
    assert_eq!((&status["health"], &status["can_lose"]), (&json!("healthy"), &json!(2)));
    let repair = &status["repair"];
    assert!(
        repair["bytes_rebuilt"].as_u64() > Some(MIB) && repair["bytes_read"].as_u64() < repair["rs_bytes"].as_u64()
    );
    pool.remove(1);
    pool.remove(3);
    verify(&mut pool);
}

#[test]
fn recode_starts_from_the_current_code() {
    let mut pool = filled(6, &["--code", "rs", "--parity", "1"]);
    pool.sh("pbfs recode mnt --parity 2").exits(1);
    pool.sh("pbfs recode mnt --code c1").exits(2).says("nearest valid choice");
    pool.sh("pbfs recode mnt --data 4 --parity 2 --code c2").ok().says("all data is in c2 4+2");
    let status = pool.sh("pbfs recode mnt --json").ok().json();
    assert_eq!((&status["code"]["name"], &status["can_lose"]), (&json!("c2"), &json!(2)));
    pool.remove(1);
    pool.remove(6);
    verify(&mut pool);
}

#[test]
fn progress_is_a_bar_on_a_terminal_and_the_work_outlives_its_command() {
    let pool = filled(4, &[]);
    pool.sh("TERM=xterm script -qec 'timeout 2 pbfs scrub mnt --rate 1M' /dev/null").exits(124).says("scrub [=");
    assert_eq!(pool.status()["activity"]["kind"], "scrub");
    pool.pbfs(&["status", "mnt"]).ok().says(" left\n");
    let piped = pool.sh("timeout 2 pbfs scrub mnt").exits(124).says("pbfs: scrub: ");
    assert!(!piped.stderr.contains(['\r', '\x1b']), "{piped}");
    pool.pbfs(&["scrub", "mnt", "--rate", "0"]).ok().says("0 damaged");
}
