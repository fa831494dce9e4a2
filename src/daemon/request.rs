//! What the daemon is asked to mount, and how.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::control::Rates;
use crate::mount::MountOptions;
use crate::pool::Options;

/// A mount, with every path absolute and every default filled in.
pub struct Request {
    pub mount_point: PathBuf,
    pub pool: Options,
    pub kernel: MountOptions,
    pub rates: Rates,
    pub on_event: Option<OsString>,
    pub log_file: Option<PathBuf>,
    pub foreground: bool,
    /// Whether the mount point may hold files.
    pub nonempty: bool,
    /// Called by mount(8), where a pool that is in place already or a stray file in the mount point
    /// must not fail the boot.
    pub lenient: bool,
}
