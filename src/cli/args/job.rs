//! The arguments of the commands that set a daemon to work.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::pool::Construction;
use crate::cli::options::parse_size;

/// What the commands that set a daemon to work have in common.
#[derive(Debug, Args)]
pub struct JobArgs {
    /// Where the pool is mounted
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// Print the pool's status as JSON at the end
    #[arg(long)]
    pub json: bool,
}

/// What the commands that change the disks or the code have in common.
#[derive(Debug, Args)]
pub struct ChangeArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// Change nothing, but make the checks and show the bytes to move and the space afterwards
    #[arg(short = 'n', long)]
    pub dry_run: bool,
}

#[derive(Debug, Args)]
pub struct MemberArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// The member's path or id, as `pbfs status` shows them
    #[arg(value_hint = ValueHint::DirPath)]
    pub disk: PathBuf,
}

#[derive(Debug, Args)]
pub struct MendArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// Limit this kind of work to so many bytes a second, until the unmount; 0 lifts the limit
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub rate: Option<u64>,
}

#[derive(Debug, Args)]
pub struct AddArgs {
    #[command(flatten)]
    pub change: ChangeArgs,
    /// Empty directories, given as for `pbfs mount --disks`
    #[arg(required = true, value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
    /// Keep them as spares, to rebuild onto when a disk is lost
    #[arg(long)]
    pub spare: bool,
}

#[derive(Debug, Args)]
pub struct RemoveArgs {
    #[command(flatten)]
    pub change: ChangeArgs,
    /// The member's path or id, as `pbfs status` shows them
    #[arg(value_hint = ValueHint::DirPath)]
    pub disk: PathBuf,
}

#[derive(Debug, Args)]
pub struct ReplaceArgs {
    #[command(flatten)]
    pub change: ChangeArgs,
    /// The member's path or id, as `pbfs status` shows them
    #[arg(value_hint = ValueHint::DirPath)]
    pub old: PathBuf,
    /// An empty directory
    #[arg(value_hint = ValueHint::DirPath)]
    pub new: PathBuf,
}

#[derive(Debug, Args)]
pub struct RecodeArgs {
    #[command(flatten)]
    pub change: ChangeArgs,
    /// Data shards in a stripe
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// Parity shards, and so disks that may be lost
    #[arg(long, value_name = "R")]
    pub parity: Option<usize>,
    #[command(flatten)]
    pub construction: Construction,
    /// Do not ask before lowering the parity
    #[arg(short, long)]
    pub yes: bool,
}

#[derive(Debug, Args)]
pub struct DefragArgs {
    #[command(flatten)]
    pub job: JobArgs,
    /// Files and directories in the pool, as the shell finds them or else from MOUNTPOINT
    /// [default: everything]
    #[arg(value_name = "PATH")]
    pub paths: Vec<PathBuf>,
}
