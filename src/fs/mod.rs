//! Owns the POSIX semantics: inodes, directories, file contents and extended attributes. It needs
//! no mount and has no threads. Permissions are not checked here: under a mount the kernel does that.
//! The flags of `chattr` are, since the kernel leaves those to a FUSE filesystem.

mod acl;
mod attr;
mod cookie;
mod copy_watch;
mod data;
mod dir;
mod filesystem;
mod inode;
mod names;
mod new_node;
mod orphans;
mod paths;
mod prefetch;
mod protection;
mod rename;
mod streams;
#[cfg(test)]
mod tests;
mod time;
mod xattr;
mod xattr_records;

pub use acl::ACCESS_ACL;
pub use attr::Changes;
pub use cookie::Cookie;
pub use dir::NAME_MAX;
pub use filesystem::Fs;
pub use inode::{Inode, Kind, ROOT};
pub use new_node::NewNode;
pub use protection::Protection;
pub use rename::{Rename, Whiteout};
#[cfg(test)]
pub use time::FIXED_TIME;
pub use time::Time;
pub use xattr::SetXattr;

pub use crate::meta::Ino;
