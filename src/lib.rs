//! Erasure coding with piggybacking codes, and the filesystem built on it.

pub mod code;
mod gf;
