//! Cuts the kernel's connection when the daemon is killed but cannot finish dying.
//!
//! The kernel does that by itself once the daemon's last thread is gone. But a thread can be in a wait
//! that no signal ends: for a hung disk, or in `PageCache::flush`
//! for writes that the dead threads will never serve. Every user of the mount would hang with it. Only
//! another process can help then, so a sleeping shell stands by.

use std::io::{self, PipeWriter};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{Signal, set_parent_process_death_signal};

/// Its output is the connection's `abort` file. It ends quietly with its input.
const SCRIPT: &str = "trap 'echo 1; exit' USR1; read -r _";

const MINOR_BITS: u32 = 20;

/// Dropping it dismisses the shell.
pub struct Guard {
    _input: PipeWriter,
}

/// Root needs no mounted control filesystem, as it can have one that is attached nowhere.
/// The number of the mount's device, in the kernel's own form, names the connection.
pub(super) fn open_abort_file((major, minor): (u32, u32)) -> io::Result<OwnedFd> {
    let connection = major << MINOR_BITS | minor;
    let (name, flags) = (format!("{connection}/abort"), OFlags::WRONLY | OFlags::CLOEXEC);
    Ok(rustix::fs::open(format!("/sys/fs/fuse/connections/{name}"), flags, Mode::empty()).or_else(|_| {
        let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_create(&context)?;
        let control = fsmount(context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        rustix::fs::openat(control, name, flags, Mode::empty())
    })?)
}

impl Guard {
    /// Takes the number of the mount's device.
    pub(super) fn start(device: (u32, u32)) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).env_clear().current_dir("/").process_group(0);
        shell.stdin(reader).stdout(open_abort_file(device)?).stderr(Stdio::null());
        // SAFETY: between fork and exec this makes one system call, and neither allocates nor locks.
        unsafe { shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::USR1))?)) };
        // The signal comes when the parent thread dies, so that has to be one that nothing can block.
        std::thread::Builder::new().name("guard".into()).spawn(move || {
            if let Err(error) = shell.status() {
                log::debug!("cannot run the shell that guards the mount: {error}");
            }
        })?;
        Ok(Self { _input: writer })
    }
}
