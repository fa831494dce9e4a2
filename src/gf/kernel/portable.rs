//! The kernel for any processor: one table look-up for each byte.

use super::Kernel;
use super::step::{self, Vector};
use crate::gf::mul;

pub const KERNEL: Kernel = Kernel {
    run: step::run::<u8, 2>,
};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 256 * 256 {
        table[i / 256][i % 256] = mul((i / 256) as u8, i as u8);
        i += 1;
    }
    table
};

impl Vector for u8 {
    const BYTES: usize = 1;
    type Factor = &'static [u8; 256];

    #[inline(always)]
    unsafe fn zero() -> Self {
        0
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the pointer.
        unsafe { from.read() }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for the pointer.
        unsafe { to.write(self) }
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn factor(element: u8) -> Self::Factor {
        &PRODUCTS[usize::from(element)]
    }

    #[inline(always)]
    unsafe fn mul(self, factor: Self::Factor) -> Self {
        factor[usize::from(self)]
    }
}
