//! Keeps a pool that lies underneath the real disks, on their bare mount points, from passing for the real one.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::Host;
use crate::error::{Error, Result};
use crate::mount::bare;
use crate::pool::{self, CONSENT, Options};
use crate::text::show;

const RETRY: Duration = Duration::from_millis(100);

/// A mount point with nothing mounted on it, if every disk lies in such a one.
fn all_unmounted(disks: &[PathBuf], mount_points: &[PathBuf]) -> Result<Option<PathBuf>> {
    let above =
        disks.iter().map(|disk| bare::unmounted_above(disk, mount_points)).collect::<Result<Option<Vec<_>>>>()?;
    Ok(above.and_then(|above| above.first().copied().cloned()))
}

/// If the pool at hand lies wholly on bare mount points, it waits for the disks as long as the options allow.
pub fn check(host: &Arc<dyn Host>, options: &Options, mount_point: &Path) -> Result<()> {
    let last = bare::remembered(mount_point);
    let remembered = last.as_ref().map_or(&[][..], |last| &last.mounts);
    let expected = [remembered, &bare::listed_in_fstab()].concat();
    let lie_bare: Vec<_> =
        options.disks.iter().map(|disk| bare::unmounted_above(disk, &expected)).collect::<Result<_>>()?;
    if lie_bare.iter().all(Option::is_none) {
        return Ok(());
    }
    let Ok(Some((found, disks))) = pool::identify(host, options) else { return Ok(()) };
    let Some(mount) = all_unmounted(&disks, &expected)? else { return Ok(()) };
    let is_meant = disks.iter().any(|disk| disk.join(CONSENT).exists());
    if is_meant || last.as_ref().is_some_and(|last| last.id == found.to_string()) {
        return Ok(());
    }
    log::warn!(
        "nothing is mounted on {}, and the pool {found} lies in the bare directories; if that is meant, take the \
         mount point out of fstab, or for one mount create the empty file {}",
        show(&mount),
        show(&disks[0].join(CONSENT))
    );
    let began = Instant::now();
    while began.elapsed() < options.wait_for_disks && all_unmounted(&disks, &expected)?.is_some() {
        std::thread::sleep(RETRY);
    }
    if all_unmounted(&disks, remembered)?.is_none() {
        return Ok(());
    }
    let (at, attribute) = (show(mount_point), bare::ATTRIBUTE);
    let message = format!(
        "this is not the pool that was last mounted at {at}; mount the disks and try again, or if this one is meant, \
         run `setfattr -x {attribute} {at}`"
    );
    Err(Error::new(libc::ENODEV, message))
}
