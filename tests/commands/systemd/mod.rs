//! The units, the generator and fstab under a real systemd, which `machine.sh` boots in namespaces of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::common::{PATIENCE, PBFS, Pool, run};

/// A new cgroup below that of the test. Dropping it removes it, with all that systemd has made in it.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(name: &str) -> Self {
        let mounts = run(Command::new("findmnt").args(["-nfo", "TARGET", "-t", "cgroup2"]));
        assert_eq!(mounts.code, Some(0), "systemd needs a mounted cgroup2 filesystem: {mounts}");
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = memberships.lines().find_map(|line| line.strip_prefix("0::/")).unwrap();
        let path = Path::new(mounts.stdout.trim()).join(own).join(format!("pbfs-test-{name}-{}", std::process::id()));
        fs::create_dir(&path).unwrap_or_else(|error| panic!("cannot make the cgroup {}: {error}", path.display()));
        Self(path)
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // The processes of a machine that was killed take a moment to go.
        let deadline = Instant::now() + PATIENCE;
        while self.0.exists() && Instant::now() < deadline {
            run(Command::new("find").arg(&self.0).args(["-type", "d", "-delete"]));
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

fn run_in_machine(script: &str) {
    let (pool, cgroup, checkout) = (Pool::new(0), Cgroup::new(script), Path::new(env!("CARGO_MANIFEST_DIR")));
    let mut command = Command::new("timeout");
    command.args(["-s", "KILL", &(2 * PATIENCE).as_secs().to_string()]);
    command.args(["unshare", "--mount", "--pid", "--net", "--kill-child", "bash"]);
    command.arg(checkout.join(format!("tests/commands/systemd/{script}.sh"))).current_dir(&pool.root);
    run(command.env("PBFS", PBFS).env("PACKAGING", checkout.join("packaging")).env("CGROUP", &cgroup.0)).ok();
}

#[test]
fn pools_live_through_boots_crashes_and_shutdowns() {
    run_in_machine("life");
}

#[test]
fn the_walkthrough_works_as_written() {
    run_in_machine("walkthrough");
}
