//! Going into the background, and telling whoever started the daemon that the mount is ready.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use rustix::process::{Pid, WaitOptions, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

use crate::error::{Error, Result};

/// Whoever waits for the mount.
pub enum Starter {
    Foreground,
    Parent(PipeWriter),
}

/// Carries on in a child. The parent exits once the child has mounted, or as the child does. Until
/// then the child keeps the terminal, so it reports its own errors and Ctrl-C ends it.
///
/// Must be called before any thread is started.
pub fn fork() -> Result<Starter> {
    let cannot = |error| Error::from(error).context("cannot start the daemon");
    // SAFETY: nothing in this process owns a descriptor above 2 yet. Those that it inherited, such
    // as a script's lock or pipe, must not stay open for as long as the mount.
    unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) };
    let (mut ready, writer) = io::pipe().map_err(cannot)?;
    // SAFETY: there is only this thread, so the child inherits no lock that another one holds.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(cannot(io::Error::last_os_error()));
    }
    let Some(child) = Pid::from_raw(pid) else { return Ok(Starter::Parent(writer)) };
    drop(writer);
    if ready.read_exact(&mut [0]).is_ok() {
        std::process::exit(0);
    }
    match waitpid(Some(child), WaitOptions::empty()).ok().flatten().and_then(|(_, status)| status.exit_status()) {
        Some(code) => std::process::exit(code),
        None => Err(Error::io("the daemon died before the mount was ready; `pbfs mount -f` shows its log")),
    }
}

impl Starter {
    pub fn ready(self) -> io::Result<()> {
        // A working directory would keep its disk from being unmounted.
        std::env::set_current_dir("/")?;
        match self {
            Self::Foreground => tell_systemd(),
            Self::Parent(mut parent) => {
                // Not earlier: an automounter lets only its own process group through to the mount point.
                setsid()?;
                let null = File::options().read(true).write(true).open("/dev/null")?;
                dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?;
                // A parent that has been killed does not need to know.
                let _ = parent.write_all(&[0]);
            }
        }
        Ok(())
    }
}

/// As sd_notify(3) does. Nothing happens outside a service. The `sd-notify` crate cannot reach an abstract socket.
fn tell_systemd() {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    if let Err(error) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address)) {
        log::warn!("cannot notify systemd: {error}");
    }
}
