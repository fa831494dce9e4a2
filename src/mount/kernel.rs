//! Mounts and unmounts: by system call where that is permitted, and else through fusermount3.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::{Errno, retry_on_intr};
use rustix::mount::UnmountFlags;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::{getgid, getuid};

use super::guard::open_abort_file;
use super::loop_device::{self, LoopDevice};
use super::options::MountOptions;
use super::table::Entry;
use crate::error::{Error, Result};
use crate::text::{escape, show};

const DEVICE: &str = "/dev/fuse";
const FUSERMOUNT: &str = "fusermount3";

/// Fails, with advice, where such a mount cannot be made.
pub fn check_devices(options: &MountOptions) -> Result<()> {
    open_device()?;
    if options.blkdev {
        loop_device::open_control()?;
    }
    Ok(())
}

fn open_device() -> Result<File> {
    File::options().read(true).write(true).open(DEVICE).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "ask for read and write access to it, or mount as root",
            _ => "run `modprobe fuse`, or give the container the device",
        };
        Error::new(error.raw_os_error().unwrap_or(libc::ENODEV), format!("cannot open {DEVICE}: {error}; {advice}"))
    })
}

/// The connection on which the new mount's requests arrive.
pub(super) fn mount(path: &Path, options: &MountOptions) -> Result<OwnedFd> {
    if !path.is_dir() {
        return Err(Error::new(libc::ENOTDIR, "it is not a directory; give an empty directory as the mount point"));
    }
    let device = open_device()?;
    let (fd, uid, gid) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{}", options.driver_options());
    let data = CString::new(data).map_err(io::Error::from)?;
    if options.blkdev {
        return mount_on_loop_device(path, options, &data).map(|()| device.into());
    }
    match rustix::mount::mount(options.source(), path, "fuse.pbfs", options.kernel_flags()?, &*data) {
        Ok(()) => Ok(device.into()),
        Err(Errno::PERM) => mount_as_user(path, options),
        Err(errno) => Err(io::Error::from(errno).into()),
    }
}

fn mount_on_loop_device(path: &Path, options: &MountOptions, data: &CStr) -> Result<()> {
    let (source, flags) = (options.source(), options.kernel_flags()?);
    let mount = || Ok(rustix::mount::mount(source, path, "fuseblk.pbfs", flags, data)?);
    LoopDevice::new(source)?.under_name(source, mount).map_err(|error| {
        let cause = format!("the kernel refuses a fuseblk mount: {error}; in a container, mount with -o noblkdev");
        Error::new(Error::from(error).errno(), cause)
    })
}

fn mount_as_user(path: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    // As its standard input, the socket reaches this child and no other.
    let mut command = Command::new(FUSERMOUNT);
    command.args(["-o", &options.for_fusermount()?, "--"]).arg(path);
    command.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs));
    fusermount(command)?;

    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    retry_on_intr(|| recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC))
        .map_err(io::Error::from)?;
    let connection = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    connection.ok_or_else(|| Error::io(format!("{FUSERMOUNT} handed over no connection; reinstall the fuse3 package")))
}

fn fusermount(mut command: Command) -> Result<()> {
    let output = command.env("LC_ALL", "C").stdout(Stdio::null()).output().map_err(|error| {
        let cause = format!("cannot run {FUSERMOUNT}, which a user other than root needs: {error}");
        Error::new(libc::ENOENT, format!("{cause}; install the fuse3 package"))
    })?;
    if output.status.success() { Ok(()) } else { Err(classify(&escape(output.stderr.trim_ascii()))) }
}

/// fusermount3 exits with 1 whatever has gone wrong, so its words are all there is to tell the kind of error by.
fn classify(said: &str) -> Error {
    if said.contains("user_allow_other") {
        Error::new(libc::EPERM, "allow_other needs the line `user_allow_other` in /etc/fuse.conf, or root")
    } else if said.ends_with("Device or resource busy") {
        busy()
    } else {
        Error::new(libc::EPERM, format!("{said}; use a mount point of your own, or run as root"))
    }
}

fn busy() -> Error {
    Error::new(libc::EBUSY, "it is busy; close the programs that use it (`fuser -vm` lists them) and try again")
}

/// Fails every request to a FUSE mount, those that are waiting too, without asking its daemon. It may stay mounted.
pub fn cut_connection(mount: &Entry) -> Result<()> {
    // This way comes first because it lets the daemon tell the cut from an orderly unmount.
    let Err(error) = open_abort_file(mount.device).and_then(|file| Ok(rustix::io::write(file, b"1")?)) else {
        return Ok(());
    };
    match rustix::mount::unmount(&mount.path, UnmountFlags::FORCE) {
        Ok(()) | Err(Errno::BUSY) => Ok(()),
        Err(errno) => Err(Error::new(
            errno.raw_os_error(),
            format!(
                "cannot cut the connection of {}: {error}; run this as root, or as the user who mounted it while \
                 /sys/fs/fuse/connections is mounted",
                show(&mount.path)
            ),
        )),
    }
}

/// Unmounts whatever is at `path`, also if its daemon is dead. `lazy` detaches it even while busy.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let outcome = match rustix::mount::unmount(path, if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() }) {
        Ok(()) => Ok(()),
        Err(Errno::PERM) => {
            let mut command = Command::new(FUSERMOUNT);
            command.args([if lazy { "-uz" } else { "-u" }, "--"]).arg(path).stdin(Stdio::null());
            fusermount(command)
        }
        Err(Errno::BUSY) => Err(busy()),
        Err(Errno::INVAL) => Err(Error::refused("nothing is mounted there")),
        Err(errno) => Err(io::Error::from(errno).into()),
    };
    outcome.map_err(|error| error.context(format!("cannot unmount {}", show(path))))
}
