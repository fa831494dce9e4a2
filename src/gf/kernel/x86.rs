//! Kernels for x86-64.
#![allow(unsafe_op_in_unsafe_fn)] // Each method is one intrinsic, under the contract of `Vector`.

use std::arch::x86_64::*;

use super::Kernel;
use super::step::{self, Step, Vector};
use crate::gf::mul;

/// The kernels that this processor can run, fastest first.
pub fn available() -> Vec<Kernel> {
    let mut kernels = Vec::new();
    if is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx512f") {
        kernels.push(Kernel { run: avx512_gfni });
    }
    kernels
}

#[target_feature(enable = "avx512f,gfni")]
unsafe fn avx512_gfni(steps: &[Step], slots: &[*mut u8], len: usize) {
    step::run::<Avx512Gfni, 4>(steps, slots, len);
}

/// Multiplication by each element as an 8x8 bit matrix. GFNI's own multiply has another polynomial.
static MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (element, row, column) = (i / 64, i / 8 % 8, i % 8);
        let bit = mul(element as u8, 1 << column) >> row & 1;
        table[element] |= (bit as u64) << (8 * (7 - row) + column);
        i += 1;
    }
    table
};

#[derive(Clone, Copy)]
struct Avx512Gfni(__m512i);

impl Vector for Avx512Gfni {
    const BYTES: usize = 64;
    type Factor = __m512i;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm512_setzero_si512())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm512_loadu_si512(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm512_storeu_si512(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        Self(_mm512_xor_si512(self.0, other.0))
    }

    #[inline(always)]
    unsafe fn factor(element: u8) -> Self::Factor {
        _mm512_set1_epi64(MATRICES[usize::from(element)] as i64)
    }

    #[inline(always)]
    unsafe fn mul(self, factor: Self::Factor) -> Self {
        Self(_mm512_gf2p8affine_epi64_epi8::<0>(self.0, factor))
    }
}
