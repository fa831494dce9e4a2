//! Finds shards that were written later than a label says, which shows that the label is stale.

use std::collections::BTreeMap;
use std::io;

use bytes::Buf;

use super::format::MAGIC;
use super::names::ShardDir;
use crate::disk::{self, Disk, Lane, unless_damaged};
use crate::error::Result;
use crate::pool::{DiskId, Label, Member, PoolId};
use crate::segment::geometry::ShardName;
use crate::segment::geometry::{SegmentId, TABLE_OFFSET};
use crate::wire;

/// A directory is believed if one of its first few files is a shard of the pool.
const FILES_TRIED: usize = 4;

/// For each disk that has shards of a later epoch than the label's, the latest such epoch.
pub fn later_epochs<'a>(label: &Label, members: impl IntoIterator<Item = &'a Member>) -> Result<BTreeMap<DiskId, u64>> {
    let start = |member: &'a Member| {
        let (pool, epoch, reader) = (label.pool, label.epoch, member.clone());
        (member, member.drive().submit(Lane::Scan, move |disk| later_epoch(disk, &reader, pool, epoch)))
    };
    let mut found = BTreeMap::new();
    for (member, look) in members.into_iter().map(start).collect::<Vec<_>>() {
        let epoch = unless_damaged(look.wait()).map_err(|error| member.annotate(error))?.flatten();
        found.extend(epoch.map(|epoch| (member.id(), epoch)));
    }
    Ok(found)
}

fn later_epoch(disk: &dyn Disk, member: &Member, pool: PoolId, epoch: u64) -> io::Result<Option<u64>> {
    let mut dirs = ShardDir::list(disk, member)?;
    dirs.retain(|dir| dir.first().epoch() > epoch);
    dirs.sort_unstable();
    for dir in dirs.into_iter().rev() {
        for name in dir.shards(disk, member)?.into_iter().take(FILES_TRIED) {
            if stored_identity(disk, member, name)? == Some((pool, name.segment)) {
                return Ok(Some(name.segment.epoch()));
            }
        }
    }
    Ok(None)
}

fn stored_identity(disk: &dyn Disk, member: &Member, name: ShardName) -> io::Result<Option<(PoolId, SegmentId)>> {
    let header = unless_damaged(disk::read_file(disk, &name.file(member), TABLE_OFFSET))?;
    let mut body = header.as_deref().and_then(|header| wire::unframe(MAGIC, 0, header)).unwrap_or_default();
    Ok(body.try_get_u128().ok().map(PoolId).zip(body.try_get_u64().ok().map(SegmentId)))
}
