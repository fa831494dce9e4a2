//! Disks that reach the pool through bind mounts, as they do in a container.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{MIB, Pool, run, wait_until};
use crate::device::{Device, attempt};
use crate::rig::{Rig, SMALL, files};

struct Bind(PathBuf);

impl Bind {
    fn new(source: &Path, target: &Path) -> Self {
        fs::create_dir_all(target).unwrap();
        run(Command::new("mount").arg("--bind").arg(source).arg(target)).ok();
        Self(target.to_owned())
    }
}

impl Drop for Bind {
    fn drop(&mut self) {
        attempt(Command::new("umount").arg("--lazy").arg(&self.0));
    }
}

/// A pool whose third disk is bound from a directory of a device.
struct Container {
    rig: Rig,
    bind: Option<Bind>,
    device: Device,
    source: PathBuf,
    _top: Rig,
}

impl Container {
    fn new(subdirectory: &str) -> Self {
        let top = Rig::new(Pool::new(3));
        let device = Device::new(top.root.join("host"), 32 * MIB);
        let (rig, source) = (Rig::new(Pool::on(top.disks.clone())), device.dir.join(subdirectory));
        let mut container = Self { rig, bind: None, device, source, _top: top };
        container.start();
        container.rig.store("data", 2);
        container
    }

    fn start(&mut self) {
        fs::create_dir_all(&self.source).unwrap();
        self.bind = Some(Bind::new(&self.source, self.rig.disk(3)));
        self.rig.mount(SMALL);
    }

    fn restart_without_device(&mut self) {
        self.rig.unmount();
        self.bind = None;
        self.device.unmount();
        self.start();
        self.rig.wait_for("the directory is refused", |status| status.to_string().contains("bare mount point"));
    }

    fn await_rebuild(&self) {
        wait_until("the disk has shards", || !self.rig.shards(3).is_empty());
        self.rig.await_whole();
        self.rig.verify();
    }
}

#[test]
fn a_bound_bare_mount_point_is_left_empty_and_a_new_disk_there_is_rebuilt() {
    for subdirectory in ["", "pool"] {
        let mut container = Container::new(subdirectory);
        container.restart_without_device();
        let path = container.rig.disk(3).to_str().unwrap().to_owned();
        container.rig.pbfs(&["repair", "mnt"]);
        container.rig.pbfs(&["replace", "mnt", &path, &path]).exits(1).says("bare mount point");
        container.rig.unmount();
        assert_eq!(files(&container.device.dir), Vec::<PathBuf>::new());

        container.bind = None;
        container.device.mount();
        run(Command::new("find").arg(&container.device.dir).args(["-mindepth", "1", "-delete"])).ok();
        container.start();
        container.await_rebuild();
        container.rig.empty(3);
        container.await_rebuild();
    }
}

#[test]
fn the_operator_can_say_that_a_refused_directory_is_the_right_one() {
    let mut container = Container::new("");
    container.restart_without_device();
    let consent = container.rig.disk(3).join("use-this-disk");
    assert!(container.rig.status().to_string().contains(consent.to_str().unwrap()));
    File::create(&consent).unwrap();
    container.await_rebuild();
    assert!(!consent.exists());
}
