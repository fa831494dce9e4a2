//! Arithmetic in GF(2^8), on single bytes and on buffers.
//!
//! This module owns the field, the SIMD kernels and the executor that drives them, and with those
//! all of the codec's `unsafe`. It knows nothing of nodes or columns, and uses only `std`, so that
//! `scripts/test-neon` can compile it alone.

mod field;
mod kernel;
mod pass;
mod program;
#[cfg(test)]
mod tests;

pub use field::{div, inv, mul};
pub use pass::{Echo, Pass, Relay, Row, Slot, Source};
pub use program::Program;
