//! What an instruction set must offer to become a kernel.
//!
//! The unsafe methods are so for the same two reasons: the processor must have the instructions,
//! and a pointer must be valid for `BYTES` bytes.
#![allow(unsafe_op_in_unsafe_fn)]

/// Stands in for `read_unaligned`, whose checks in debug builds, inlined some thousand times, are
/// slow to compile.
#[repr(C, packed)]
struct Unaligned<V>(V);

/// A register full of field elements.
pub trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();

    unsafe fn zero() -> Self;
    unsafe fn add(self, other: Self) -> Self;

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        (*from.cast::<Unaligned<Self>>()).0
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        *to.cast::<Unaligned<Self>>() = Unaligned(self);
    }

    /// Stores past the cache, where that is possible. `to` must be aligned to `BYTES`.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        self.store(to);
    }

    /// Orders earlier calls of `stream` before any later store.
    #[inline(always)]
    unsafe fn fence() {}
}

/// A field element, prepared for multiplying vectors by it.
pub trait Factor: Copy {
    type Vector: Vector;

    fn new(element: u8) -> Self;
    unsafe fn times(self, vector: Self::Vector) -> Self::Vector;
}

/// For each element, its products with every low nibble and with every high nibble. A byte shuffle
/// looks up a whole vector of nibbles in one of these.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 32 {
        let (element, half, nibble) = (i / 32, i / 16 % 2, i % 16);
        table[element][half][nibble] = crate::gf::mul(element as u8, (nibble << (4 * half)) as u8);
        i += 1;
    }
    table
};
