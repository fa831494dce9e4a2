//! The helpers that mount(8) and umount(8) run for the types `pbfs`, `fuse.pbfs` and `fuseblk.pbfs`, and
//! the one that systemd runs.

mod generator;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::args::UnmountArgs;
use super::commands::{mount, unmount};
use super::disks;
use super::exit::{Exit, Result, report};
use super::options::{Listed, WAIT_AT_BOOT};
use crate::daemon::{self, Request};
use crate::mount::fstab;

/// Mount a pool that exists. Run by mount(8); see pbfs(8).
#[derive(Parser)]
struct MountHelper {
    /// The disks, as a range, a comma list or a pattern
    disks: OsString,
    mountpoint: PathBuf,
    /// Mount options
    #[arg(short)]
    options: Vec<OsString>,
    /// Ignore unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the arguments, and mount nothing
    #[arg(short)]
    fake: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

/// Unmount a pool and wait for its last commit. Run by umount(8); see pbfs(8).
#[derive(Parser)]
struct UnmountHelper {
    mountpoint: PathBuf,
    /// Detach the mount even if it is in use
    #[arg(short)]
    lazy: bool,
    /// Cut the connection to the daemon first; open files may lose data
    #[arg(short)]
    force: bool,
    #[arg(short = 'r', hide = true)]
    _read_only: bool,
    #[command(flatten)]
    _ignored: Ignored,
}

/// What util-linux passes on to every helper.
#[derive(clap::Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,
    #[arg(short = 'v', hide = true)]
    _verbose: bool,
    #[arg(short = 't', hide = true)]
    _kind: Option<OsString>,
}

/// Runs the helper that the program was called as, and returns its exit code. `None` if the name is no helper's.
pub fn run_by_name(argv: &[OsString]) -> Option<u8> {
    let result = match Path::new(argv.first()?).file_name()?.to_str()? {
        "mount.pbfs" | "mount.fuse.pbfs" => mount(argv, false),
        "mount.fuseblk.pbfs" => mount(argv, true),
        "umount.pbfs" | "umount.fuse.pbfs" | "umount.fuseblk.pbfs" => unmount(argv),
        "pbfs-generator" => generator::run(&parse(argv)),
        _ => return None,
    };
    Some(exit_code(report(result)))
}

fn parse<T: Parser>(argv: &[OsString]) -> T {
    T::try_parse_from(argv).unwrap_or_else(|error| {
        let _ = error.print();
        std::process::exit(exit_code(if error.use_stderr() { Exit::Usage } else { Exit::Success }).into())
    })
}

/// Never makes a pool: at boot, empty directories are the mount points of disks that are missing.
fn mount(argv: &[OsString], blkdev: bool) -> Result {
    let args: MountHelper = parse(argv);
    let mut listed = Listed::parse(&args.options, args.sloppy)?;
    listed.kernel.blkdev |= blkdev;
    listed.tuning.wait.get_or_insert(WAIT_AT_BOOT);
    let disks = disks::expand(&[fstab::disks_in(&args.disks).into()])?;
    let request = Request { lenient: true, ..mount::request(&args.mountpoint, disks, listed)? };
    if !args.fake {
        daemon::run(request, daemon::open_pool)?;
    }
    Ok(Exit::Success)
}

fn unmount(argv: &[OsString]) -> Result {
    let args: UnmountHelper = parse(argv);
    unmount::run(&UnmountArgs { mountpoint: args.mountpoint, lazy: args.lazy, force: args.force })
}

/// The codes of mount(8), which passes them on.
fn exit_code(exit: Exit) -> u8 {
    match exit {
        Exit::Success => 0,
        Exit::Usage => 1,
        Exit::Failure | Exit::Unhealthy => 32,
    }
}
