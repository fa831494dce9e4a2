//! Tells the kernel that the daemon is a part of the path by which it writes out memory.
//!
//! When memory is short, an allocation by the daemon could otherwise wait for the very writes that
//! the daemon has to serve, and its own writes to the disks be throttled on their account.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::configure_io_flusher_behavior;

/// Holds for the calling thread, and for the threads and processes that it starts from now on.
pub fn enter() {
    if let Err(error) = configure_io_flusher_behavior(true) {
        log::debug!("the daemon is not marked as an I/O flusher, which needs CAP_SYS_RESOURCE: {error}");
    }
}

/// Lets a command run as an ordinary program.
pub fn exempt(command: &mut Command) -> &mut Command {
    let leave = || {
        // It fails only where entering did.
        let _ = configure_io_flusher_behavior(false);
        Ok(())
    };
    // SAFETY: between fork and exec this makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(leave) }
}
