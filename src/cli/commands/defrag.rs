//! `pbfs defrag`: finds the inodes of the paths, and has the daemon rewrite them.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::job;
use crate::cli::args::DefragArgs;
use crate::cli::disks::absolute;
use crate::cli::exit::{Exit, Result};
use crate::control::{Daemon, Job, Rates};
use crate::error::Error;
use crate::fs::ROOT;
use crate::output::count;
use crate::status::{DefragTotals, Status};
use crate::text::{show, size};

pub fn run(args: &DefragArgs) -> Result {
    let named = absolute(&args.job.mountpoint)?;
    let top = Daemon::find(&named)?.mount_point;
    let mut inodes = args.paths.iter().map(|path| inode_of(&named, path)).collect::<Result<Vec<_>>>()?;
    if inodes.is_empty() {
        inodes.push(if named == top { ROOT.0 } else { inode_of(&named, &named)? });
    }
    job::run(&args.job, Job::Defrag { inodes }, Rates::default(), |status: &Status| status.defrag.map(describe))?;
    Ok(Exit::Success)
}

/// A path that does not lead into the pool as it is given is looked for from `top`, which lies in the pool.
fn inode_of(top: &Path, path: &Path) -> Result<u64> {
    let cannot_find = |error| Error::from(error).context(format!("cannot find {} in {}", show(path), show(top)));
    let device = top.metadata().map_err(cannot_find)?.dev();
    let found = match path.metadata() {
        Ok(as_given) if as_given.dev() == device => as_given,
        _ => top.join(path).metadata().map_err(cannot_find)?,
    };
    if found.dev() != device {
        return Err(Error::refused(format!("{} is not in the pool at {}", show(path), show(top))).into());
    }
    Ok(found.ino())
}

fn describe(totals: DefragTotals) -> String {
    let DefragTotals { files_checked, files_rewritten, bytes_rewritten, bytes_shared, bytes_skipped } = totals;
    let checked = count(files_checked as usize, "file");
    let mut parts =
        vec![format!("checked {checked}, and rewrote {} in {files_rewritten} of them", size(bytes_rewritten))];
    if bytes_shared > 0 {
        parts.push(format!("{} stay scattered, since copies share them", size(bytes_shared)));
    }
    if bytes_skipped > 0 {
        parts.push(format!("{} were being copied, so run it again for those", size(bytes_skipped)));
    }
    parts.join("; ")
}
