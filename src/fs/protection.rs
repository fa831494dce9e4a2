//! The flags of `chattr +i` and `+a`, and the changes that they forbid, even to root.

use crate::error::{Result, fail};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Protection {
    pub immutable: bool,
    /// A file may grow at its end, and a directory may get new entries.
    pub append_only: bool,
}

fn forbid_if(forbidden: bool) -> Result<()> {
    if forbidden { fail(libc::EPERM) } else { Ok(()) }
}

impl Protection {
    pub const NONE: Self = Self { immutable: false, append_only: false };
    #[cfg(test)]
    pub const IMMUTABLE: Self = Self { immutable: true, append_only: false };
    #[cfg(test)]
    pub const APPEND_ONLY: Self = Self { immutable: false, append_only: true };

    /// For a change that only adds to the contents.
    pub fn check_adding(self) -> Result<()> {
        forbid_if(self.immutable)
    }

    /// For any other change: to the contents, the attributes or the names of the inode.
    pub fn check_changing(self) -> Result<()> {
        forbid_if(self != Self::NONE)
    }

    /// For a write at `offset` to a file of `size` bytes.
    pub(super) fn check_writing(self, offset: u64, size: u64) -> Result<()> {
        if offset < size { self.check_changing() } else { self.check_adding() }
    }
}
