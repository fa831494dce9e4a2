//! `status`, `plan` and the event hook.

use std::fs;

use serde_json::json;

use crate::common::{Pool, sh, wait_until};

#[test]
fn status_says_what_is_wrong_and_what_to_do() {
    let pool = Pool::mounted(6, &["--spare", "s1", "--grace", "1h"]);
    let plain = pool.pbfs(&["status", "mnt"]).ok().says("healthy, can lose any 2 disks").says("4+2").says("spare");
    assert!(!plain.stdout.contains('\x1b'));
    plain.says("share one device");
    pool.sh("env -u NO_COLOR TERM=xterm script -qec 'pbfs status mnt' /dev/null").ok().says("\x1b[32mhealthy");

    pool.pull(3);
    pool.wait_for_disk(3, "missing");
    let advice = format!("next: bring back {}", pool.disk(3).display());
    pool.pbfs(&["status", "mnt"]).exits(3).says("can lose 1 more disk").says(&advice);
    let by_disks = pool.pbfs(&["status", "--disks", "d1..d6", "--json"]).exits(3).json();
    assert_eq!((&by_disks["mountpoint"], &by_disks["pid"]), (&json!(pool.mnt), &json!(pool.pid())));
    pool.restore(3);
    pool.wait_for_health("healthy");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let pool = Pool::mounted(4, &[]);
    let watched = pool.sh("pbfs status mnt --watch --json --interval 50ms | head -3").ok();
    assert_eq!(watched.stdout.lines().filter(|line| line.contains(r#""health":"healthy""#)).count(), 3);
    let cut =
        pool.sh("for command in 'completions bash' 'plan --data 8 --parity 4' --help; do pbfs $command | true; done");
    assert_eq!(watched.stderr + &cut.ok().stderr, "");
    pool.sh("pbfs status mnt > /dev/full").exits(1).says("cannot write to standard output");
}

#[test]
fn promtool_accepts_the_metrics_whatever_the_disks_are_called() {
    let mut pool = Pool::new(3);
    pool.disks.push(pool.root.join("a \"b\"\n\\c"));
    pool.insert_empty(4);
    pool.mount(&[]);
    pool.sh("echo data > mnt/file; sync mnt; pbfs scrub mnt").ok();
    let metrics = pool.sh("pbfs status mnt --prometheus | tee metrics; promtool check metrics < metrics").ok();
    let metrics = metrics.says("health=\"healthy\"} 1\n").says("health=\"failed\"} 0\n").says(r#"a \"b\"\\x0a\\\\c""#);
    assert!(metrics.stdout.lines().any(|line| line.starts_with("pbfs_can_lose_disks{") && line.ends_with("} 1")));
    metrics.says("pbfs_scrub_finished_timestamp_seconds{");
}

#[test]
fn the_alert_rules_fire_when_they_should() {
    let script = "promtool check rules packaging/pbfs-alerts.yml; promtool test rules tests/data/alerts-test.yml";
    sh(env!("CARGO_MANIFEST_DIR").as_ref(), script).ok();
}

#[test]
fn the_hook_hears_of_every_change() {
    let mut pool = Pool::new(5);
    pool.disks.push(pool.root.join("$(touch spliced); x"));
    pool.insert_empty(6);
    let hook = r#"echo $PBFS_EVENT/$PBFS_PREVIOUS_HEALTH/$PBFS_HEALTH/$PBFS_CAN_LOSE ${PBFS_DISKS##*/} >> events"#;
    let events = pool.root.join("events");
    let last_event = |ending: &str| {
        let last = || fs::read_to_string(&events).unwrap_or_default().trim_end().ends_with(ending);
        wait_until(&format!("the hook has heard {ending}"), last);
    };
    pool.mount(&["--on-event", hook]);
    pool.pbfs(&["test-event", "mnt"]).ok();
    assert_eq!(fs::read_to_string(&events).unwrap(), "test//healthy/2\n");

    pool.pull(1);
    last_event("/degraded/1 d1");
    pool.pull(6);
    last_event("/degraded/0 $(touch spliced); x");
    pool.restore(6);
    last_event("/degraded/1 d1");
    pool.remount(&["--on-event", hook]);
    last_event("mount//degraded/1 d1");
    pool.restore(1);
    last_event("/healthy/2");
    pool.unmount();
    last_event("/healthy/2");
    assert!(fs::read_to_string(&events).unwrap().contains("health/healthy/degraded/1 d1"));
    assert!(!pool.root.join("spliced").exists() && pool.log().contains("d1 is missing"));

    pool.mount(&["-o", "on-event=exit 7"]);
    pool.pbfs(&["test-event", "mnt"]).exits(1).says("exit status: 7");
    pool.remount(&[]);
    pool.pbfs(&["test-event", "mnt"]).exits(1).says("--on-event");
}

#[test]
fn plan_puts_the_best_code_first() {
    let pool = Pool::new(0);
    let plans = &pool.sh("pbfs plan --data 8 --parity 4 --json").ok().json()["plans"];
    let codes: Vec<_> = plans.as_array().unwrap().iter().map(|plan| plan["code"].as_str().unwrap()).collect();
    assert_eq!(codes, ["c2-aligned", "c2", "c1", "rs"]);
    assert_eq!((&plans[0]["m"], &plans[0]["subsets"]), (&json!(16), &json!(3)));
    assert!((plans[0]["mean_ratio"].as_f64().unwrap() - 0.534).abs() < 0.001);

    let one = pool.sh("pbfs plan --data 8 --parity 4 --code c1 --sub-packetization 4 --subsets 2 --json").ok().json();
    assert_eq!(one["plans"].as_array().unwrap().len(), 1);
    assert_eq!(one["plans"][0]["symbols_read"].as_array().unwrap().len(), 12);
    let table = pool.sh("pbfs plan --data 8 --parity 4 --code c1 --disk-size 1T").ok();
    table.says("66.7% of the space is usable (8.0 TiB)").says("72.7%").says("100.0%").says("34.4%");
}
