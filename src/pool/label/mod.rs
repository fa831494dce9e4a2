//! The label: what every disk says about itself and its pool.

mod features;
mod history;
mod ids;
pub mod quorum;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut};

pub use features::Feature;
use features::KNOWN_FEATURES;
use history::Start;
pub use history::{History, Position};
pub use ids::{DiskId, PoolId};

use crate::code::Params;
use crate::disk::Place;
use crate::error::{Error, Result};
use crate::{text, wire};

/// The magic, the frame, and the version at the start of the body are the same in every format.
const MAGIC: &[u8; 8] = b"pbfslabl";
const FORMAT_VERSION: u32 = 1;
const MOUNTINGS_KEPT: usize = 64;
/// Segment ids, root numbers and journal stamps have an epoch as their upper half.
pub const MAX_EPOCH: u64 = u32::MAX as u64;
pub const MAX_LABEL: usize = 4 << 20;
pub const SHARD_SIZES: RangeInclusive<u32> = 4 << 10..=64 << 20;
pub const DEFAULT_SHARD: u32 = 8 << 20;
/// With shards this long, a hard disk gains time from the symbols that a repair skips.
const LONG_SHARD: u32 = 32 << 20;
/// The cleaner's reserve grows with the shards, so they may do so only where this many fit on every disk.
const LONG_SHARDS_PER_DISK: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Takes new data, and counts towards the majority.
    Active,
    /// Gone for so long that the others carry its share. Active again once it is back.
    Out,
    /// Removed or replaced. It is read until no segment needs it, then dropped.
    Leaving,
    Spare,
}

const ROLES: [Role; 4] = [Role::Active, Role::Out, Role::Leaving, Role::Spare];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub id: DiskId,
    pub role: Role,
    /// Where it was last seen; empty if the pool has moved since.
    pub path: PathBuf,
    /// What `path` lay under at that time, which tells a fresh disk from a bare mount point.
    pub mount_point: PathBuf,
    /// The disk's path within its filesystem at that time, which shows a bare mount point behind a bind mount.
    pub subtree: PathBuf,
}

impl Entry {
    /// Notes where the disk is now.
    pub fn locate(&mut self, path: &Path, place: &Place) {
        self.path = path.to_owned();
        self.mount_point.clone_from(&place.mount_point);
        self.subtree.clone_from(&place.subtree);
    }

    pub fn name(&self) -> String {
        if self.path.as_os_str().is_empty() { format!("disk {}", self.id) } else { text::show(&self.path) }
    }
}

/// One opening of the pool for writing. Copies of a pool, and halves that were forced to write,
/// differ in these from where they parted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mounting {
    /// The epoch of the first label that lists it. The mounting may write data once the label after that is committed.
    pub epoch: u64,
    /// Random.
    pub id: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub pool: PoolId,
    /// What the pool uses that not every release can read.
    pub features: u64,
    /// Rises with every change, and at every mount that writes.
    pub epoch: u64,
    /// The latest mountings, oldest first.
    pub mountings: Vec<Mounting>,
    /// The code of new segments.
    pub code: Params,
    /// The size of a shard that any pool can afford. The journal and the margin follow from it.
    pub shard_size: u32,
    /// The size up to which shards may grow beyond that, once it has been settled.
    pub shard_limit: Option<u32>,
    pub members: Vec<Entry>,
    /// While the voters change: the old ones, whose majority is needed as well.
    pub outgoing: Vec<DiskId>,
    /// The disks that hold every acknowledged commit. Empty until the metadata is first written.
    pub mirrors: Vec<DiskId>,
    pub history: History,
}

/// Refuses a code that is wider than this many working disks.
pub fn check_width(code: Params, disks: usize) -> Result<()> {
    if code.n() <= disks {
        return Ok(());
    }
    Err(Error::refused(format!(
        "{code} needs {} working disks, and there would be {disks}; add disks, or lower --data or --parity",
        code.n()
    )))
}

impl Label {
    pub fn voters(&self) -> Vec<DiskId> {
        self.members.iter().filter(|entry| entry.role == Role::Active).map(|entry| entry.id).collect()
    }

    pub fn entry(&self, id: DiskId) -> Option<&Entry> {
        self.members.iter().find(|entry| entry.id == id)
    }

    /// The names of the active members that are not `present`, for a message.
    pub fn missing(&self, present: impl Fn(DiskId) -> bool) -> String {
        let missing = self.members.iter().filter(|entry| entry.role == Role::Active && !present(entry.id));
        missing.map(Entry::name).collect::<Vec<_>>().join(", ")
    }

    pub fn set_role(&mut self, id: DiskId, role: Role) {
        self.members.iter_mut().filter(|entry| entry.id == id).for_each(|entry| entry.role = role);
    }

    /// The bytes that shards leave free on every disk, for the journal and the growth of the metadata.
    pub fn margin(&self) -> u64 {
        (4 << 20) + 4 * u64::from(self.shard_size)
    }

    pub fn longest_shard(&self) -> u32 {
        self.shard_limit.unwrap_or(self.shard_size)
    }

    /// Lets a pool that was made with the default size have long shards, if each disk has `room` to spare.
    pub fn allow_long_shards(&mut self, room: u64) {
        if self.shard_size == DEFAULT_SHARD && room >= LONG_SHARDS_PER_DISK * u64::from(LONG_SHARD) {
            self.shard_limit.get_or_insert(LONG_SHARD);
        }
    }

    pub fn has_feature(&self, feature: Feature) -> bool {
        self.features & feature as u64 != 0
    }

    /// The code, the members and the mirrors on one line, for the log.
    pub fn summary(&self) -> String {
        let describe = |entry: &Entry| {
            let mirror = if self.mirrors.contains(&entry.id) { ", mirror" } else { "" };
            format!("{} ({}, {:?}{mirror})", entry.name(), entry.id, entry.role)
        };
        let members: Vec<_> = self.members.iter().map(describe).collect();
        format!("{} on {}", self.code, members.join(", "))
    }

    /// Lists a new mounting, which carries on from `position`.
    pub fn note_mounting(&mut self, position: Position, forced: bool) {
        self.mountings.push(Mounting { epoch: self.epoch, id: fastrand::u64(..) });
        self.mountings.drain(..self.mountings.len().saturating_sub(MOUNTINGS_KEPT));
        self.history.starts.push(Start { epoch: self.epoch, position, forced });
        let remembered = &self.mountings;
        self.history.starts.retain(|start| remembered.iter().any(|mounting| mounting.epoch == start.epoch));
    }

    /// The last mounting that may have written anything but labels.
    pub fn last_mounting(&self) -> Option<&Mounting> {
        self.mountings.iter().rfind(|mounting| mounting.epoch < self.epoch)
    }

    /// Whether a disk that carries `other` has taken no write that this label's history lacks.
    pub fn descends_from(&self, other: &Self) -> bool {
        if other.epoch > self.epoch {
            return false;
        }
        let Some(theirs) = other.last_mounting() else { return true };
        let is_too_old_to_check = self.mountings.first().is_some_and(|oldest| theirs.epoch < oldest.epoch);
        if is_too_old_to_check {
            return true;
        }
        let Some(index) = self.mountings.iter().position(|ours| ours == theirs) else { return false };
        // The disk may also hold the first label of a mounting that got no further.
        let unfinished = u64::from(other.mountings.last() != Some(theirs));
        self.mountings.get(index + 1).is_none_or(|next| other.epoch - unfinished < next.epoch)
    }

    pub fn encode(&self, disk: DiskId) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u32(FORMAT_VERSION);
        out.put_u64(self.features);
        out.put_u128(self.pool.0);
        out.put_u32(disk.0);
        out.put_u64(self.epoch);
        out.put_u16(self.mountings.len() as u16);
        self.mountings.iter().flat_map(|mounting| [mounting.epoch, mounting.id]).for_each(|field| out.put_u64(field));
        wire::put_params(&mut out, self.code);
        out.put_u32(self.shard_size);
        out.put_u16(self.members.len() as u16);
        for entry in &self.members {
            out.put_u32(entry.id.0);
            out.put_u8(entry.role as u8);
            wire::put_blob(&mut out, entry.path.as_os_str().as_bytes());
            wire::put_blob(&mut out, entry.mount_point.as_os_str().as_bytes());
        }
        for ids in [&self.outgoing, &self.mirrors] {
            out.put_u16(ids.len() as u16);
            ids.iter().for_each(|id| out.put_u32(id.0));
        }
        self.members.iter().for_each(|entry| wire::put_blob(&mut out, entry.subtree.as_os_str().as_bytes()));
        self.history.put(&mut out);
        out.put_u32(self.shard_limit.unwrap_or(0));
        wire::frame(MAGIC, 0, &out)
    }

    /// `None` if the bytes are damaged; an error if they are whole but from a newer release.
    pub fn decode(bytes: &[u8]) -> Result<Option<(DiskId, Self)>> {
        let Some(mut body) = wire::unframe(MAGIC, 0, bytes) else { return Ok(None) };
        let newer = |what: String| {
            Error::new(libc::ENOTSUP, format!("the pool has {what}, which this release cannot read; upgrade pbfs"))
        };
        if let Ok(version) = body.try_get_u32()
            && version != FORMAT_VERSION
        {
            return Err(newer(format!("format version {version}")));
        }
        let Ok(features) = body.try_get_u64() else { return Ok(None) };
        let unknown = features & !KNOWN_FEATURES;
        if unknown != 0 {
            return Err(newer(format!("feature flags {unknown:#x}")));
        }
        Ok(Self::parse(features, &mut body).ok().filter(|(_, label)| label.is_sound()))
    }

    fn parse(features: u64, body: &mut &[u8]) -> Result<(DiskId, Self)> {
        fn path(body: &mut &[u8]) -> Result<PathBuf> {
            Ok(OsStr::from_bytes(wire::get_blob(body)?).into())
        }
        fn entry(body: &mut &[u8]) -> Result<Entry> {
            let id = DiskId(body.try_get_u32()?);
            let role = *ROLES.get(usize::from(body.try_get_u8()?)).ok_or_else(|| Error::malformed("label"))?;
            Ok(Entry { id, role, path: path(body)?, mount_point: path(body)?, subtree: PathBuf::new() })
        }
        fn ids(body: &mut &[u8]) -> Result<Vec<DiskId>> {
            (0..body.try_get_u16()?).map(|_| Ok(DiskId(body.try_get_u32()?))).collect()
        }
        let (pool, disk) = (PoolId(body.try_get_u128()?), DiskId(body.try_get_u32()?));
        let mut label = Self {
            pool,
            features,
            epoch: body.try_get_u64()?,
            mountings: (0..body.try_get_u16()?)
                .map(|_| Ok(Mounting { epoch: body.try_get_u64()?, id: body.try_get_u64()? }))
                .collect::<Result<_>>()?,
            code: wire::get_params(body)?,
            shard_size: body.try_get_u32()?,
            shard_limit: None,
            members: (0..body.try_get_u16()?).map(|_| entry(body)).collect::<Result<_>>()?,
            outgoing: ids(body)?,
            mirrors: ids(body)?,
            history: History::default(),
        };
        // The first release ends its labels here, and ignores what follows.
        if body.has_remaining() {
            for entry in &mut label.members {
                entry.subtree = path(body)?;
            }
            label.history = History::get(body)?;
            label.shard_limit = body.try_get_u32().ok().filter(|&limit| limit != 0);
        } else {
            // Only a crash in the middle of a mount can leave a listed mirror without that mount's label.
            label.history.mirrors_epoch = label.last_mounting().map_or(0, |mounting| mounting.epoch);
        }
        Ok((disk, label))
    }

    fn is_sound(&self) -> bool {
        let ids: BTreeSet<_> = self.members.iter().map(|entry| entry.id).collect();
        ids.len() == self.members.len()
            && !ids.contains(&DiskId::NONE)
            && !self.voters().is_empty()
            && self.mirrors.iter().all(|id| ids.contains(id))
            && SHARD_SIZES.contains(&self.shard_size)
            && (self.shard_size..=*SHARD_SIZES.end()).contains(&self.longest_shard())
            && self.epoch < MAX_EPOCH
    }
}
