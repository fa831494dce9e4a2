//! The ioctls that get and set a file's flags, in the terms of `chattr` and in those of `xfs_io`.
//!
//! The kernel has checked that whoever sets flags owns the file, and has `CAP_LINUX_IMMUTABLE` if they change.

use linux_raw_sys::general::{
    FS_APPEND_FL, FS_EXTENT_FL, FS_IMMUTABLE_FL, FS_NOATIME_FL, FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, FS_XFLAG_NOATIME,
    fsxattr,
};
use linux_raw_sys::ioctl::{FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS};

use super::kernel;
use crate::error::{Result, fail};
use crate::fs::Protection;

/// How a pair of ioctls spells the flags. They are the first four bytes of its argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dialect {
    immutable: u32,
    append_only: u32,
    /// These hold for every file, so they are accepted and not stored. overlayfs brings them along from lower files.
    implied: u32,
    len: usize,
}

const CHATTR: Dialect = Dialect {
    immutable: FS_IMMUTABLE_FL,
    append_only: FS_APPEND_FL,
    implied: FS_NOATIME_FL | FS_EXTENT_FL,
    len: size_of::<u32>(),
};
const XFS: Dialect = Dialect {
    immutable: FS_XFLAG_IMMUTABLE,
    append_only: FS_XFLAG_APPEND,
    implied: FS_XFLAG_NOATIME,
    len: size_of::<fsxattr>(),
};

#[derive(Debug, PartialEq, Eq)]
pub enum Ioctl {
    Get(Dialect),
    Set(Protection),
}

impl Ioctl {
    pub fn parse(command: u32, argument: &[u8]) -> Result<Self> {
        match command {
            _ if !kernel::checks_who_sets_flags() => fail(libc::ENOTTY),
            FS_IOC_GETFLAGS => Ok(Self::Get(CHATTR)),
            FS_IOC_FSGETXATTR => Ok(Self::Get(XFS)),
            FS_IOC_SETFLAGS => CHATTR.decode(argument).map(Self::Set),
            FS_IOC_FSSETXATTR => XFS.decode(argument).map(Self::Set),
            _ => fail(libc::ENOTTY),
        }
    }
}

impl Dialect {
    pub fn encode(self, protection: Protection) -> Vec<u8> {
        let bit = |is_set, bit| if is_set { bit } else { 0 };
        let flags = bit(protection.immutable, self.immutable) | bit(protection.append_only, self.append_only);
        let mut argument = flags.to_ne_bytes().to_vec();
        argument.resize(self.len, 0);
        argument
    }

    /// Refuses any other flag, and the project ids and extent sizes that may follow the flags.
    fn decode(self, argument: &[u8]) -> Result<Protection> {
        let Some((&flags, rest)) = argument.split_first_chunk().filter(|_| argument.len() == self.len) else {
            return fail(libc::EINVAL);
        };
        let flags = u32::from_ne_bytes(flags);
        if flags & !(self.immutable | self.append_only | self.implied) != 0 || rest.iter().any(|&byte| byte != 0) {
            return fail(libc::EOPNOTSUPP);
        }
        Ok(Protection { immutable: flags & self.immutable != 0, append_only: flags & self.append_only != 0 })
    }
}
