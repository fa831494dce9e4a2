//! The kernels, and the choice among them at run time.
//!
//! `sweep` holds the one loop that they share. `x86`, `neon` and `portable` each say how an
//! instruction set adds and multiplies, in the terms that `vector` sets out.

mod interface;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod sweep;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

pub use interface::{Block, GRAIN, Kernel, LINE, MAX_ROWS, MAX_SOURCES};

impl Kernel {
    /// Fastest first, so the portable one comes last.
    pub fn available() -> &'static [Self] {
        static KERNELS: LazyLock<Vec<Kernel>> = LazyLock::new(|| {
            let mut kernels = Vec::new();
            #[cfg(target_arch = "x86_64")]
            kernels.extend(x86::available());
            #[cfg(target_arch = "aarch64")]
            kernels.extend(neon::available());
            kernels.push(portable::KERNEL);
            kernels
        });
        &KERNELS
    }
}
