//! The identities of a pool and of its disks.

use std::fmt;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub u128);

/// Random and never zero. A disk that replaces another gets a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskId(pub u32);

impl DiskId {
    /// Where a shard is that has not been written anywhere.
    pub const NONE: Self = Self(0);

    /// An id that was typed arrives as a path that ends in it.
    pub fn is_named_by(self, name: &Path) -> bool {
        name.file_name().is_some_and(|id| *id == *self.to_string())
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl fmt::Display for DiskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}
