//! Erasure coding with piggybacking codes, and the filesystem built on it.
//!
//! The library's public API is [`code`]. The filesystem is used through the `pbfs` command.

pub mod code;

mod cli;
mod clock;
mod control;
mod disk;
mod error;
#[cfg(test)]
mod frozen;
mod fs;
mod fuse;
mod gf;
mod maintain;
mod meta;
mod pool;
mod safeguard;
mod segment;
#[cfg(test)]
mod sim;
mod text;
mod wire;

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use fuse::after_read;
