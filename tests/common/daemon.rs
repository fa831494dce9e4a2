//! A handle on a running daemon, which sees to it that the daemon does not outlive its test.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

/// Kills the daemon and detaches its mount if the test is killed, or hangs for ten minutes.
const JANITOR: &str = r#"read -r -t 600 || { grep -qa pbfs "/proc/$1/comm" && kill -9 "$1"; umount -il "$2"; }"#;

pub struct Daemon {
    pub pid: i32,
    process: OwnedFd,
    janitor: Child,
}

impl Daemon {
    pub fn adopt(pid: i32, mount_point: &Path) -> Self {
        let process = pidfd_open(Pid::from_raw(pid).unwrap(), PidfdFlags::empty()).unwrap();
        let mut janitor = Command::new("bash");
        janitor.args(["-c", JANITOR, "janitor", &pid.to_string()]).arg(mount_point).process_group(0);
        let janitor = janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        Self { pid, process, janitor }
    }

    pub fn signal(&self, signal: Signal) {
        // It may have ended already.
        let _ = pidfd_send_signal(&self.process, signal);
    }

    /// A process that nobody has reaped yet counts as ended, once all its threads have.
    pub fn has_ended(&self) -> bool {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid));
        status.map_or(true, |status| status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
        let _ = self.janitor.stdin.take().map(|mut stdin| stdin.write_all(b"\n"));
        let _ = self.janitor.wait();
    }
}
