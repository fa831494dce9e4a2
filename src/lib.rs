//! Erasure coding with piggybacking codes, and the filesystem built on it.
//!
//! The library's public API is [`code`]. The filesystem is used through the `pbfs` command.
#![allow(dead_code, unused_imports)]

pub mod code;

mod cli;
mod control;
mod disk;
mod error;
mod fs;
mod fuse;
mod gf;
mod maintain;
mod meta;
mod pool;
mod segment;
#[cfg(test)]
mod sim;
mod text;
mod wire;

#[doc(hidden)]
pub use cli::main;
