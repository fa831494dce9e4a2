//! The one definition of commands and flags, from which come help, manual pages and completions.

mod job;
mod mount;
mod pool;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueHint};

pub use self::job::{
    AddArgs, ChangeArgs, DefragArgs, JobArgs, MemberArgs, MendArgs, RecodeArgs, RemoveArgs, ReplaceArgs,
};
pub use self::mount::{MountArgs, UnmountArgs};
pub use self::pool::{Construction, Disks, ShapeArgs};
use super::options::{parse_duration, parse_size};

/// Pool several disks into one filesystem that survives the loss of some of them
///
/// pbfs erasure-codes files over a set of directories, one on each disk, and mounts them through
/// FUSE. With K data and R parity shards in a stripe, any R disks may be lost. Its piggybacking
/// codes rebuild a lost disk from fewer reads than Reed-Solomon needs: about half with twelve disks.
#[derive(Debug, Parser)]
#[command(name = "pbfs", version)]
#[command(after_long_help = "Examples:
  pbfs mount /srv/pool --disks /srv/d1..d12
  pbfs status /srv/pool
  pbfs unmount /srv/pool")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Mount a pool, making it first if all its disks are empty
    ///
    /// Returns once the mount is usable, and leaves the daemon in the background. A new pool is made
    /// only when every disk is empty or does not exist yet. Later mounts need no code options, and
    /// options that contradict the pool are refused. SIGTERM and SIGINT make the daemon commit and
    /// unmount.
    #[command(after_long_help = "Examples:
  pbfs mount mnt --disks d1..d12
  pbfs mount /srv/pool
  pbfs mount /srv/pool --disks /srv/disk01..disk06 --parity 2 --spare /srv/disk07
  pbfs mount /srv/pool --disks /srv/d* -o allow_other,noatime --on-event /usr/local/bin/alert")]
    Mount(Box<MountArgs>),

    /// Unmount a pool, and wait until everything is on the disks
    #[command(
        visible_alias = "umount",
        after_long_help = "Examples:\n  pbfs unmount /srv/pool\n  pbfs unmount --force /srv/pool"
    )]
    Unmount(UnmountArgs),

    /// List the mounted pools, with their health and their space
    #[command(after_long_help = "Examples:\n  pbfs list\n  pbfs list --json | jq -r .pools[].mountpoint")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },

    /// Show the health of a pool and the next thing to do
    ///
    /// Without arguments, it shows every mounted pool. Never waits on a disk when the pool is mounted.
    /// Exits with 0 only if there is a pool, and all that it shows are healthy.
    #[command(after_long_help = "Examples:
  pbfs status
  pbfs status /srv/pool --devices
  pbfs status /srv/pool --json | jq .can_lose
  pbfs status --disks /srv/d1..d12")]
    Status(StatusArgs),

    /// Rebuild what can be rebuilt, and wait until it is durable
    ///
    /// The daemon repairs by itself; this starts at once, without the grace period, and shows
    /// progress. Interrupting the command does not stop the repair. Exits with 0 only if the pool
    /// ends up healthy.
    #[command(after_long_help = "Examples:\n  pbfs repair /srv/pool\n  pbfs repair /srv/pool --rate 50M")]
    Repair(MendArgs),

    /// Verify everything on the disks, and heal what is damaged
    ///
    /// Checks data, parity, metadata and labels. Joins a scrub that is under way, and resumes one
    /// that an unmount cut short. Exits with 0 only if the pool ends up healthy.
    #[command(after_long_help = "Examples:\n  pbfs scrub /srv/pool\n  pbfs scrub /srv/pool --rate 100M --json")]
    Scrub(MendArgs),

    /// Compare the codes for a number of data and parity disks
    #[command(after_long_help = "Examples:
  pbfs plan --data 8 --parity 4
  pbfs plan --data 8 --parity 4 --code c1 --json")]
    Plan(PlanArgs),

    /// Make a pool on empty disks without mounting it
    #[command(after_long_help = "Examples:
  pbfs create --disks /srv/d1..d12
  pbfs create --disks /srv/d1..d16 --data 8 --parity 4 --code c1")]
    Create(CreateArgs),

    /// Add disks to a mounted pool and even out its data, or add spares
    ///
    /// Stripes stay as wide as they were; `pbfs recode` widens them.
    #[command(after_long_help = "Examples:
  pbfs add /srv/pool /srv/d13..d16
  pbfs add /srv/pool --spare /srv/d17")]
    Add(AddArgs),

    /// Move everything off a disk and drop it from the pool, or drop a spare
    ///
    /// Refused at once if the other disks cannot hold the data.
    #[command(after_long_help = "Examples:\n  pbfs remove /srv/pool /srv/d13\n  pbfs remove /srv/pool 5f3a9c01")]
    Remove(RemoveArgs),

    /// Put a new disk in the place of a member
    ///
    /// Copies from the old disk as long as it works, and rebuilds the rest. Refused at once if the new
    /// disk is too small.
    #[command(after_long_help = "Examples:\n  pbfs replace /srv/pool /srv/d3 /srv/d13")]
    Replace(ReplaceArgs),

    /// Change the code, width or parity of a mounted pool
    ///
    /// Rewrites all data in the background, never below the lesser of the two redundancies. K and R
    /// stay as they are unless given. So does the code, if it was chosen by hand and still fits;
    /// otherwise it is the one that reads least in a repair. On a terminal, it asks before it lowers
    /// the parity.
    #[command(after_long_help = "Examples:
  pbfs recode /srv/pool --data 8 --parity 4 --code c2-aligned
  pbfs recode /srv/pool --data 7")]
    Recode(RecodeArgs),

    /// Let go of a disk, so that it can be unmounted and checked
    ///
    /// The pool carries on without it, and no spare takes its place. Refused if the pool cannot do
    /// without it. It stays offline until `pbfs online`, or until the pool is mounted again.
    #[command(after_long_help = "Examples:\n  pbfs offline /srv/pool /srv/d3")]
    Offline(MemberArgs),

    /// Take back a disk that was offline, and wait until it has what it missed
    #[command(after_long_help = "Examples:\n  pbfs online /srv/pool /srv/d3")]
    Online(MemberArgs),

    /// Stop a scrub, recode, drain, rebalancing or defrag
    ///
    /// A disk that was being removed or replaced stays in the pool, and so does its replacement. After a
    /// recode, new data gets the former code again, and what has been rewritten stays as it is unless it
    /// has lost parity. A repair cannot be cancelled.
    #[command(after_long_help = "Examples:\n  pbfs cancel /srv/pool")]
    Cancel(JobArgs),

    /// Set the counts of errors of a pool's disks to zero
    #[command(after_long_help = "Examples:\n  pbfs clear /srv/pool")]
    Clear(JobArgs),

    /// Empty disks that no longer belong to a pool
    ///
    /// Deletes only the files of pbfs, and only if the pool's other disks show that it has dropped
    /// the disk. If any disk is refused, none is emptied.
    #[command(after_long_help = "Examples:\n  pbfs forget /srv/d3\n  pbfs forget --force /srv/old1..old4")]
    Forget(ForgetArgs),

    /// Rewrite scattered files in order, so that hard disks read them fast
    ///
    /// Files get scattered when they are written in random order, overwritten in place, or written slowly
    /// side by side. Only the scattered parts are rewritten, and the files stay in use. Bytes that copies
    /// share are left where they are. Interrupting the command does not stop the work. An unmount does,
    /// and the next run passes over what has been done.
    #[command(after_long_help = "Examples:\n  pbfs defrag /srv/pool\n  pbfs defrag /srv/pool downloads vm/disk.img")]
    Defrag(DefragArgs),

    /// Copy files out of an unmounted pool, without FUSE and without writing to it
    ///
    /// Any K disks give everything. With fewer, or with damage, it saves what it can: unreadable
    /// ranges become holes and are listed, and the exit code is 1. Keeps modes, times, extended
    /// attributes, links and holes, and owners when run as root. Never overwrites a file of yours. Run it
    /// again to carry on after an interruption, or to fill the holes once missing disks are back.
    #[command(after_long_help = "Examples:
  pbfs extract --disks /srv/d1..d12 --to /mnt/rescue
  pbfs extract --disks /srv/d1..d8 --to /mnt/rescue photos/2024 notes.txt")]
    Extract(ExtractArgs),

    /// Make a daemon run its --on-event command with a test event
    #[command(after_long_help = "Examples:\n  pbfs test-event /srv/pool")]
    TestEvent {
        /// Where the pool is mounted
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: PathBuf,
    },

    /// Print a completion script for a shell
    #[command(after_long_help = "Examples:\n  pbfs completions bash > ~/.local/share/bash-completion/completions/pbfs")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Debug, Args)]
pub struct StatusArgs {
    /// Where the pool is mounted [default: every mounted pool]
    #[arg(conflicts_with = "disks", value_hint = ValueHint::DirPath)]
    pub mountpoint: Option<PathBuf>,
    /// Find the pool by its disks, mounted or not; nothing is written to them
    #[arg(long, num_args = 1.., value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
    /// Show the device, model and serial number of each disk; the JSON always has them
    #[arg(long, conflicts_with = "prometheus")]
    pub devices: bool,
    /// Print JSON; one line for each update with --watch
    #[arg(long)]
    pub json: bool,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    pub prometheus: bool,
    /// Keep showing the status until interrupted
    #[arg(short, long)]
    pub watch: bool,
    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s", requires = "watch", value_parser = parse_duration)]
    pub interval: Duration,
}

#[derive(Debug, Args)]
pub struct PlanArgs {
    /// Data shards in a stripe
    #[arg(long, value_name = "K")]
    pub data: usize,
    /// Parity shards, and so disks that may be lost
    #[arg(long, value_name = "R")]
    pub parity: usize,
    #[command(flatten)]
    pub construction: Construction,
    /// The size of one disk, to give space and reads in bytes
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub disk_size: Option<u64>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub struct CreateArgs {
    #[command(flatten)]
    pub disks: Disks,
    /// A directory to rebuild onto when a disk is lost; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub spare: Vec<OsString>,
    #[command(flatten)]
    pub shape: ShapeArgs,
}

#[derive(Debug, Args)]
pub struct ForgetArgs {
    /// The disks, given as for `pbfs mount --disks`
    #[arg(required = true, value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
    /// Also empty disks that are, or may be, members of a pool that is not using them; that can destroy the pool
    #[arg(long)]
    pub force: bool,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub struct ExtractArgs {
    #[command(flatten)]
    pub disks: Disks,
    /// Where to put the files; made if it does not exist
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub to: PathBuf,
    /// Files and directories to copy, from the top of the pool; put them before --disks or after --to
    /// [default: everything]
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,
}
