//! The arguments of `mount` and `unmount`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::pool::{Disks, ShapeArgs};
use crate::cli::options::Tuning;

#[derive(Debug, Args)]
pub struct MountArgs {
    /// Where to mount it; made if it does not exist
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    #[command(flatten)]
    pub disks: Disks,
    /// Mount options, separated by commas
    ///
    /// ro, rw, allow_other, noatime, dev, nodev, suid, nosuid, exec, noexec,
    /// sync, async and dirsync mean what they do in mount(8) and mount.fuse3(8). nonempty allows a
    /// mount point that holds files. Each of the daemon options may be given here too, as in
    /// wait=30,spare=/srv/d13. Options meant for mount(8) or systemd, such as nofail, _netdev and
    /// x-systemd.*, are ignored. Put a value with commas in double quotes.
    ///
    /// blkdev, which is for root, makes umount(8) wait for the last commit, and from Linux 6.18 on
    /// makes sync(1) wait for a commit too. The mount then has the type fuseblk.pbfs, and takes a loop
    /// device until it is unmounted. noblkdev undoes it.
    #[arg(short = 'o', long = "options", value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// Stay in front, and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    /// Fail rather than make a new pool
    #[arg(long)]
    pub no_create: bool,
    #[command(flatten)]
    pub shape: ShapeArgs,
    #[command(flatten)]
    pub tuning: Tuning,
}

#[derive(Debug, Args)]
pub struct UnmountArgs {
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Detach the mount even if it is in use; the daemon ends when the last file is closed
    #[arg(short, long)]
    pub lazy: bool,
}
