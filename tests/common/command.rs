//! Runs programs and checks how they ended.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

pub const PBFS: &str = env!("CARGO_BIN_EXE_pbfs");

#[derive(Debug)]
pub struct Run {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn run(command: &mut Command) -> Run {
    let output =
        command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    Run { command: format!("{command:?}"), code: output.status.code(), stdout, stderr }
}

pub fn pbfs(dir: &Path, args: &[impl AsRef<OsStr>]) -> Run {
    run(Command::new(PBFS).args(args).current_dir(dir))
}

/// Runs a bash script that stops at the first failure, with the binary under test as `pbfs` on its path.
pub fn sh(dir: &Path, script: &str) -> Run {
    let mut path = Path::new(PBFS).parent().unwrap().as_os_str().to_owned();
    path.push(":");
    path.push(std::env::var_os("PATH").unwrap_or_default());
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script]).env("PATH", path).current_dir(dir))
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self}");
        self
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    /// Asserts that standard output or standard error has `text` in it.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "expected {text:?} from {self}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in the output of {self}"))
    }
}

impl std::fmt::Display for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, which exited with {:?}:\n{}{}", self.command, self.code, self.stdout, self.stderr)
    }
}
