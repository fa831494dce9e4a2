//! Where shard files lie on a disk, and how they are written, listed and deleted.

use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use super::Segments;
use super::cache::Budgeted;
use super::layout::SegmentId;
use super::shard::Image;
use crate::disk::{self, Access, Disk, Lane, Pending};
use crate::error::Result;
use crate::pool::{DiskId, Member};

/// A directory holds the shards of 4,096 consecutive segments.
const SHELF_BITS: u32 = 12;
const TEMPORARY: &str = ".new";
/// Deletions per request, so that none outlasts the deadline.
const DELETE_BATCH: usize = 16;
/// Likewise for asking the sizes of files.
const SIZE_BATCH: usize = 128;

/// One directory of shard files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shelf(u64);

impl Shelf {
    pub fn of(segment: SegmentId) -> Self {
        Self(segment.0 >> SHELF_BITS)
    }

    pub fn first(self) -> SegmentId {
        SegmentId(self.0 << SHELF_BITS)
    }

    pub fn last(self) -> SegmentId {
        SegmentId(self.first().0 | ((1 << SHELF_BITS) - 1))
    }

    fn name(self) -> String {
        format!("{:013x}", self.0)
    }

    fn parse(name: &str) -> Option<Self> {
        let shelf = Self(u64::from_str_radix(name, 16).ok()?);
        (Self::of(shelf.first()) == shelf && shelf.name() == name).then_some(shelf)
    }

    /// The shelves that a member has.
    pub(super) fn list(disk: &dyn Disk, member: &Member) -> io::Result<Vec<Self>> {
        Ok(disk.list(member.file("").trim_end_matches('/'))?.iter().filter_map(|name| Self::parse(name)).collect())
    }

    /// All names on it; none if it does not exist.
    fn leaves(self, disk: &dyn Disk, member: &Member) -> io::Result<Vec<String>> {
        match disk.list(&member.file(&self.name())) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            leaves => leaves,
        }
    }

    fn shards_among(self, leaves: &[String]) -> Vec<ShardName> {
        leaves.iter().filter_map(|leaf| ShardName::parse(leaf)).filter(|name| Self::of(name.segment) == self).collect()
    }

    pub(super) fn shards(self, disk: &dyn Disk, member: &Member) -> io::Result<Vec<ShardName>> {
        Ok(self.shards_among(&self.leaves(disk, member)?))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardName {
    pub segment: SegmentId,
    pub node: usize,
}

impl ShardName {
    fn leaf(self) -> String {
        format!("{}.{}", self.segment, self.node)
    }

    pub(super) fn file(self, member: &Member) -> String {
        member.file(&format!("{}/{}", Shelf::of(self.segment).name(), self.leaf()))
    }

    fn parse(leaf: &str) -> Option<Self> {
        let (segment, node) = leaf.split_once('.')?;
        let name = Self { segment: SegmentId(u64::from_str_radix(segment, 16).ok()?), node: node.parse().ok()? };
        (name.leaf() == leaf).then_some(name)
    }
}

/// The shelves known to survive a power cut, which saves a flush per shard.
pub(super) struct Settled(Mutex<Budgeted<(DiskId, Shelf), bool>>);

impl Default for Settled {
    fn default() -> Self {
        Self(Mutex::new(Budgeted::new(4096)))
    }
}

impl Settled {
    fn create(&self, disk: &dyn Disk, key: (DiskId, Shelf), file: &str) -> io::Result<()> {
        let settled = self.0.lock().get(&key).is_some_and(|&settled| settled);
        match settled.then(|| disk.create(file)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => self.0.lock().put(key, false, 1),
            Some(result) => return result,
            None => {}
        }
        let shelf = disk::parent(file);
        disk::allow(ErrorKind::AlreadyExists, disk.make_dir(shelf))?;
        disk.sync_dir(disk::parent(shelf))?;
        self.0.lock().put(key, true, 1);
        disk.create(file)
    }
}

impl Segments {
    /// Stores a shard durably. With `replace`, the file that is there stays until the new one is whole.
    pub fn write_shard(&self, member: &Member, image: &Image, replace: bool) -> Pending<()> {
        let (file, parts, settled) = (image.name.file(member), image.parts.clone(), self.shelves.clone());
        let key = (member.id(), Shelf::of(image.name.segment));
        member.write(Lane::Bulk, move |disk| {
            let target = if replace { format!("{file}{TEMPORARY}") } else { file.clone() };
            let parts: Vec<&[u8]> = parts.iter().map(|part| &part[..]).collect();
            let write = || {
                disk.forget(&target);
                settled.create(disk, key, &target)?;
                if disk.len(&target)? > 0 {
                    disk.set_len(&target, 0)?;
                }
                disk.write(&target, 0, &parts, Access::Direct)?;
                disk.sync(&target)?;
                if replace {
                    disk.rename(&target, &file)?;
                }
                disk.sync_dir(disk::parent(&file))
            };
            let written = write();
            disk.forget(&target);
            written.inspect_err(|_| _ = disk.remove(&target))
        })
    }

    /// Makes a shard file that is there durable, with its name and that of its shelf.
    pub fn flush_shard(&self, member: &Member, name: ShardName) -> Pending<()> {
        let file = name.file(member);
        member.write(Lane::Bulk, move |disk| {
            let shelf = disk::parent(&file);
            disk.sync(&file)?;
            disk.sync_dir(shelf)?;
            disk.sync_dir(disk::parent(shelf))
        })
    }

    /// Deletes shard files. A durable commit must show that nothing needs them; what fails, or what
    /// a power cut brings back, is left for the next sweep.
    pub fn delete_shards(&self, mut shards: Vec<(DiskId, ShardName)>) {
        shards.sort_unstable();
        let mut deletions = Vec::new();
        for batch in shards.chunk_by(|a, b| a.0 == b.0).flat_map(|same_disk| same_disk.chunks(DELETE_BATCH)) {
            let Some(member) = self.pool.member(batch[0].0) else { continue };
            let files: Vec<_> = batch.iter().map(|(_, name)| name.file(&member)).collect();
            deletions.push(member.write(Lane::Bulk, move |disk| {
                files.iter().try_for_each(|file| disk::allow(ErrorKind::NotFound, disk.remove(file)))
            }));
        }
        deletions.into_iter().for_each(|deletion| _ = deletion.wait());
    }

    pub fn shelves(&self, member: &Member) -> Result<Vec<Shelf>> {
        let owner = member.clone();
        member
            .drive()
            .submit(Lane::Scan, move |disk| Shelf::list(disk, &owner))
            .wait()
            .map_err(|error| member.blame(error))
    }

    /// The shards on a shelf.
    pub fn list_shelf(&self, member: &Member, shelf: Shelf) -> Pending<Vec<ShardName>> {
        let owner = member.clone();
        member.drive().submit(Lane::Scan, move |disk| shelf.shards(disk, &owner))
    }

    /// Like [`list_shelf`](Self::list_shelf), and also removes half-written replacements, so no repair may
    /// be running, and the shelf itself if it is empty and no new segment can go there.
    pub fn tidy_shelf(&self, member: &Member, shelf: Shelf) -> Pending<Vec<ShardName>> {
        let (owner, closed) = (member.clone(), shelf < Shelf::of(self.first_unrecorded()));
        member.drive().submit(Lane::Scan, move |disk| {
            let (dir, leaves) = (owner.file(&shelf.name()), shelf.leaves(disk, &owner)?);
            let temporary =
                leaves.iter().filter(|leaf| leaf.strip_suffix(TEMPORARY).and_then(ShardName::parse).is_some());
            temporary.for_each(|leaf| _ = disk.remove(&format!("{dir}/{leaf}")));
            // A process that was killed may have left the name of a healed shard unflushed.
            let _ = disk.sync_dir(&dir);
            if closed && leaves.is_empty() {
                let _ = disk.remove_dir(&dir);
            }
            Ok(shelf.shards_among(&leaves))
        })
    }

    /// The lengths of shard files, with zero for one that cannot be told.
    pub fn sizes(&self, member: &Member, names: &[ShardName]) -> Vec<u64> {
        let ask = |batch: &[ShardName]| {
            let files: Vec<_> = batch.iter().map(|name| name.file(member)).collect();
            let sizes = member
                .drive()
                .submit(Lane::Scan, move |disk| Ok(files.iter().map(|file| disk.len(file).unwrap_or(0)).collect()));
            sizes.wait().unwrap_or_else(|_| vec![0; batch.len()])
        };
        names.chunks(SIZE_BATCH).flat_map(ask).collect()
    }
}
