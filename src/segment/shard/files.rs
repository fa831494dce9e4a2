//! Writes, lists and deletes shard files.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::format::Image;
use super::names::ShardDir;
use crate::disk::{self, Disk, Lane, Pending};
use crate::error::Result;
use crate::pool::{DiskId, Member, Pool};
use crate::segment::geometry::SegmentId;
use crate::segment::geometry::ShardName;
use crate::weighted_lru::WeightedLru;

const TEMPORARY: &str = ".new";
/// Deletions per request, so that none outlasts the deadline.
const DELETE_BATCH: usize = 16;
/// The files whose sizes one request asks for.
const SIZE_BATCH: usize = 128;

/// The shard directories that are known to survive a power cut, which saves a flush per shard.
struct DurableDirs(Mutex<WeightedLru<(DiskId, ShardDir), bool>>);

impl Default for DurableDirs {
    fn default() -> Self {
        Self(Mutex::new(WeightedLru::new(4096)))
    }
}

impl DurableDirs {
    fn create(&self, disk: &dyn Disk, key: (DiskId, ShardDir), file: &str) -> io::Result<()> {
        let is_durable = self.0.lock().get(&key).is_some_and(|&durable| durable);
        match is_durable.then(|| disk.create(file)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => self.0.lock().put(key, false, 1),
            Some(result) => return result,
            None => {}
        }
        let dir = disk::parent(file);
        disk::allow(ErrorKind::AlreadyExists, disk.make_dir(dir))?;
        disk.sync_dir(disk::parent(dir))?;
        self.0.lock().put(key, true, 1);
        disk.create(file)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storing {
    Durably,
    /// Durably, and the file that is there stays until the new one is whole.
    InPlaceOfOld,
    /// [`ShardFiles::flush`] has to follow.
    Unflushed,
}

pub struct ShardFiles {
    pool: Arc<Pool>,
    durable_dirs: Arc<DurableDirs>,
}

impl ShardFiles {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { pool, durable_dirs: Arc::default() }
    }

    pub fn write(&self, member: &Member, image: &Image, how: Storing) -> Pending<()> {
        let replace = how == Storing::InPlaceOfOld;
        let (file, parts, durable) = (image.name.file(member), image.parts.clone(), self.durable_dirs.clone());
        let key = (member.id(), ShardDir::of(image.name.segment));
        let is_long = parts.iter().map(|part| part.len()).sum::<usize>() > disk::PIECE;
        let drive = member.drive().clone();
        member.write(if is_long { Lane::LongWrite } else { Lane::Bulk }, move |disk| {
            let target = if replace { format!("{file}{TEMPORARY}") } else { file.clone() };
            let parts: Vec<&[u8]> = parts.iter().map(|part| &part[..]).collect();
            let write = || {
                disk.forget(&target);
                durable.create(disk, key, &target)?;
                if disk.len(&target)? > 0 {
                    disk.set_len(&target, 0)?;
                }
                disk::write_in_pieces(&drive, disk, &target, &parts)?;
                if how == Storing::Unflushed {
                    return Ok(());
                }
                disk.sync(&target)?;
                if replace {
                    disk.rename(&target, &file)?;
                }
                disk.sync_dir(disk::parent(&file))
            };
            let written = write();
            disk.forget(&target);
            // A file that may not be opened is not one that this write has begun.
            if written.as_ref().is_err_and(|error| !disk::is_denial(error)) {
                let _ = disk.remove(&target);
            }
            written
        })
    }

    /// Makes shard files that are there durable, with their names and those of their directories. The first
    /// flush does the work for all, since no other long write comes between them.
    pub fn flush(&self, member: &Member, names: &[ShardName]) -> Pending<()> {
        let (files, drive): (Vec<_>, _) =
            (names.iter().map(|name| name.file(member)).collect(), member.drive().clone());
        member.write(Lane::LongWrite, move |disk| {
            for file in &files {
                disk.sync(file)?;
                disk.forget(file);
                drive.note_progress();
            }
            let dirs: BTreeSet<_> = files.iter().map(|file| disk::parent(file)).collect();
            dirs.iter().try_for_each(|dir| disk.sync_dir(dir))?;
            dirs.first().map_or(Ok(()), |dir| disk.sync_dir(disk::parent(dir)))
        })
    }

    /// Deletes shard files. A durable commit must show that nothing needs them; what fails, or what
    /// a power cut brings back, is left for the reconciler.
    pub fn delete(&self, mut shards: Vec<(DiskId, ShardName)>) {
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

    pub fn dirs(&self, member: &Member) -> Result<Vec<ShardDir>> {
        let owner = member.clone();
        member
            .drive()
            .submit(Lane::Scan, move |disk| ShardDir::list(disk, &owner))
            .wait()
            .map_err(|error| member.annotate(error))
    }

    /// The shards in one directory.
    pub fn list(&self, member: &Member, dir: ShardDir) -> Pending<Vec<ShardName>> {
        let owner = member.clone();
        member.drive().submit(Lane::Scan, move |disk| dir.shards(disk, &owner))
    }

    /// Like [`list`](Self::list), and also removes half-written replacements, so no repair may be running.
    /// An empty directory is removed too, unless a segment from `first_unrecorded` on may go there.
    pub fn list_and_prune(
        &self,
        member: &Member,
        dir: ShardDir,
        first_unrecorded: SegmentId,
    ) -> Pending<Vec<ShardName>> {
        let (owner, closed) = (member.clone(), dir < ShardDir::of(first_unrecorded));
        member.drive().submit(Lane::Scan, move |disk| {
            let (path, leaves) = (owner.file(&dir.name()), dir.leaves(disk, &owner)?);
            let temporary =
                leaves.iter().filter(|leaf| leaf.strip_suffix(TEMPORARY).and_then(ShardName::parse).is_some());
            temporary.for_each(|leaf| _ = disk.remove(&format!("{path}/{leaf}")));
            // A process that was killed may have left the name of a healed shard unflushed.
            let _ = disk.sync_dir(&path);
            if closed && leaves.is_empty() {
                let _ = disk.remove_dir(&path);
            }
            Ok(dir.shards_among(&leaves))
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
