//! What the operator should know about this mount that does not affect its health.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::member::Member;
use crate::text::{show, show_all};

#[derive(Default)]
pub struct Warnings(Mutex<Vec<Warning>>);

struct Warning {
    /// The directory that it is about, if any.
    disk: Option<PathBuf>,
    text: String,
}

impl Warnings {
    pub fn add(&self, text: String) {
        self.0.lock().push(Warning { disk: None, text });
    }

    /// `predicate` follows the path in the sentence. The warning ends when the directory is added to the pool.
    pub(super) fn add_about(&self, disk: &Path, predicate: &str) {
        self.0.lock().push(Warning { disk: Some(disk.to_owned()), text: format!("{} {predicate}", show(disk)) });
    }

    pub(super) fn forget_about(&self, disks: &[PathBuf]) {
        self.0.lock().retain(|warning| warning.disk.as_ref().is_none_or(|disk| !disks.contains(disk)));
    }

    /// Those that were added, and one for each device that several of the `active` members share.
    pub(super) fn list(&self, active: &[Member]) -> Vec<String> {
        let mut warnings: Vec<_> = self.0.lock().iter().map(|warning| warning.text.clone()).collect();
        warnings
            .extend(shared_devices(active.iter().map(|member| (member.drive().path(), &member.place().drives[..]))));
        warnings
    }
}

/// Takes the path of each disk, and the drives under it.
pub fn shared_devices<'a>(disks: impl Iterator<Item = (&'a Path, &'a [u64])>) -> Vec<String> {
    let mut devices: BTreeMap<u64, Vec<_>> = BTreeMap::new();
    for (path, drives) in disks {
        drives.iter().for_each(|&drive| devices.entry(drive).or_default().push(path));
    }
    let warn = |paths: Vec<&Path>| match paths[..] {
        [first, _, _, .., last] => {
            format!("{} disks, from {} to {},", paths.len(), show(first), show(last))
        }
        _ => show_all(paths),
    };
    let shared: BTreeSet<_> = devices.into_values().filter(|paths| paths.len() > 1).collect();
    shared
        .into_iter()
        .map(|paths| format!("{} share one device and are lost together if it fails", warn(paths)))
        .collect()
}
