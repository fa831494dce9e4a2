//! The kernel for any processor: one table look-up for each byte.

use std::array::from_fn;
use std::sync::LazyLock;

use super::interface::{GRAIN, Kernel};
use super::sweep::kernel;
use super::vector::{Factor, Vector};
use crate::gf::mul;

pub const KERNEL: Kernel = kernel!("portable", Products);

static PRODUCTS: LazyLock<[[u8; 256]; 256]> = LazyLock::new(|| from_fn(|a| from_fn(|b| mul(a as u8, b as u8))));

/// The work is done in ordinary loops over this many bytes, which outweigh the calls to them.
#[derive(Clone, Copy)]
struct Bytes([u8; GRAIN / 2]);

impl Vector for Bytes {
    unsafe fn zero() -> Self {
        Self([0; GRAIN / 2])
    }

    #[inline(never)]
    unsafe fn add(mut self, other: Self) -> Self {
        self.0.iter_mut().zip(&other.0).for_each(|(byte, other)| *byte ^= other);
        self
    }
}

#[derive(Clone, Copy)]
struct Products(&'static [u8; 256]);

impl Factor for Products {
    type Vector = Bytes;

    fn new(element: u8) -> Self {
        Self(&PRODUCTS[usize::from(element)])
    }

    #[inline(never)]
    unsafe fn times(self, mut bytes: Bytes) -> Bytes {
        bytes.0.iter_mut().for_each(|byte| *byte = self.0[usize::from(*byte)]);
        bytes
    }
}
