//! The arguments of `mount` and `unmount`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::pool::ShapeArgs;
use crate::cli::options::Tuning;

#[derive(Debug, Args)]
#[command(override_usage = "pbfs mount <MOUNTPOINT> [--disks <DISK>...] [OPTIONS]")]
pub struct MountArgs {
    /// Where to mount it; made if it does not exist
    // After the disks it would be taken for one of them, and the command explains that.
    #[arg(required_unless_present = "disks", value_hint = ValueHint::DirPath)]
    pub mountpoint: Option<PathBuf>,
    /// The disks, one directory each [default: those in /etc/pbfs/NAME.conf or in fstab]
    ///
    /// Takes separate words, comma lists, braces, wildcards and ranges: d1..d12, /srv/disk01..disk12,
    /// /srv/d1..12 and /srv/d1../srv/d12. A path that exists is taken as it is.
    ///
    /// Without it, the disks and the options come from the mount point's file in /etc/pbfs, or else from its
    /// line in /etc/fstab; see pbfs(8). Options on the command line override those, and no pool is made.
    #[arg(long, num_args = 1.., value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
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
    /// Mount as the systemd unit does: make no pool, and default to -o wait=30,nonempty,blkdev
    #[arg(long)]
    pub boot: bool,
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
    /// Cut the connection to the daemon, even one that hangs, and detach the mount
    ///
    /// Programs that use the pool or wait for it get errors, also through bind mounts. What they have written
    /// to files that are still open or mapped may be lost. The daemon commits the rest if it can, and this
    /// waits up to ten seconds for that.
    #[arg(short, long)]
    pub force: bool,
}
