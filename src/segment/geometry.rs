//! A segment's identity, its geometry, and its row in the segment table.

use std::fmt;
use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::code::{Cell, Params};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pool::DiskId;
use crate::wire;

/// No release reads a stripe or a shard that is larger than this.
const MAX_STRIPE: usize = 512 << 20;
const MAX_SHARD: usize = 64 << 20;
/// Symbols are whole blocks, unless that padding would waste much; then multiples of this.
const SMALL_SYMBOL: usize = 64;
/// Where the checksums start in a shard file.
pub(super) const TABLE_OFFSET: usize = 64;

/// The epoch of the mount that made it, then a count, so that none is used twice even after a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId(pub u64);

impl SegmentId {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);

    pub(super) fn first_of(epoch: u64) -> Self {
        Self(epoch << 32)
    }

    pub fn epoch(self) -> u64 {
        self.0 >> 32
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardName {
    pub segment: SegmentId,
    pub node: usize,
}

/// A run of bytes in a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub segment: SegmentId,
    pub offset: u32,
    pub len: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    /// `len` bytes of it, from `skip` on.
    pub fn slice(self, skip: u64, len: u64) -> Self {
        Self { offset: self.offset + skip as u32, len: len as u32, ..self }
    }
}

/// Data fills the stripe column by column: symbol `i` is cell (node `i % k`, column `i / k`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub code: Params,
    /// Bytes of data; the rest of the data cells is zero.
    pub len: usize,
    pub symbol: usize,
}

fn granule(symbol: usize) -> usize {
    if symbol >= 8 * BLOCK { BLOCK } else { SMALL_SYMBOL }
}

impl Geometry {
    /// The data that fits in a stripe whose shards have at most `shard_size` bytes.
    pub fn capacity(code: Params, shard_size: usize) -> usize {
        let symbol = shard_size.min(MAX_STRIPE / code.n()) / code.m();
        (symbol - symbol % granule(symbol)).max(SMALL_SYMBOL) * code.k() * code.m()
    }

    /// The smallest stripe that holds `len` bytes.
    pub fn fit(code: Params, len: usize) -> Self {
        let symbol = len.div_ceil(code.k() * code.m()).max(1);
        Self { code, len, symbol: symbol.next_multiple_of(granule(symbol)) }
    }

    pub(super) fn padded_len(&self) -> usize {
        self.symbol * self.code.k() * self.code.m()
    }

    /// A shard's symbols, padded to whole blocks.
    pub fn body_len(&self) -> usize {
        (self.symbol * self.code.m()).next_multiple_of(BLOCK)
    }

    pub(super) fn header_len(&self) -> usize {
        (TABLE_OFFSET + 8 * (self.body_len() / BLOCK)).next_multiple_of(BLOCK)
    }

    pub fn file_len(&self) -> u64 {
        (self.header_len() + self.body_len()) as u64
    }

    /// The cell that holds a byte of data, and how far into it.
    pub(super) fn locate(&self, offset: usize) -> (Cell, usize) {
        let index = offset / self.symbol;
        (Cell { node: index % self.code.k(), column: index / self.code.k() }, offset % self.symbol)
    }

    /// Where `range` of a data cell lies in the segment's data.
    pub(super) fn in_data(&self, cell: Cell, range: &Range<usize>) -> Range<usize> {
        let start = (cell.column * self.code.k() + cell.node) * self.symbol;
        start + range.start..start + range.end
    }

    /// Where `range` of a cell lies in its shard's body.
    pub(super) fn in_body(&self, cell: Cell, range: &Range<usize>) -> Range<usize> {
        cell.column * self.symbol + range.start..cell.column * self.symbol + range.end
    }

    pub(super) fn cells_of(&self, node: usize) -> impl Iterator<Item = Cell> + use<> {
        (0..self.code.m()).map(move |column| Cell { node, column })
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        wire::put_params(out, self.code);
        out.put_u32(self.len as u32);
        out.put_u32(self.symbol as u32);
    }
}

/// Cuts `range` at every multiple of `step`.
pub(super) fn cut(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    let indices = if range.is_empty() { 0..0 } else { range.start / step..range.end.div_ceil(step) };
    indices.map(move |index| (index * step).max(range.start)..((index + 1) * step).min(range.end))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub disk: DiskId,
    /// A checksum of the shard's header. It is known even if the shard was never written, and proves a rebuilt one.
    pub digest: u32,
}

/// A sealed segment. Only where its shards lie ever changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub id: SegmentId,
    pub geometry: Geometry,
    /// Random, so that the shards of an attempt that a crash cut short never pass for these.
    pub salt: u32,
    /// By node.
    pub shards: Vec<Placement>,
}

impl Segment {
    pub fn shard_name(&self, node: usize) -> ShardName {
        ShardName { segment: self.id, node }
    }

    pub fn disks(&self) -> Vec<DiskId> {
        self.shards.iter().map(|shard| shard.disk).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.geometry.put(&mut out);
        out.put_u32(self.salt);
        for shard in &self.shards {
            out.put_u32(shard.disk.0);
            out.put_u32(shard.digest);
        }
        out
    }

    pub fn decode(id: SegmentId, mut row: &[u8]) -> Result<Self> {
        let code = wire::get_params(&mut row)?;
        let geometry = Geometry { code, len: row.try_get_u32()? as usize, symbol: row.try_get_u32()? as usize };
        let shard = geometry.symbol.saturating_mul(code.m());
        if geometry != Geometry::fit(code, geometry.len)
            || shard > MAX_SHARD
            || shard.saturating_mul(code.n()) > MAX_STRIPE
        {
            return Err(Error::malformed("segment geometry"));
        }
        let salt = row.try_get_u32()?;
        let shards =
            (0..code.n()).map(|_| Ok(Placement { disk: DiskId(row.try_get_u32()?), digest: row.try_get_u32()? }));
        Ok(Self { id, geometry, salt, shards: shards.collect::<Result<_>>()? })
    }
}
