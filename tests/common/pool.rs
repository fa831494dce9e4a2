//! A pool in a temporary directory, and the things that tests do to it.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::daemon::Daemon;
use super::{Run, eventually, pbfs, run, sh, wait_until};

/// Disks are numbered from 1, like their directories. Commands run in `root`, so `mnt` and `d3` are
/// good arguments. Dropping it kills the daemon, unmounts, and shows the log if the test failed.
pub struct Pool {
    pub root: PathBuf,
    pub mnt: PathBuf,
    /// What `mount` gives as `--disks`.
    pub disks: Vec<PathBuf>,
    daemon: Option<Daemon>,
    _temp: TempDir,
}

impl Pool {
    /// On `d1`, `d2` and so on, which do not exist until it is mounted.
    pub fn new(disks: usize) -> Self {
        super::keep_descriptors_private();
        let temp = tempfile::Builder::new().prefix("pbfs-test-").tempdir().unwrap();
        let root = temp.path().canonicalize().unwrap();
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755)).unwrap();
        let disks = (1..=disks).map(|number| root.join(format!("d{number}"))).collect();
        Self { mnt: root.join("mnt"), root, disks, daemon: None, _temp: temp }
    }

    /// On directories of the caller's, which it must drop after the pool.
    pub fn on(disks: Vec<PathBuf>) -> Self {
        let mut pool = Self::new(0);
        pool.disks = disks;
        pool
    }

    pub fn mounted(disks: usize, args: &[&str]) -> Self {
        let mut pool = Self::new(disks);
        pool.mount(args);
        pool
    }

    pub fn pbfs(&self, args: &[&str]) -> Run {
        pbfs(&self.root, args)
    }

    pub fn sh(&self, script: &str) -> Run {
        sh(&self.root, script)
    }

    #[track_caller]
    pub fn mount(&mut self, args: &[&str]) -> Run {
        self.try_mount(args).ok()
    }

    pub fn try_mount(&mut self, args: &[&str]) -> Run {
        let mut words: Vec<OsString> =
            ["mount", "mnt", "--log-file", "log"].iter().chain(args).map(Into::into).collect();
        words.push("--disks".into());
        words.extend(self.disks.iter().map(Into::into));
        let run = pbfs(&self.root, &words);
        if run.code == Some(0) {
            self.adopt();
        }
        run
    }

    /// Takes charge of a daemon that the test has started at `mnt` in some other way.
    pub fn adopt(&mut self) {
        self.daemon = Some(Daemon::adopt(self.status()["pid"].as_i64().unwrap() as i32, &self.mnt));
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        self.pbfs(&["unmount", "mnt"]).ok();
        self.wait_for_exit();
    }

    #[track_caller]
    pub fn remount(&mut self, args: &[&str]) {
        self.unmount();
        self.mount(args);
    }

    pub fn is_mounted(&self) -> bool {
        self.mounts().contains(&self.mnt)
    }

    /// The pbfs mounts in `root`, innermost first.
    fn mounts(&self) -> Vec<PathBuf> {
        let table = String::from_utf8_lossy(&fs::read("/proc/self/mounts").unwrap()).into_owned();
        let pools =
            table.lines().rev().filter(|line| matches!(line.split(' ').nth(2), Some("fuse.pbfs" | "fuseblk.pbfs")));
        let paths = pools.filter_map(|line| Some(PathBuf::from(line.split(' ').nth(1)?.replace("\\040", " "))));
        paths.filter(|path| path.starts_with(&self.root)).collect()
    }

    pub fn pid(&self) -> i32 {
        self.daemon.as_ref().expect("the pool is mounted").pid
    }

    pub fn signal(&self, signal: Signal) {
        self.daemon.as_ref().expect("the pool is mounted").signal(signal);
    }

    /// Leaves a dead mount behind, as a crash does.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) {
        let daemon = self.daemon.take().expect("the pool is mounted");
        wait_until("the daemon has ended", || daemon.has_ended());
    }

    /// A counter of the daemon from /proc/PID/io, such as `read_bytes` or `rchar`.
    pub fn io(&self, counter: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/io", self.pid())).unwrap();
        text.lines().find_map(|line| line.strip_prefix(counter)?.strip_prefix(": ")?.parse().ok()).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.root.join("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.pbfs(&["status", "mnt", "--json"]).json()
    }

    /// Returns the first status for which `condition` holds.
    #[track_caller]
    pub fn wait_for(&self, what: &str, mut condition: impl FnMut(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let reached = eventually(|| {
            status = self.status();
            condition(&status)
        });
        assert!(reached, "gave up waiting until {what}: {status:#}");
        status
    }

    /// A pool is still `healthy` for a moment after a disk is lost; wait for the loss first.
    #[track_caller]
    pub fn wait_for_health(&self, health: &str) -> Value {
        self.wait_for(&format!("the pool is {health}"), |status| status["health"] == health)
    }

    #[track_caller]
    pub fn wait_for_disk(&self, number: usize, state: &str) -> Value {
        let path = self.disk(number).to_str().unwrap();
        self.wait_for(&format!("{path} is {state}"), |status| {
            status["disks"].as_array().unwrap().iter().any(|disk| disk["path"] == path && disk["state"] == state)
        })
    }

    /// Makes every file that has been closed durable.
    pub fn sync(&self) {
        run(Command::new("sync").arg("-f").arg(&self.mnt)).ok();
        fs::File::open(&self.mnt).unwrap().sync_all().unwrap();
    }

    /// Makes the next reads reach the daemon.
    pub fn drop_cache(&self) {
        super::drop_cache(&self.mnt);
    }

    pub fn disk(&self, number: usize) -> &Path {
        &self.disks[number - 1]
    }

    /// `rm -rf d3`. A daemon may write to it meanwhile, so this can take several goes.
    pub fn remove(&self, number: usize) {
        let disk = self.disk(number);
        wait_until("the disk is removed", || fs::remove_dir_all(disk).is_ok() || !disk.exists());
    }

    /// `rm -rf d3/*`.
    pub fn empty(&self, number: usize) {
        for entry in fs::read_dir(self.disk(number)).unwrap().collect::<Vec<_>>() {
            let path = entry.unwrap().path();
            wait_until("the disk is emptied", || run(Command::new("rm").arg("-rf").arg(&path)).code == Some(0));
        }
    }

    /// `mkdir d3`, after `remove` or `pull`.
    pub fn insert_empty(&self, number: usize) {
        fs::create_dir(self.disk(number)).unwrap();
    }

    /// `mv d3 d3.pulled`.
    pub fn pull(&self, number: usize) {
        fs::rename(self.disk(number), self.disk(number).with_extension("pulled")).unwrap();
    }

    /// Undoes `pull`.
    pub fn restore(&self, number: usize) {
        fs::rename(self.disk(number).with_extension("pulled"), self.disk(number)).unwrap();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let detach = |path: &Path| run(Command::new("fusermount3").arg("-uz").arg(path));
        if let Some(daemon) = self.daemon.take() {
            daemon.signal(Signal::KILL);
            detach(&self.mnt);
            eventually(|| daemon.has_ended());
        }
        // Daemons that were not adopted end when their mounts do.
        for path in self.mounts() {
            pbfs(&self.root, &["unmount".as_ref(), "--lazy".as_ref(), path.as_os_str()]);
        }
        self.mounts().iter().for_each(|path| _ = detach(path));
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}
