//! Tests of the whole library on real directories, without a mount.

mod frozen;
mod threads;
