//! Finds out what lies at the paths that were given: a pool to open, or room for a new one.

pub(super) mod assemble;
pub(super) mod create;
pub(super) mod forget;
pub(super) mod inspect;
pub(super) mod prospect;
mod strangers;
