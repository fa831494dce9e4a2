//! Where a daemon's socket lies: in a runtime directory, which a container does not share unless it is given it.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, socket_with};
use rustix::process::geteuid;

use crate::mount::Address;

/// The last resort, for a user without a session.
const SHARED_DIRECTORY: &str = "/tmp";
/// A younger socket may be about to be listened on.
const STALE_AFTER: Duration = Duration::from_secs(10);

/// Where a daemon of this user may have its socket, in the order in which it tries them.
fn directories(owner: u32) -> Vec<PathBuf> {
    let of_session = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let runtime = [(owner == 0).then(|| "/run".into()), Some(format!("/run/user/{owner}").into()), of_session];
    runtime.into_iter().flatten().map(|dir| dir.join("pbfs")).chain([SHARED_DIRECTORY.into()]).collect()
}

/// A socket that is bound. Dropping it leaves the file.
pub struct Socket {
    pub listener: UnixListener,
    pub path: PathBuf,
}

impl Socket {
    /// In the first directory that will do.
    pub fn bind(address: &Address) -> io::Result<Self> {
        let mut attempts = directories(geteuid().as_raw()).into_iter().map(|dir| Self::bind_in(&dir, address));
        let first = attempts.next().unwrap_or_else(|| Err(ErrorKind::NotFound.into()));
        first.or_else(|error| attempts.find(Result::is_ok).unwrap_or(Err(error)))
    }

    fn bind_in(dir: &Path, address: &Address) -> io::Result<Self> {
        if dir != Path::new(SHARED_DIRECTORY) {
            make_own_directory(dir)?;
        }
        remove_stale_sockets(dir);
        let path = dir.join(address.to_string());
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        Ok(Self { listener, path })
    }

    /// A user's runtime directory is emptied at the last logout, which the daemon may outlive.
    pub fn is_gone(&self) -> bool {
        self.path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }
}

fn make_own_directory(dir: &Path) -> io::Result<()> {
    let is_own = |dir: &Path| dir.symlink_metadata().map(|found| found.is_dir() && found.uid() == geteuid().as_raw());
    // `su` passes on the runtime directory of another user.
    if dir.parent().is_some_and(|parent| matches!(is_own(parent), Ok(true))) {
        let _ = DirBuilder::new().mode(0o755).create(dir);
    }
    if is_own(dir)? { Ok(()) } else { Err(ErrorKind::PermissionDenied.into()) }
}

/// Those that killed daemons have left.
fn remove_stale_sockets(dir: &Path) {
    let is_old_socket = |found: fs::Metadata| {
        let age = found.modified().ok().and_then(|time| time.elapsed().ok());
        found.file_type().is_socket() && found.uid() == geteuid().as_raw() && age > Some(STALE_AFTER)
    };
    for entry in dir.read_dir().into_iter().flatten().flatten() {
        let is_ours = entry.file_name().to_str().and_then(Address::from_source).is_some();
        let refuses = || {
            let connected = connect_to_path(&entry.path(), Duration::from_millis(1));
            connected.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        };
        if is_ours && entry.metadata().is_ok_and(is_old_socket) && refuses() {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Connecting and sending give up after `patience`. `ConnectionRefused` if no such daemon listens.
pub fn connect(address: &Address, owner: u32, patience: Duration) -> io::Result<UnixStream> {
    let name = address.to_string();
    if address.is_abstract() {
        return connect_to(&SocketAddrUnix::new_abstract_name(name.as_bytes())?, patience);
    }
    let usual = directories(owner).into_iter().map(|dir| dir.join(&name));
    let elsewhere = std::iter::once_with(|| listed_by_kernel(&name)).flatten();
    let mut failure = ErrorKind::ConnectionRefused;
    for path in usual.chain(elsewhere) {
        match connect_to_path(&path, patience) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
            Err(error) if error.kind() == ErrorKind::PermissionDenied && geteuid().as_raw() != owner => {
                failure = error.kind()
            }
            Err(_) => {}
            connected => return connected,
        }
    }
    Err(failure.into())
}

/// Finds a socket in a runtime directory that only the daemon's environment names.
fn listed_by_kernel(name: &str) -> Vec<PathBuf> {
    let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap_or_default()).into_owned();
    let paths = table.lines().filter_map(|line| Some(PathBuf::from(&line[line.find(" /")? + 1..])));
    paths.filter(|path| path.ends_with(name)).collect()
}

fn connect_to_path(path: &Path, patience: Duration) -> io::Result<UnixStream> {
    connect_to(&SocketAddrUnix::new(path)?, patience)
}

/// Without a limit, this would wait for ever once the queue of a stopped daemon is full.
fn connect_to(address: &SocketAddrUnix, patience: Duration) -> io::Result<UnixStream> {
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    set_socket_timeout(&socket, Timeout::Send, Some(patience))?;
    retry_on_intr(|| rustix::net::connect(&socket, address))?;
    Ok(socket.into())
}
