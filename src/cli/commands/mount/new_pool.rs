//! Decides whether empty directories are meant for a new pool, or are a slip where a pool is known already.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::stored::{Doubts, Stored};
use crate::cli::options::Listed;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::mount::bare;
use crate::output::{duration, note};
use crate::pool::{self, Options};
use crate::text::show;

const RETRY: Duration = Duration::from_millis(100);

/// Whether all disks are empty, and stay so for as long as the options say to wait for disks.
pub fn stays_blank(host: &Arc<dyn Host>, options: &Options) -> Result<bool> {
    let (began, patience) = (Instant::now(), options.wait_for_disks);
    if !patience.is_zero() && pool::is_blank(host, options)? {
        let time = duration(patience.as_secs_f64().ceil() as u64);
        note(format_args!(
            "all disks are empty; waiting up to {time} for them to be mounted, and then making a new pool"
        ));
    }
    while pool::is_blank(host, options)? {
        if began.elapsed() >= patience {
            return Ok(true);
        }
        std::thread::sleep(RETRY);
    }
    Ok(false)
}

/// The disks that fstab or the mount point's file names. Call it before any thread is started.
pub fn stored_disks(mount_point: &Path) -> Option<Vec<PathBuf>> {
    Stored::find(mount_point, Listed::default(), Doubts::Refuse).and_then(|mut stored| stored.resolve_paths()).ok()
}

pub fn refuse_slips(mount_point: &Path, disks: &[PathBuf], stored: Option<&[PathBuf]>) -> Result<()> {
    let at = show(mount_point);
    let refuse = |why: String| {
        Err(Error::refused(format!("{why}, or run `pbfs create` to make a new pool in these directories")))
    };
    if let Some(other) = stored.into_iter().flatten().find(|disk| !disks.contains(disk)) {
        return refuse(format!(
            "the stored settings of {at} name other disks, such as {}; leave out --disks",
            show(other)
        ));
    }
    let Some(last) = bare::remembered(mount_point) else { return Ok(()) };
    for disk in disks {
        if let Some(mount) = bare::unmounted_above(disk, &last.mounts)? {
            let mount = show(mount);
            return refuse(format!(
                "nothing is mounted on {mount}, where the last pool at {at} had a disk; mount the disks"
            ));
        }
        let mut former = last.mounts.iter().zip(&last.disks).filter(|(mount, _)| disk.starts_with(mount));
        if let Some((_, real)) = former.find(|(_, former)| pool::looks_like_a_disk(former)) {
            return refuse(format!(
                "the last pool at {at} has a disk at {}, and not at {}; check the paths",
                show(real),
                show(disk)
            ));
        }
    }
    Ok(())
}
