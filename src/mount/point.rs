//! Checks a mount point before any disk is touched.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::kernel::unmount;
use super::table::{Entry, MountTable};
use crate::error::{Error, Result};
use crate::output::note;
use crate::text::show;

/// Resolves an absolute path, and clears away what killed daemons have left mounted there.
/// `answers` says whether the daemon of a mount answers on its socket.
pub fn reclaim(path: &Path, answers: impl Fn(&Entry) -> bool) -> Result<PathBuf> {
    loop {
        let table = MountTable::read()?;
        let real = table.resolve(path);
        let is_dead = |entry: &Entry| entry.address.is_some() && !answers(entry) && is_disconnected(&real);
        if !table.at(&real).is_some_and(is_dead) {
            return Ok(real);
        }
        unmount(&real, true)?;
        note(format_args!("cleared a dead mount at {}", show(&real)));
    }
}

/// Whether the kernel has lost the daemon of this mount. A silent socket does not show that, since the
/// daemon may be in another network namespace.
pub fn is_disconnected(path: &Path) -> bool {
    // The kernel answers statfs itself for a user who may not enter the mount, and refuses the rest.
    let gone = |errno| matches!(errno, Errno::NOTCONN | Errno::CONNABORTED);
    rustix::fs::statfs(path).is_err_and(gone) || rustix::fs::stat(path).is_err_and(|errno| errno == Errno::ACCESS)
}

/// Fails if something is mounted there, or it cannot be a mount point.
pub fn check_free(path: &Path) -> Result<()> {
    let at = show(path);
    match MountTable::read()?.at(path) {
        Some(entry) if entry.address.is_some() => {
            Err(Error::new(libc::EBUSY, format!("a pool is already mounted at {at}; `pbfs unmount` it first")))
        }
        Some(entry) if entry.kind != "autofs" => Err(Error::new(
            libc::EBUSY,
            format!(
                "{at} is busy: a {} filesystem is mounted there; unmount it, or give another directory",
                entry.kind
            ),
        )),
        _ => match path.metadata() {
            Ok(found) if !found.is_dir() => {
                Err(Error::refused(format!("the mount point {at} is not a directory; give an empty directory")))
            }
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::from(error).context(format!("cannot use the mount point {at}")))
            }
            _ => Ok(()),
        },
    }
}

pub fn check_empty(path: &Path) -> Result<()> {
    match path.read_dir().ok().and_then(|mut entries| entries.next()?.ok()) {
        None => Ok(()),
        Some(entry) => Err(Error::refused(format!(
            "the mount point {} is not empty, and a mount hides \"{}\"; move its files away, or use -o nonempty",
            show(path),
            show(entry.file_name().as_ref())
        ))),
    }
}

pub fn create(path: &Path) -> Result<()> {
    std::fs::create_dir_all(path).map_err(|error| {
        let cause =
            format!("cannot create the mount point {}: {error}; give a directory that you can write to", show(path));
        Error::new(Error::from(error).errno(), cause)
    })
}
