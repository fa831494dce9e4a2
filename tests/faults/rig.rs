//! A pool with known contents, on plain directories or on loop devices, and ways to look at it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{MIB, PBFS, Pool, keep_descriptors_private, snapshot, write_random_file, write_tree};
use crate::device::Device;

/// Small shards make many segments of little data.
pub const SMALL: &[&str] = &["--shard-size", "128K"];

/// The exit code of `status`, `repair` and `scrub` for a pool that is not healthy.
pub const UNHEALTHY: i32 = 3;

pub struct Rig {
    pool: Pool,
    /// One for each disk, or none.
    pub devices: Vec<Device>,
    expected: BTreeMap<PathBuf, String>,
    _mount_points: Option<TempDir>,
}

impl Deref for Rig {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

impl Rig {
    pub fn new(pool: Pool) -> Self {
        Self { pool, devices: Vec::new(), expected: BTreeMap::new(), _mount_points: None }
    }

    pub fn on_directories(disks: usize, args: &[&str]) -> Self {
        let mut rig = Self::new(Pool::new(disks));
        rig.mount(&[SMALL, args].concat());
        rig
    }

    /// Not mounted yet. Sizes are in MiB.
    pub fn with_devices(sizes: &[u64]) -> Self {
        keep_descriptors_private();
        let top = tempfile::Builder::new().prefix("pbfs-test-").tempdir().unwrap();
        let dir = |number| top.path().canonicalize().unwrap().join(format!("d{number}"));
        let devices: Vec<_> =
            sizes.iter().zip(1..).map(|(size, number)| Device::new(dir(number), size * MIB)).collect();
        let pool = Pool::on(devices.iter().map(|device| device.dir.clone()).collect());
        Self { pool, devices, expected: BTreeMap::new(), _mount_points: Some(top) }
    }

    pub fn on_devices(disks: usize, args: &[&str]) -> Self {
        let mut rig = Self::with_devices(&vec![96; disks]);
        rig.mount(&[SMALL, args].concat());
        rig
    }

    pub fn device(&self, number: usize) -> &Device {
        &self.devices[number - 1]
    }

    pub fn data(&self) -> PathBuf {
        self.mnt.join("data")
    }

    /// Adds small files and one large one, durably, to what [`verify`](Self::verify) expects.
    pub fn store(&mut self, name: &str, mib: u64) {
        let (dir, seed) = (self.data().join(name), self.expected.len() as u64);
        write_tree(&dir, seed, 20);
        write_random_file(&dir.join("large"), seed, mib * MIB);
        self.sync();
        self.expected.extend(snapshot(&dir).into_iter().map(|(path, what)| (Path::new(name).join(path), what)));
    }

    pub fn delete(&mut self, name: &str) {
        fs::remove_dir_all(self.data().join(name)).unwrap();
        self.sync();
        self.expected.retain(|path, _| !path.starts_with(name));
    }

    #[track_caller]
    pub fn verify(&self) {
        crate::common::drop_cache(&self.data());
        let mut found = snapshot(&self.data());
        found.remove(Path::new(""));
        for path in found.keys().chain(self.expected.keys()) {
            assert_eq!(found.get(path), self.expected.get(path), "{path:?}");
        }
    }

    /// Shows that the pool can do without these disks, and leaves it unmounted and unchanged.
    #[track_caller]
    pub fn verify_without(&mut self, lost: &[usize]) {
        if self.is_mounted() {
            self.unmount();
        }
        let plain = self.devices.is_empty();
        lost.iter().for_each(|&number| if plain { self.pull(number) } else { self.device(number).unmount() });
        self.mount(&["-o", "ro"]);
        self.verify();
        self.unmount();
        lost.iter().for_each(|&number| if plain { self.restore(number) } else { self.device(number).mount() });
    }

    /// Waits until the pool has healed by itself, and returns its status.
    #[track_caller]
    pub fn await_whole(&self) -> Value {
        self.wait_for("the pool is whole", |status| {
            status["health"] == "healthy" && status["can_lose"] == status["code"]["parity"]
        })
    }

    #[track_caller]
    pub fn assert_scrubs_clean(&self) {
        let status = self.pbfs(&["scrub", "mnt", "--json"]).ok().json();
        assert_eq!(status["scrub"]["damaged"], 0, "{status:#}");
    }

    /// Starts a command that the test is going to cut short.
    pub fn start(&self, args: &[&str]) -> Child {
        let mut command = Command::new(PBFS);
        command.args(args).current_dir(&self.root).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
    }

    /// Waits until work of this kind is under way and has got somewhere.
    #[track_caller]
    pub fn await_progress(&self, kind: &str, bytes: u64) -> Value {
        self.wait_for(&format!("a {kind} is under way"), |status| {
            let (done, total) = (&status["activity"]["bytes_done"], &status["activity"]["bytes_total"]);
            status["activity"]["kind"] == kind && (bytes..count(total)).contains(&count(done))
        })
    }

    /// The disk's row of the status.
    pub fn row(&self, number: usize) -> Value {
        let status = self.status();
        let mut rows = status["disks"].as_array().unwrap().iter();
        rows.find(|row| row["path"] == self.disk(number).to_str().unwrap()).cloned().unwrap_or_default()
    }

    /// The disks that hold the metadata.
    pub fn mirrors(&self) -> Vec<usize> {
        let status = self.status();
        let rows = status["disks"].as_array().unwrap().iter().filter(|row| row["mirror"] == true);
        rows.map(|row| 1 + self.disks.iter().position(|disk| row["path"] == disk.to_str().unwrap()).unwrap()).collect()
    }

    /// In the order of their segments.
    pub fn shards(&self, number: usize) -> Vec<PathBuf> {
        let mut files = files(self.disk(number));
        files.retain(|file| file.strip_prefix(self.disk(number)).unwrap().components().count() == 3);
        files
    }

    /// Bytes that the files on all disks take.
    pub fn raw_usage(&self) -> u64 {
        let files = self.disks.iter().flat_map(|disk| files(disk));
        files.filter_map(|file| Some(fs::metadata(file).ok()?.blocks() * 512)).sum()
    }

    /// Of every file in `root` but the log: equal before and after something that wrote nothing.
    pub fn fingerprint(&self) -> BTreeMap<PathBuf, String> {
        let mut all = snapshot(&self.root);
        all.retain(|path, _| path != Path::new("") && path != Path::new("log"));
        all
    }
}

/// Sorted. What vanishes meanwhile is left out.
pub fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut all: Vec<_> = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    all.sort();
    all
}

#[track_caller]
pub fn count(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

pub fn write_durably(path: &Path, data: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data)?;
    file.sync_all()
}

#[track_caller]
pub fn assert_errno<T>(result: io::Result<T>, errno: i32) {
    assert_eq!(result.err().map(|error| error.raw_os_error()), Some(Some(errno)));
}
