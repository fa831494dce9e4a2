//! Erasure coding with piggybacking codes, and the filesystem built on it.
//!
//! The library's public API is [`code`]. The filesystem is used through the `pbfs` command.

pub mod code;

mod cli;
mod clock;
mod config;
mod control;
mod daemon;
mod disk;
mod error;
mod extract;
mod fs;
mod fuse;
mod gf;
mod lock;
mod maintain;
mod memory;
mod meta;
mod mount;
mod output;
mod pool;
mod safeguard;
mod segment;
#[cfg(test)]
mod sim;
mod status;
mod step;
#[cfg(test)]
mod tests;
mod text;
mod weighted_lru;
mod wire;

#[doc(hidden)]
pub use cli::main;
#[doc(hidden)]
pub use fuse::after_read;
