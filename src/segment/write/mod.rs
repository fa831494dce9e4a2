//! The write path: data gathers in the buffer, and the sealer encodes and stores each full segment.

pub mod buffer;
pub mod seal;
pub mod sizing;
