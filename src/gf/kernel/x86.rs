//! The kernels for x86-64.

// Each function is a few intrinsics, under the contract that `vector` states.
#![allow(unsafe_op_in_unsafe_fn)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::interface::Kernel;
use super::sweep::kernel;
use super::vector::{Factor, NIBBLE_PRODUCTS, Vector};
use crate::gf::mul;

/// A kernel, if the processor has all its features.
macro_rules! detected {
    ($name:literal, $factor:ty, $($feature:tt),+) => {
        ($(is_x86_feature_detected!($feature))&&+).then_some(kernel!($name, $factor, $($feature),+))
    };
}

/// The kernels that this processor can run, fastest first.
pub fn available() -> impl Iterator<Item = Kernel> {
    let kernels = [
        detected!("avx512-gfni", Matrix512, "avx512f", "avx512bw", "gfni"),
        detected!("avx2-gfni", Matrix256, "avx2", "gfni"),
        detected!("avx2", Nibbles256, "avx2"),
        detected!("ssse3", Nibbles128, "ssse3"),
    ];
    kernels.into_iter().flatten()
}

macro_rules! vector {
    ($type:ty, $zero:ident, $xor:ident, $stream:ident) => {
        impl Vector for $type {
            #[inline(always)]
            unsafe fn zero() -> Self {
                $zero()
            }

            #[inline(always)]
            unsafe fn add(self, other: Self) -> Self {
                $xor(self, other)
            }

            #[inline(always)]
            unsafe fn stream(self, to: *mut u8) {
                $stream(to.cast(), self);
            }

            #[inline(always)]
            unsafe fn fence() {
                _mm_sfence();
            }
        }
    };
}

vector!(__m512i, _mm512_setzero_si512, _mm512_xor_si512, _mm512_stream_si512);
vector!(__m256i, _mm256_setzero_si256, _mm256_xor_si256, _mm256_stream_si256);
vector!(__m128i, _mm_setzero_si128, _mm_xor_si128, _mm_stream_si128);

/// Multiplication by each element as an 8x8 bit matrix. GFNI's own multiply has another polynomial.
static MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (element, row, column) = (i / 64, i / 8 % 8, i % 8);
        let bit = mul(element as u8, 1 << column) >> row & 1;
        table[element] |= (bit as i64) << (8 * (7 - row) + column);
        i += 1;
    }
    table
};

#[derive(Clone, Copy)]
struct Matrix512(i64);

impl Factor for Matrix512 {
    type Vector = __m512i;

    #[inline(always)]
    fn new(element: u8) -> Self {
        Self(MATRICES[usize::from(element)])
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m512i) -> __m512i {
        _mm512_gf2p8affine_epi64_epi8::<0>(vector, _mm512_set1_epi64(self.0))
    }
}

#[derive(Clone, Copy)]
struct Matrix256(i64);

impl Factor for Matrix256 {
    type Vector = __m256i;

    #[inline(always)]
    fn new(element: u8) -> Self {
        Self(MATRICES[usize::from(element)])
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m256i) -> __m256i {
        _mm256_gf2p8affine_epi64_epi8::<0>(vector, _mm256_set1_epi64x(self.0))
    }
}

#[derive(Clone, Copy)]
struct Nibbles256([__m128i; 2]);

impl Factor for Nibbles256 {
    type Vector = __m256i;

    #[inline(always)]
    fn new(element: u8) -> Self {
        Self(Nibbles128::new(element).0)
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m256i) -> __m256i {
        let mask = _mm256_set1_epi8(0x0F);
        let low = _mm256_and_si256(vector, mask);
        let high = _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask);
        let low = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(self.0[0]), low);
        low.add(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(self.0[1]), high))
    }
}

#[derive(Clone, Copy)]
struct Nibbles128([__m128i; 2]);

impl Factor for Nibbles128 {
    type Vector = __m128i;

    #[inline(always)]
    fn new(element: u8) -> Self {
        // SAFETY: any 16 bytes are a valid vector.
        Self(unsafe { transmute::<[[u8; 16]; 2], [__m128i; 2]>(NIBBLE_PRODUCTS[usize::from(element)]) })
    }

    #[inline(always)]
    unsafe fn times(self, vector: __m128i) -> __m128i {
        let mask = _mm_set1_epi8(0x0F);
        let low = _mm_and_si128(vector, mask);
        let high = _mm_and_si128(_mm_srli_epi64::<4>(vector), mask);
        _mm_shuffle_epi8(self.0[0], low).add(_mm_shuffle_epi8(self.0[1], high))
    }
}
