//! Where shard files lie on a disk.

use std::io::{self, ErrorKind};

use crate::disk::Disk;
use crate::pool::Member;
use crate::segment::geometry::{SegmentId, ShardName};

/// A directory holds the shards of 4,096 consecutive segments.
const DIR_BITS: u32 = 12;

/// One directory of shard files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardDir(u64);

impl ShardDir {
    pub fn of(segment: SegmentId) -> Self {
        Self(segment.0 >> DIR_BITS)
    }

    pub fn first(self) -> SegmentId {
        SegmentId(self.0 << DIR_BITS)
    }

    pub fn last(self) -> SegmentId {
        SegmentId(self.first().0 | ((1 << DIR_BITS) - 1))
    }

    pub fn name(self) -> String {
        format!("{:013x}", self.0)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let dir = Self(u64::from_str_radix(name, 16).ok()?);
        (Self::of(dir.first()) == dir && dir.name() == name).then_some(dir)
    }

    /// The shard directories that a member has.
    pub fn list(disk: &dyn Disk, member: &Member) -> io::Result<Vec<Self>> {
        Ok(disk.list(member.file("").trim_end_matches('/'))?.iter().filter_map(|name| Self::parse(name)).collect())
    }

    /// All the names in it; none if it does not exist.
    pub fn leaves(self, disk: &dyn Disk, member: &Member) -> io::Result<Vec<String>> {
        match disk.list(&member.file(&self.name())) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            leaves => leaves,
        }
    }

    pub fn shards_among(self, leaves: &[String]) -> Vec<ShardName> {
        leaves.iter().filter_map(|leaf| ShardName::parse(leaf)).filter(|name| Self::of(name.segment) == self).collect()
    }

    pub fn shards(self, disk: &dyn Disk, member: &Member) -> io::Result<Vec<ShardName>> {
        Ok(self.shards_among(&self.leaves(disk, member)?))
    }
}

impl ShardName {
    fn leaf(self) -> String {
        format!("{}.{}", self.segment, self.node)
    }

    pub fn file(self, member: &Member) -> String {
        member.file(&format!("{}/{}", ShardDir::of(self.segment).name(), self.leaf()))
    }

    pub fn parse(leaf: &str) -> Option<Self> {
        let (segment, node) = leaf.split_once('.')?;
        let name = Self { segment: SegmentId(u64::from_str_radix(segment, 16).ok()?), node: node.parse().ok()? };
        (name.leaf() == leaf).then_some(name)
    }
}
