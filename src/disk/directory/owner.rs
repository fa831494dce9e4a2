//! Who owns a disk's files: keeps them their owner's when root makes more, and says who is in the way.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Stat, Uid};
use rustix::process::geteuid;

use crate::disk::health::DENIED;
use crate::disk::parent;
use crate::text::show;

const DIRECTORY: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC).union(OFlags::NOFOLLOW);

/// A directory of another user, in which root is about to make something.
pub struct UsersDirectory<'a> {
    dir: OwnedFd,
    stat: Stat,
    leaf: &'a str,
}

impl<'a> UsersDirectory<'a> {
    /// The directory that `name` lies in, if it is such a one. The top of a disk never is: whoever owns
    /// the place where root keeps a pool must not come to read that pool.
    pub fn around(top: impl AsFd, name: &'a str) -> Option<Self> {
        let (_, leaf) = name.rsplit_once('/').filter(|_| geteuid().is_root())?;
        fs::statat(&top, parent(name), AtFlags::SYMLINK_NOFOLLOW).ok().filter(|stat| stat.st_uid != 0)?;
        // The user can move things meanwhile, so the rest goes by descriptor.
        let dir = fs::openat(&top, parent(name), DIRECTORY | OFlags::PATH, Mode::empty()).ok()?;
        let stat = fs::fstat(&dir).ok().filter(|stat| stat.st_uid != 0)?;
        Some(Self { dir, stat, leaf })
    }

    /// Makes the file for the user. One that is there already may be anybody's, and stays so.
    pub fn create(&self) -> io::Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        self.hand_over(fs::openat(&self.dir, self.leaf, flags, Mode::RUSR | Mode::WUSR)?);
        Ok(())
    }

    pub fn make_dir(&self) -> io::Result<()> {
        fs::mkdirat(&self.dir, self.leaf, Mode::RWXU)?;
        let made = fs::openat(&self.dir, self.leaf, DIRECTORY, Mode::empty())?;
        // With anything in it besides `.` and `..`, another directory has been moved to its name.
        if fs::Dir::read_from(&made)?.nth(2).is_none() {
            self.hand_over(made);
        }
        Ok(())
    }

    fn hand_over(&self, made: OwnedFd) {
        // Some filesystems have no owners, or do not let root change them. The pool works all the same.
        let _ = fs::fchown(made, Some(Uid::from_raw(self.stat.st_uid)), Some(Gid::from_raw(self.stat.st_gid)));
    }
}

/// Gives a refused access to `path` its cause and the way out. Any other error stays as it is.
pub fn explain_denial(disk: &Path, path: &Path, error: io::Error) -> io::Error {
    if error.raw_os_error() != Some(libc::EACCES) {
        return error;
    }
    // What cannot even be looked at lies in a directory that is closed.
    let Some((closed, found)) = path.ancestors().find_map(|path| Some((path, path.metadata().ok()?))) else {
        return error;
    };
    let (me, mode) = (geteuid().as_raw(), found.mode() & 0o7777);
    let top = show(if closed.starts_with(disk) { disk } else { closed });
    let way_out = if me == 0 {
        "its filesystem refuses even root, so check how that is exported and mounted".to_owned()
    } else if !closed.starts_with(disk) {
        format!("run pbfs with sudo, or get access to {top}")
    } else if found.uid() == me {
        format!("run `chmod -R u+rwX {top}`")
    } else {
        format!("run pbfs with sudo, or take the disk back with `sudo chown -R {} {top}`", user_name(me))
    };
    let (closed, owner) = (show(closed), user_name(found.uid()));
    io::Error::new(
        ErrorKind::PermissionDenied,
        format!("{DENIED}: {closed} has the owner {owner} and the mode {mode:03o}; {way_out}"),
    )
}

/// The number, for a user who is not a local one. Asking a directory service could hang.
fn user_name(uid: u32) -> String {
    let (users, number) = (std::fs::read("/etc/passwd").unwrap_or_default(), uid.to_string());
    let users = String::from_utf8_lossy(&users);
    let line = users.lines().find(|line| line.split(':').nth(2) == Some(&number));
    line.and_then(|line| line.split(':').next()).map_or(number.clone(), str::to_owned)
}
