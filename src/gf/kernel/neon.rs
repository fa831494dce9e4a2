//! The kernel for 64-bit ARM. `scripts/test-neon` tests it under emulation.

// Each function is a few intrinsics, under the contract that `vector` states.
#![allow(unsafe_op_in_unsafe_fn)]

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::interface::Kernel;
use super::sweep::kernel;
use super::vector::{Factor, NIBBLE_PRODUCTS, Vector};

pub fn available() -> Option<Kernel> {
    is_aarch64_feature_detected!("neon").then_some(kernel!("neon", Nibbles, "neon"))
}

impl Vector for uint8x16_t {
    #[inline(always)]
    unsafe fn zero() -> Self {
        vdupq_n_u8(0)
    }

    #[inline(always)]
    unsafe fn add(self, other: Self) -> Self {
        veorq_u8(self, other)
    }
}

#[derive(Clone, Copy)]
struct Nibbles([[u8; 16]; 2]);

impl Factor for Nibbles {
    type Vector = uint8x16_t;

    #[inline(always)]
    fn new(element: u8) -> Self {
        Self(NIBBLE_PRODUCTS[usize::from(element)])
    }

    #[inline(always)]
    unsafe fn times(self, vector: uint8x16_t) -> uint8x16_t {
        let (low, high) = (vandq_u8(vector, vdupq_n_u8(0x0F)), vshrq_n_u8::<4>(vector));
        let low = vqtbl1q_u8(vld1q_u8(self.0[0].as_ptr()), low);
        low.add(vqtbl1q_u8(vld1q_u8(self.0[1].as_ptr()), high))
    }
}
