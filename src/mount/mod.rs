//! Owns everything about mount points: the kernel's table of mounts, the checks before mounting, mounting
//! and unmounting, and what the disks themselves are mounted on. It knows nothing of pools or of FUSE requests.

mod address;
pub mod backing;
pub mod bare;
pub mod fstab;
mod guard;
mod kernel;
mod loop_device;
mod mounted;
mod options;
pub mod overlap;
pub mod point;
mod storage;
mod table;

pub use address::Address;
pub use kernel::{check_devices, cut_connection, unmount};
pub use mounted::Mounted;
pub use options::MountOptions;
pub use storage::{Nameplate, Storage};
pub use table::{Entry, MountTable};
