//! Erasure coding with piggybacking codes, and the filesystem built on it.
