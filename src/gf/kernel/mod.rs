//! The kernels, and the choice among them at run time.
//!
//! `step` holds the one loop that they share. The other files each say how one instruction set
//! loads, adds, multiplies and stores a vector.

mod portable;
mod step;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

pub use step::{MAX_ROWS, Step};

/// A kernel that this processor can run.
#[derive(Clone, Copy)]
pub struct Kernel {
    run: unsafe fn(&[Step], &[*mut u8], usize),
}

impl Kernel {
    /// Fastest first. The last is the portable one.
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::available());
        kernels.push(portable::KERNEL);
        kernels
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);
        *BEST
    }

    /// Runs `steps` in order on the first `len` bytes of each slot.
    ///
    /// # Safety
    /// Every slot that a step names must be in `slots` and readable for `len` bytes, and writable
    /// too if it is a target.
    pub unsafe fn run(self, steps: &[Step], slots: &[*mut u8], len: usize) {
        // SAFETY: a kernel is only handed out once its instructions are detected.
        unsafe { (self.run)(steps, slots, len) }
    }
}
