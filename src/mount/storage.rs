//! Finds the drives under a mount, through partitions, logical volumes, arrays and subvolumes.
//!
//! It reads only what the kernel and udev have noted, so it wakes no disk.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use rustix::fs::makedev;

use super::table::Entry;
use crate::text::escape;

/// A volume on an encrypted array of partitions has four.
const MOST_LAYERS: usize = 16;
/// The serial number follows this many bytes in its page of SCSI product data.
const PAGE_HEADER: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Storage {
    /// Equal for the mounts that share their free space.
    pub filesystem: u64,
    /// A number for each drive. If none can be found, the filesystem stands in for them.
    pub drives: Vec<u64>,
}

impl Storage {
    pub fn unknown(filesystem: u64) -> Self {
        Self { filesystem, drives: vec![filesystem] }
    }
}

/// What tells somebody which drive to pull. For a filesystem on several drives, each field is a list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nameplate {
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
}

pub(super) struct Sysfs {
    /// The directory that holds sys, dev and run.
    root: PathBuf,
}

fn number_for(name: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    hasher.finish()
}

fn name_of(node: &Path) -> String {
    escape(node.file_name().unwrap_or_default().as_encoded_bytes())
}

fn entries_of(dir: PathBuf) -> impl Iterator<Item = PathBuf> {
    dir.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

fn as_text(bytes: &[u8]) -> Option<String> {
    let text = bytes.split(|&byte| byte == 0).next()?.trim_ascii();
    (!text.is_empty()).then(|| escape(text))
}

fn read_text(path: PathBuf) -> Option<String> {
    as_text(&std::fs::read(path).ok()?)
}

/// The datasets of a ZFS pool share its drives and its free space.
fn zfs_pool(mount: &Entry) -> Option<&str> {
    mount.source.split('/').next().filter(|_| ["zfs", "fuse.zfs"].contains(&mount.kind.as_str()))
}

impl Sysfs {
    pub fn of_this_machine() -> Self {
        Self { root: "/".into() }
    }

    pub fn storage(&self, mount: &Entry) -> Storage {
        // Unlike stat, the table of mounts has one number for all subvolumes of a btrfs filesystem.
        let filesystem = zfs_pool(mount).map_or(makedev(mount.device.0, mount.device.1), number_for);
        let drives: Vec<_> = self.drives(mount).iter().map(number_for).collect();
        if drives.is_empty() { Storage::unknown(filesystem) } else { Storage { filesystem, drives } }
    }

    pub fn nameplate(&self, mount: &Entry) -> Nameplate {
        let drives = self.drives(mount);
        let list = |field: &dyn Fn(&Path) -> Option<String>| {
            let values: Vec<_> = drives.iter().map(|drive| field(drive)).collect();
            let is_known = values.iter().any(Option::is_some);
            is_known.then(|| values.iter().map(|value| value.as_deref().unwrap_or("-")).collect::<Vec<_>>().join(", "))
        };
        Nameplate {
            device: list(&|drive| Some(format!("/dev/{}", name_of(drive))))
                .or_else(|| as_text(mount.source.as_bytes())),
            // The kernel has only the first 16 characters of the model of a SATA disk.
            model: list(&|drive| {
                self.udev_property(drive, "ID_MODEL").or_else(|| read_text(drive.join("device/model")))
            }),
            serial: list(&|drive| self.udev_property(drive, "ID_SERIAL_SHORT").or_else(|| serial_number(drive))),
        }
    }

    /// The drivers of virtual disks say that they rotate, whatever lies behind them.
    pub fn rotates(&self, mount: &Entry) -> bool {
        self.drives(mount).iter().any(|drive| {
            let is_virtual = ["vd", "xvd"].iter().any(|prefix| name_of(drive).starts_with(prefix));
            !is_virtual && read_text(drive.join("queue/rotational")).is_some_and(|flag| flag == "1")
        })
    }

    /// Their directories in sysfs.
    fn drives(&self, mount: &Entry) -> BTreeSet<PathBuf> {
        let mut drives = BTreeSet::new();
        self.devices(mount).iter().for_each(|device| add_drives_under(device, MOST_LAYERS, &mut drives));
        drives
    }

    /// The block devices that the filesystem itself uses.
    fn devices(&self, mount: &Entry) -> Vec<PathBuf> {
        let by_number = self.root.join(format!("sys/dev/block/{}:{}", mount.device.0, mount.device.1));
        if by_number.exists() {
            return vec![by_number];
        }
        let Some(source) = mount.source.strip_prefix("/dev/").map(|name| self.root.join("dev").join(name)) else {
            return Vec::new();
        };
        let name = name_of(&source.canonicalize().unwrap_or(source));
        let mut lists = entries_of(self.root.join("sys/fs/btrfs")).map(|filesystem| filesystem.join("devices"));
        match lists.find(|devices| mount.kind == "btrfs" && devices.join(&name).exists()) {
            Some(devices) => entries_of(devices).collect(),
            None => vec![self.root.join("sys/class/block").join(name)],
        }
    }

    fn udev_property(&self, drive: &Path, name: &str) -> Option<String> {
        let record = std::fs::read(self.root.join(format!("run/udev/data/b{}", read_text(drive.join("dev"))?))).ok()?;
        let prefix = format!("E:{name}=");
        record.split(|&byte| byte == b'\n').find_map(|line| as_text(line.strip_prefix(prefix.as_bytes())?))
    }
}

fn add_drives_under(device: &Path, layers: usize, drives: &mut BTreeSet<PathBuf>) {
    let Ok(mut node) = device.canonicalize() else { return };
    if node.join("partition").exists() {
        node.pop();
    }
    let below: Vec<_> = entries_of(node.join("slaves")).filter(|_| layers > 0).collect();
    below.iter().for_each(|device| add_drives_under(device, layers - 1, drives));
    drives.extend(below.is_empty().then_some(node));
}

fn serial_number(drive: &Path) -> Option<String> {
    let from_scsi = || as_text(std::fs::read(drive.join("device/vpd_pg80")).ok()?.get(PAGE_HEADER..)?);
    read_text(drive.join("device/serial")).or_else(from_scsi).or_else(|| read_text(drive.join("serial")))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::super::table::MountTable;
    use super::*;

    /// sda has two partitions. dm-0 lies on the second, and dm-1 on dm-0 and sdb. btrfs has sda1 and sdb.
    fn machine(root: &Path) -> Sysfs {
        let make_room = |path: &str| {
            let path = root.join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        for (path, contents) in [
            ("sys/block/sda/sda1/partition", "1"),
            ("sys/block/sda/sda2/partition", "2"),
            ("sys/block/sda/device/model", "Spinner 20T     \n"),
            ("sys/block/sda/device/vpd_pg80", "\0\x7f\0\x08  ZX1234"),
            ("sys/block/sda/queue/rotational", "1\n"),
            ("sys/block/sdb/dev", "8:16\n"),
            ("run/udev/data/b8:16", "S:disk/by-id/x\nE:ID_SERIAL_SHORT=WB99\n"),
        ] {
            std::fs::write(make_room(path), contents).unwrap();
        }
        for (link, node) in [
            ("sys/dev/block/8:1", "sda/sda1"),
            ("sys/dev/block/8:16", "sdb"),
            ("sys/dev/block/253:0", "dm-0"),
            ("sys/dev/block/253:1", "dm-1"),
            ("sys/block/dm-0/slaves/sda2", "sda/sda2"),
            ("sys/block/dm-1/slaves/dm-0", "dm-0"),
            ("sys/block/dm-1/slaves/sdb", "sdb"),
            ("sys/fs/btrfs/uuid/devices/sda1", "sda/sda1"),
            ("sys/fs/btrfs/uuid/devices/sdb", "sdb"),
        ] {
            symlink(root.join("sys/block").join(node), make_room(link)).unwrap();
        }
        Sysfs { root: root.to_owned() }
    }

    fn mount(device: &str, kind_and_source: &str) -> Entry {
        let table = MountTable::parse(format!("1 0 {device} / /d rw - {kind_and_source} rw").as_bytes());
        table.with_id(1).unwrap().clone()
    }

    #[test]
    fn partitions_volumes_and_subvolumes_lead_to_their_drives() {
        let temp = tempfile::tempdir().unwrap();
        let sysfs = machine(temp.path());
        let drives = |device, source| sysfs.storage(&mount(device, source)).drives;
        let (sda, sdb) = (drives("8:1", "ext4 /dev/sda1"), drives("8:16", "xfs /dev/sdb"));
        assert!(sda.len() == 1 && sdb.len() == 1 && sda != sdb);
        assert_eq!(drives("253:0", "ext4 /dev/mapper/a"), sda);
        assert_eq!(drives("253:1", "ext4 /dev/mapper/b"), [sda[0], sdb[0]]);
        assert_eq!(drives("0:40", "btrfs /dev/sdb"), [sda[0], sdb[0]]);
        assert!(sysfs.rotates(&mount("253:0", "ext4 a")) && !sysfs.rotates(&mount("8:16", "ext4 a")));

        let dataset = |device, name| sysfs.storage(&mount(device, name));
        assert_eq!(dataset("0:50", "zfs tank/a"), dataset("0:51", "zfs tank/b/c"));
        assert_ne!(dataset("0:50", "zfs tank/a"), dataset("0:52", "zfs tank2"));
    }

    #[test]
    fn the_nameplate_has_what_is_known_of_each_drive() {
        let temp = tempfile::tempdir().unwrap();
        let fields = |mount: &Entry, sysfs: &Sysfs| {
            let Nameplate { device, model, serial } = sysfs.nameplate(mount);
            [device, model, serial].map(Option::unwrap_or_default)
        };
        let sysfs = machine(temp.path());
        assert_eq!(fields(&mount("8:1", "ext4 /dev/sda1"), &sysfs), ["/dev/sda", "Spinner 20T", "ZX1234"]);
        assert_eq!(fields(&mount("253:1", "ext4 b"), &sysfs), ["/dev/sda, /dev/sdb", "Spinner 20T, -", "ZX1234, WB99"]);
        assert_eq!(fields(&mount("0:60", "nfs4 north:/disk"), &sysfs), ["north:/disk", "", ""]);
    }
}
