//! Where the log goes: standard error, syslog or a file. `RUST_LOG` chooses what goes into it.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use env_logger::{Builder, Env, Target};
use log::Level;

use crate::error::{Error, Result};
use crate::output::note;
use crate::text::show;

const DAEMON_FILTER: &str = "error,pbfs=info";

/// Until the mount is up, whoever typed the command sees the warnings too.
static STARTING: AtomicBool = AtomicBool::new(true);
static TO_STDERR: AtomicBool = AtomicBool::new(false);

pub fn started() {
    STARTING.store(false, Relaxed);
}

/// For a command that ends by itself, and reports its own errors.
pub fn for_command() {
    Builder::from_env(Env::new().default_filter_or("off")).init();
}

pub fn for_daemon(file: Option<&Path>, foreground: bool) -> Result<()> {
    let mut builder = Builder::from_env(Env::new().default_filter_or(DAEMON_FILTER));
    if let Some(path) = file {
        let file = File::options().append(true).create(true).mode(0o600).open(path);
        let cannot = |error| Error::from(error).context(format!("cannot open the log file {}", show(path)));
        builder.target(Target::Pipe(Box::new(file.map_err(cannot)?)));
    }
    let (to_syslog, to_stderr) = (file.is_none() && !foreground, file.is_none() && foreground);
    TO_STDERR.store(to_stderr, Relaxed);
    if to_syslog {
        // SAFETY: the name is a C string that lives for ever, as openlog requires.
        unsafe { libc::openlog(c"pbfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON) };
    }
    builder.format(move |out, record| {
        if !to_stderr && record.level() <= Level::Warn && STARTING.load(Relaxed) {
            note(format_args!("warning: {}", record.args()));
        }
        if to_syslog {
            syslog(record.level(), &record.args().to_string());
            return Ok(());
        }
        writeln!(out, "{} {:<5} {}", out.timestamp_millis(), record.level(), record.args())
    });
    builder.init();
    Ok(())
}

fn syslog(level: Level, message: &str) {
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    let message = CString::new(message.replace('\0', "")).unwrap_or_default();
    // SAFETY: the format takes one C string, which is given.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
}

/// Logs the error that ends a daemon, unless standard error is about to show it to somebody.
pub fn last_words(error: &Error) {
    if !STARTING.load(Relaxed) && !TO_STDERR.load(Relaxed) {
        log::error!("{error}");
    }
}
