//! What a label records about the pool's commits, by which a copy of the metadata that is out of date,
//! or that belongs to another history, is told from a current one.

use bytes::{Buf, BufMut};

use super::ids::DiskId;
use crate::error::Result;

/// A commit's place in the pool's history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The number of the root.
    pub root: u64,
    /// How many journal records follow that root.
    pub records: u32,
    /// The checksum of the last of them, or else the journal's id. Equal chains mean equal contents.
    pub chain: u64,
}

impl Position {
    /// Whether this is `other` or a later commit.
    pub fn includes(self, other: Self) -> bool {
        self.chain == other.chain || (self.root, self.records) > (other.root, other.records)
    }

    /// Whether a single commit on top of `base` could have got this far. A mirror can hold one commit
    /// that was never acknowledged, but not two.
    pub fn is_within_one_commit_of(self, base: Self) -> bool {
        let one_record = self.root == base.root && self.records <= base.records.saturating_add(1);
        // The first root that an epoch writes jumps to a multiple of 2^32.
        let next_root = self.root == base.root.saturating_add(1) || self.root.is_multiple_of(1 << 32);
        base.includes(self) || one_record || (next_root && self.records == 0)
    }

    fn put(self, out: &mut Vec<u8>) {
        out.put_u64(self.root);
        out.put_u32(self.records);
        out.put_u64(self.chain);
    }

    fn get(input: &mut &[u8]) -> Result<Self> {
        Ok(Self { root: input.try_get_u64()?, records: input.try_get_u32()?, chain: input.try_get_u64()? })
    }
}

/// The commit that a mounting carried on from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Start {
    /// The epoch of the mounting.
    pub epoch: u64,
    pub position: Position,
    /// Whether `--force` chose it, so that even one later commit may have been acknowledged.
    pub forced: bool,
}

/// The first release drops all this when it writes a label. The defaults then claim nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct History {
    /// One for each of the label's mountings that recorded it, oldest first.
    pub starts: Vec<Start>,
    /// A commit that every listed mirror is known to hold.
    pub floor: Position,
    /// Every listed mirror is known to have taken a label of at least this epoch.
    pub mirrors_epoch: u64,
    /// Whether the pool was idle and healthy at `floor`. Only the labels that were written at that
    /// moment say so: it is never set on a disk that has come back since.
    pub at_rest: bool,
    /// Listed mirrors that may have wrong or missing pages.
    pub unverified_mirrors: Vec<DiskId>,
    /// Whether a page that is in use has been found to have no right copy.
    pub metadata_lost: bool,
}

impl History {
    /// Where the pool carried on from each time that it was mounted after `epoch`, oldest first.
    pub fn starts_after(&self, epoch: u64) -> impl Iterator<Item = &Start> {
        self.starts.iter().filter(move |start| start.epoch > epoch)
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        out.put_u16(self.starts.len() as u16);
        for start in &self.starts {
            out.put_u64(start.epoch);
            start.position.put(out);
            out.put_u8(start.forced.into());
        }
        self.floor.put(out);
        out.put_u64(self.mirrors_epoch);
        out.put_u8(self.at_rest.into());
        out.put_u8(self.metadata_lost.into());
        out.put_u16(self.unverified_mirrors.len() as u16);
        self.unverified_mirrors.iter().for_each(|id| out.put_u32(id.0));
    }

    pub(super) fn get(input: &mut &[u8]) -> Result<Self> {
        fn start(input: &mut &[u8]) -> Result<Start> {
            Ok(Start { epoch: input.try_get_u64()?, position: Position::get(input)?, forced: input.try_get_u8()? != 0 })
        }
        Ok(Self {
            starts: (0..input.try_get_u16()?).map(|_| start(input)).collect::<Result<_>>()?,
            floor: Position::get(input)?,
            mirrors_epoch: input.try_get_u64()?,
            at_rest: input.try_get_u8()? != 0,
            metadata_lost: input.try_get_u8()? != 0,
            unverified_mirrors: (0..input.try_get_u16()?)
                .map(|_| Ok(DiskId(input.try_get_u32()?)))
                .collect::<Result<_>>()?,
        })
    }
}
