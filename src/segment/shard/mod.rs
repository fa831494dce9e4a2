//! Shard files: their names, their bytes, and how they are written, listed and deleted.

pub mod epochs;
pub mod files;
pub mod format;
pub mod names;
