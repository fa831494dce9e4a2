//! Real disks that fail in real ways: ext4 on loop devices, and a cgroup that slows them down.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::{major, minor};
use tempfile::NamedTempFile;

use crate::common::{KIB, MIB, random_bytes, run, wait_until};

/// For cleaning up, which must go on whatever state the test has left.
pub fn attempt(command: &mut Command) {
    let _ = command.stderr(Stdio::null()).status();
}

/// Its image is in memory, so that only the filesystem on it decides what a power cut loses.
pub struct Device {
    image: NamedTempFile,
    options: &'static str,
    pub dir: PathBuf,
}

impl Device {
    /// Formats a device with ext4 and mounts it on `dir`.
    pub fn new(dir: PathBuf, size: u64) -> Self {
        // Lazy initialisation would write to a disk that is meant to be idle.
        let mut mkfs = Command::new("mkfs.ext4");
        mkfs.args(["-q", "-b", "4096", "-m", "0", "-i", "16384", "-E", "lazy_itable_init=0,lazy_journal_init=0"]);
        Self::format(dir, size, mkfs, "loop,errors=remount-ro")
    }

    /// With btrfs, which copies on write. It also compresses, as ZFS does, so zeros take no space.
    pub fn btrfs(dir: PathBuf, size: u64) -> Self {
        let mut mkfs = Command::new("mkfs.btrfs");
        mkfs.args(["-q", "--metadata", "single"]);
        Self::format(dir, size, mkfs, "loop,compress-force=lzo,nodiscard")
    }

    fn format(dir: PathBuf, size: u64, mut mkfs: Command, options: &'static str) -> Self {
        let image = tempfile::Builder::new().prefix("pbfs-").tempfile_in("/dev/shm").unwrap();
        image.as_file().set_len(size).unwrap();
        run(mkfs.arg(image.path())).ok();
        fs::create_dir_all(&dir).unwrap();
        let device = Self { image, options, dir };
        device.mount();
        device
    }

    pub fn image(&self) -> &Path {
        self.image.path()
    }

    pub fn mount(&self) {
        self.mount_from(self.image());
    }

    /// Mounts it from a file that serves its image.
    pub fn mount_from(&self, source: &Path) {
        run(Command::new("mount").args(["-o", self.options]).arg(source).arg(&self.dir)).ok();
    }

    /// Waits for a daemon that has given the disk up to let go of it.
    pub fn unmount(&self) {
        wait_until(&format!("{} can be unmounted", self.dir.display()), || {
            run(Command::new("umount").arg(&self.dir)).code == Some(0)
        });
    }

    /// Leaves the bare mount point, whoever still has files open.
    pub fn detach(&self) {
        run(Command::new("umount").arg("--lazy").arg(&self.dir)).ok();
    }

    /// Every request fails from now on, and what was not flushed is lost. This is `xfs_io -x -c shutdown`,
    /// which cannot be run while a daemon is stopped: a child closes the files it inherits, and waits.
    pub fn cut_power(&self) {
        const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d;
        const NO_LOG_FLUSH: u32 = 2;
        let top = File::open(&self.dir).unwrap();
        self.assert_mounted();
        // SAFETY: the request reads one u32 from its argument.
        assert_eq!(unsafe { libc::ioctl(top.as_raw_fd(), EXT4_IOC_SHUTDOWN, &NO_LOG_FLUSH) }, 0);
    }

    pub fn restore_power(&self) {
        self.unmount();
        self.mount();
    }

    /// Writes hang until the guard is dropped.
    pub fn freeze(&self) -> Frozen {
        self.assert_mounted();
        run(Command::new("fsfreeze").arg("--freeze").arg(&self.dir)).ok();
        Frozen(self.dir.clone())
    }

    /// What ext4 does when it finds itself corrupt.
    pub fn turn_read_only(&self) {
        let node = fs::canonicalize(format!("/sys/dev/block/{}", self.number())).unwrap();
        fs::write(Path::new("/sys/fs/ext4").join(node.file_name().unwrap()).join("trigger_fs_error"), "test").unwrap();
    }

    /// Another program takes every last block, with bytes that do not compress. Returns its file. One large write
    /// is not enough: it fails while there is still room for a small shard.
    pub fn fill(&self) -> PathBuf {
        let dir = self.dir.join("lost+found");
        fs::create_dir_all(&dir).unwrap();
        let path = dir.join("filler");
        let mut file = File::options().append(true).create(true).open(&path).unwrap();
        for size in [MIB, 4 * KIB, 4 * KIB] {
            let bytes = random_bytes(size, size as usize);
            while file.write_all(&bytes).is_ok() {}
            self.flush();
        }
        path
    }

    pub fn flush(&self) {
        rustix::fs::syncfs(File::open(&self.dir).unwrap()).unwrap();
    }

    /// A fault aimed at a bare mount point would hit the filesystem that the tests run on.
    fn assert_mounted(&self) {
        let [inner, outer] = [&*self.dir, self.dir.parent().unwrap()].map(|dir| fs::metadata(dir).unwrap().dev());
        assert_ne!(inner, outer, "{} is not mounted", self.dir.display());
    }

    fn number(&self) -> String {
        self.assert_mounted();
        let device = fs::metadata(&self.dir).unwrap().dev();
        format!("{}:{}", major(device), minor(device))
    }

    pub fn traffic(&self) -> Traffic {
        let stat = fs::read_to_string(format!("/sys/dev/block/{}/stat", self.number())).unwrap();
        let fields: Vec<u64> = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
        Traffic { read: fields[2] * 512, written: fields[6] * 512 }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        attempt(Command::new("umount").arg("--lazy").arg(&self.dir));
    }
}

/// As the block layer counts it, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub read: u64,
    pub written: u64,
}

pub struct Frozen(PathBuf);

impl Drop for Frozen {
    /// This is `fsfreeze --unfreeze`. A child would first close the files it inherits, and so wait for
    /// a daemon that waits for this disk.
    fn drop(&mut self) {
        const FITHAW: libc::Ioctl = 0xc004_5878;
        if let Ok(top) = File::open(&self.0) {
            // SAFETY: the request does not use its argument.
            unsafe { libc::ioctl(top.as_raw_fd(), FITHAW, 0) };
        }
    }
}

/// A cgroup, of either version, that holds one process and limits what it gets of some devices.
pub struct Throttle {
    group: PathBuf,
    unified: bool,
    limited: Vec<String>,
}

impl Throttle {
    pub fn new(pid: u32) -> Self {
        let unified = !Path::new("/sys/fs/cgroup/blkio").exists();
        let top = Path::new(if unified { "/sys/fs/cgroup" } else { "/sys/fs/cgroup/blkio" });
        if unified {
            fs::write(top.join("cgroup.subtree_control"), "+io").unwrap();
        }
        let throttle = Self { group: top.join(format!("pbfs-test-{pid}")), unified, limited: Vec::new() };
        fs::create_dir(&throttle.group).unwrap();
        fs::write(throttle.group.join("cgroup.procs"), pid.to_string()).unwrap();
        throttle
    }

    /// In bytes a second; zero for no limit.
    pub fn limit(&mut self, device: &Device, read: u64, write: u64) {
        self.limited.push(device.number());
        self.set(&device.number(), read, write).unwrap();
    }

    fn set(&self, device: &str, read: u64, write: u64) -> std::io::Result<()> {
        if self.unified {
            let [read, write] = [read, write].map(|rate| if rate == 0 { "max".into() } else { rate.to_string() });
            return fs::write(self.group.join("io.max"), format!("{device} rbps={read} wbps={write}"));
        }
        fs::write(self.group.join("blkio.throttle.read_bps_device"), format!("{device} {read}"))?;
        fs::write(self.group.join("blkio.throttle.write_bps_device"), format!("{device} {write}"))
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        self.limited.iter().for_each(|device| _ = self.set(device, 0, 0));
        // A thread that starts or ends just now can keep the group busy for a moment.
        for _ in 0..100 {
            for pid in fs::read_to_string(self.group.join("cgroup.procs")).unwrap_or_default().lines() {
                let _ = fs::write(self.group.with_file_name("cgroup.procs"), pid);
            }
            if fs::remove_dir(&self.group).is_ok() {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}
