//! Makes the unmounting of a `fuseblk` mount wait for the daemon.
//!
//! The kernel sends `DESTROY` and waits for the answer. But fuser answers at once, calls
//! `Filesystem::destroy` only afterwards, and runs none of our code between reading the request and
//! answering it. So the program supplies its own `read`, which shows each request to [`after_read`].
//! Both can go when fuser calls `destroy` before it answers.

use std::ffi::c_int;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::error::{Error, Result};

const FUSE_DESTROY: u32 = 38;
const NO_CONNECTION: c_int = -1;

type Handler = Box<dyn FnOnce() + Send>;

/// A daemon has one mount.
static CONNECTION: AtomicI32 = AtomicI32::new(NO_CONNECTION);
static HAS_SEEN_A_REQUEST: AtomicBool = AtomicBool::new(false);
static HANDLER: Mutex<Option<Handler>> = Mutex::new(None);

/// Dropping it lets `DESTROY` pass again.
pub struct Interception(());

impl Interception {
    /// `handler` runs when `DESTROY` arrives on `connection`, and the answer waits for it.
    pub fn start(connection: BorrowedFd<'_>, handler: impl FnOnce() + Send + 'static) -> Self {
        *HANDLER.lock() = Some(Box::new(handler));
        CONNECTION.store(connection.as_raw_fd(), SeqCst);
        Self(())
    }

    pub fn has_seen_destroy(&self) -> bool {
        HANDLER.lock().is_none()
    }

    /// Fails unless requests do come this way. Call it after fuser has read the first.
    pub fn verify(&self) -> Result<()> {
        let cause = "this build of pbfs cannot make `umount` wait; build it with --locked, or mount without blkdev";
        if HAS_SEEN_A_REQUEST.load(SeqCst) { Ok(()) } else { Err(Error::new(libc::ENOSYS, cause)) }
    }
}

impl Drop for Interception {
    fn drop(&mut self) {
        CONNECTION.store(NO_CONNECTION, SeqCst);
        HANDLER.lock().take();
    }
}

/// Holds back `DESTROY`, if that is what has just been read from `fd`.
pub fn after_read(fd: c_int, request: &[u8]) {
    if fd != CONNECTION.load(SeqCst) {
        return;
    }
    HAS_SEEN_A_REQUEST.store(true, SeqCst);
    // A request begins with its length and its opcode, of four bytes each.
    if request.get(4..8) == Some(&FUSE_DESTROY.to_ne_bytes()) {
        let handler = HANDLER.lock().take();
        handler.into_iter().for_each(|handler| handler());
    }
}
