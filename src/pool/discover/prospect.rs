//! Where a directory that is to become a disk lies, or would lie, and whether its path is a typo.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::inspect::CloseOnDrop;
use crate::disk::{Drive, Host, Lane, Place, Space};
use crate::error::{Error, Result};
use crate::pool::label::Entry;
use crate::text::show;

pub struct Prospect {
    pub path: PathBuf,
    /// How many directories would have to be made.
    missing_levels: usize,
    /// Of the directory, or else of the nearest one above it.
    pub place: Place,
    pub space: Space,
}

impl Prospect {
    /// `None` if nothing on the way to it can be looked at.
    pub(super) fn at(host: &Arc<dyn Host>, path: &Path, deadline: Duration) -> Option<Self> {
        for (missing_levels, dir) in path.ancestors().enumerate() {
            let drive = CloseOnDrop(Drive::new(host, dir, deadline));
            match drive.0.submit(Lane::Probe, |disk| Ok((disk.place()?, disk.space()?))).wait() {
                Ok((place, space)) => return Some(Self { path: path.to_owned(), missing_levels, place, space }),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(_) => break,
            }
        }
        None
    }

    fn site(&self) -> Site<'_> {
        Site { path: &self.path, mount_point: &self.place.mount_point }
    }
}

#[derive(Clone, Copy)]
struct Site<'a> {
    path: &'a Path,
    mount_point: &'a Path,
}

impl<'a> Site<'a> {
    fn inner_path(self) -> Option<&'a Path> {
        self.path.strip_prefix(self.mount_point).ok()
    }

    /// `others` lie on other filesystems.
    fn is_a_likely_subdirectory(self, others: &[Site<'_>]) -> bool {
        let is_at_the_top = self.path.parent() == Some(self.mount_point);
        let is_like_another = others.iter().any(|other| other.inner_path() == self.inner_path());
        is_at_the_top || is_like_another
    }
}

/// Where other disks are filesystems of their own, a directory that would be made beside them is a mistake.
pub(super) fn refuse_typos(prospects: &[Prospect], members: &[Entry]) -> Result<()> {
    let members: Vec<_> =
        members.iter().map(|entry| Site { path: &entry.path, mount_point: &entry.mount_point }).collect();
    let sites: Vec<_> = prospects.iter().map(Prospect::site).chain(members.iter().copied()).collect();
    for absent in prospects.iter().filter(|prospect| prospect.missing_levels > 0) {
        let (path, mount_point) = (show(&absent.path), absent.place.mount_point.as_path());
        if mount_point == Path::new("/dev") {
            return Err(Error::refused(format!(
                "{path} does not exist; a disk is a directory, so format the device and give the place where it is mounted"
            )));
        }
        // A disk on the filesystem that holds this one's mount point is no filesystem of its own.
        let others: Vec<_> =
            sites.iter().copied().filter(|other| !mount_point.starts_with(other.mount_point)).collect();
        let is_neighbour = |site: &Site<'_>| site.mount_point == mount_point && site.path != absent.path;
        let (made, to_be_made): (Vec<_>, Vec<_>) =
            prospects.iter().filter(|other| is_neighbour(&other.site())).partition(|other| other.missing_levels == 0);
        let members_here = members.iter().filter(|member| is_neighbour(member)).count();
        let is_meant = if others.iter().any(|other| other.mount_point.starts_with(mount_point)) {
            // It would lie beside the mount points, which is meant only if half of the disks are plain directories.
            let other_plain_disks = members_here + made.len() + if members.is_empty() { to_be_made.len() } else { 0 };
            other_plain_disks > 0 && other_plain_disks + 1 >= others.len()
        } else {
            members_here != 1 && absent.site().is_a_likely_subdirectory(&others)
        };
        if let Some(other) = others.first().filter(|_| !is_meant) {
            return Err(Error::refused(format!(
                "{path} does not exist, while {} is on a filesystem of its own; check the path, and that its disk is \
                 mounted. If a plain directory is meant, make it first",
                show(other.path)
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each disk is given as its mount point, the rest of its path, and how many levels of that are missing.
    fn is_refused(disks: &[(&str, &str, usize)]) -> bool {
        let prospect = |&(mount_point, rest, missing_levels): &(&str, &str, usize)| Prospect {
            path: Path::new(mount_point).join(rest),
            missing_levels,
            place: Place { mount_point: mount_point.into(), ..Place::default() },
            space: Space::default(),
        };
        refuse_typos(&disks.iter().map(prospect).collect::<Vec<_>>(), &[]).is_err()
    }

    #[test]
    fn a_missing_directory_is_a_typo_only_beside_disks_that_are_filesystems() {
        assert!(!is_refused(&[("/", "tmp/d1", 1), ("/", "tmp/d2", 1)]));
        assert!(!is_refused(&[("/srv/d1", "pbfs", 1), ("/srv/d2", "pbfs", 1)]));
        assert!(!is_refused(&[("/srv/d1", "a/b", 2), ("/srv/d2", "a/b", 2)]));
        assert!(!is_refused(&[("/srv/d1", "", 0), ("/srv/d2", "pbfs", 1)]));
        assert!(!is_refused(&[("/srv/d1", "", 0), ("/", "srv/plain", 0)]));
        assert!(!is_refused(&[("/", "srv/plain", 0), ("/srv/d1", "a/b", 2)]));
        assert!(!is_refused(&[("/srv/d1", "", 0), ("/", "srv/d2", 1), ("/", "srv/d3", 1)]));
        assert!(is_refused(&[("/srv/d1", "", 0), ("/", "srv/d2", 1)]));
        assert!(is_refused(&[("/a", "", 0), ("/b", "", 0), ("/c", "", 0), ("/", "d", 1), ("/", "e", 1)]));
        assert!(is_refused(&[("/a", "", 0), ("/b", "", 0), ("/c", "", 0), ("/", "d", 0), ("/", "e", 1)]));
        assert!(is_refused(&[("/srv/d1", "pbfs", 1), ("/", "srv/d2/pbfs", 1)]));
        assert!(is_refused(&[("/srv/d1", "", 0), ("/srv", "d2", 1)]));
        assert!(is_refused(&[("/srv/d1", "", 0), ("/home", "me/d2", 1)]));
        assert!(is_refused(&[("/dev", "sdy", 1), ("/dev", "sdz", 1)]));
    }
}
