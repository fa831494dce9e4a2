//! The bytes of a shard file: an identity, a checksum per block, and the symbols. Nothing leaves
//! this file unverified.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;

use crate::clock::Instant;
use crate::disk::{self, BLOCK, Buffer, Disk, Drive};
use crate::pool::PoolId;
use crate::segment::geometry::ShardName;
use crate::segment::geometry::{Geometry, Segment, TABLE_OFFSET};
use crate::weighted_lru::WeightedLru;
use crate::wire;

pub const MAGIC: &[u8; 8] = b"pbfsshrd";
/// For this long after a scan, a read does not scan the same shard again.
const SCAN_HOLDS_FOR: Duration = Duration::from_secs(10);

/// The headers of recently read shards, by seed.
pub struct HeaderCache(Mutex<WeightedLru<u64, CachedHeader>>);

#[derive(Clone)]
struct CachedHeader {
    header: Arc<[u8]>,
    /// When a scan made the best it could of the header, if one did.
    scanned: Option<Instant>,
}

impl HeaderCache {
    pub fn new(budget: usize) -> Self {
        Self(Mutex::new(WeightedLru::new(budget)))
    }

    fn get(&self, shard: &Shard) -> Option<CachedHeader> {
        self.0.lock().get(&shard.seed).cloned()
    }

    fn put(&self, shard: &Shard, header: &[u8], scanned: Option<Instant>) {
        self.0.lock().put(shard.seed, CachedHeader { header: header.into(), scanned }, header.len());
    }

    pub fn put_scanned(&self, shard: &Shard, header: &[u8]) {
        self.put(shard, header, Some(Instant::now()));
    }

    pub fn was_just_scanned(&self, shard: &Shard) -> bool {
        self.get(shard).and_then(|cached| cached.scanned).is_some_and(|at| at.elapsed() < SCAN_HOLDS_FOR)
    }

    /// The header that the shard was sealed with, if that is here.
    pub fn sealed_header(&self, shard: &Shard) -> Option<Arc<[u8]>> {
        self.get(shard).map(|cached| cached.header).filter(|header| shard.is_sealed_header(header))
    }
}

/// One node's shard, as it should be.
pub struct Shard {
    pub name: ShardName,
    pub geometry: Geometry,
    identity: Vec<u8>,
    /// Derived from the identity, so that a stale or misplaced shard fails every block.
    seed: u64,
    /// From the row, once the segment is sealed.
    digest: Option<u32>,
}

/// A whole shard file in memory, in block-aligned parts; the header is the first.
#[derive(Clone)]
pub struct Image {
    pub name: ShardName,
    pub parts: Vec<Bytes>,
    pub digest: u32,
    /// Whether every block could be made.
    pub whole: bool,
    /// Whether it may be written over the stored file. Not so if it lacks blocks that the disk could
    /// not read there, since the disk may read them another time.
    pub supersedes: bool,
}

pub fn whole_blocks(range: &Range<usize>) -> Range<usize> {
    range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK)
}

/// Whether the error shows a damaged file, as opposed to a disk that did not answer.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::NotFound)
}

impl Shard {
    pub fn new(pool: PoolId, segment: &Segment, node: usize) -> Self {
        let mut body = Vec::with_capacity(TABLE_OFFSET);
        body.put_u128(pool.0);
        body.put_u64(segment.id.0);
        body.put_u8(node as u8);
        segment.geometry.put(&mut body);
        body.put_u32(segment.salt);
        let mut identity = wire::frame(MAGIC, 0, &body);
        identity.resize(TABLE_OFFSET, 0);
        let name = ShardName { segment: segment.id, node };
        let digest = segment.shards.get(node).map(|shard| shard.digest);
        Self { name, geometry: segment.geometry, seed: wire::checksum(0, &identity), identity, digest }
    }

    fn digest_of(&self, header: &[u8]) -> u32 {
        wire::checksum(self.seed, header) as u32
    }

    /// Whether this is, byte for byte, the header that the shard was sealed with.
    pub fn is_sealed_header(&self, header: &[u8]) -> bool {
        self.digest == Some(self.digest_of(header))
    }

    fn table_end(&self) -> usize {
        TABLE_OFFSET + 8 * (self.geometry.body_len() / BLOCK)
    }

    /// Whether everything in a header but its checksums is right.
    pub fn is_well_formed(&self, header: &[u8]) -> bool {
        header.starts_with(&self.identity) && header[self.table_end()..].iter().all(|&byte| byte == 0)
    }

    /// Works out the checksums of a `damaged` header from the whole body, if the row's digest proves
    /// the result. Filling in only the blank ones also works when a block elsewhere is wrong.
    pub fn restore_header(
        &self,
        damaged: &[u8],
        body: &[u8],
        is_unreadable: impl Fn(usize) -> bool,
    ) -> Option<Arc<[u8]>> {
        let mut header = damaged.to_vec();
        header[..TABLE_OFFSET].copy_from_slice(&self.identity);
        header[self.table_end()..].fill(0);
        for only_blank in [true, false] {
            for (index, (block, entry)) in body.chunks(BLOCK).zip(header[TABLE_OFFSET..].chunks_mut(8)).enumerate() {
                if !is_unreadable(index) && (!only_blank || *entry == [0; 8]) {
                    entry.copy_from_slice(&self.sum(index, block).to_be_bytes());
                }
            }
            if self.is_sealed_header(&header) {
                return Some(header.into());
            }
        }
        None
    }

    fn sum(&self, index: usize, block: &[u8]) -> u64 {
        wire::checksum(self.seed.wrapping_add(index as u64), block)
    }

    /// Puts a header on a body. The `lost` blocks get a checksum that fails.
    pub fn image(&self, body: Vec<Bytes>, lost: &[usize]) -> Image {
        let mut header = Buffer::new(self.geometry.header_len());
        header.fill(0);
        header[..TABLE_OFFSET].copy_from_slice(&self.identity);
        let blocks = body.iter().flat_map(|part| part.chunks(BLOCK));
        for (index, (block, entry)) in blocks.zip(header[TABLE_OFFSET..].chunks_mut(8)).enumerate() {
            entry.copy_from_slice(&self.sum(index, block).to_be_bytes());
        }
        lost.iter().for_each(|block| header[TABLE_OFFSET + 8 * block..][..8].fill(0));
        let digest = self.digest_of(&header);
        Image {
            name: self.name,
            parts: [Bytes::from_owner(header)].into_iter().chain(body).collect(),
            digest,
            whole: lost.is_empty(),
            supersedes: true,
        }
    }

    /// What a short file lacks reads as zeros, which then fail their checksums.
    fn read(drive: &Drive, disk: &dyn Disk, file: &str, offset: usize, len: usize) -> io::Result<Buffer> {
        let mut buffer = Buffer::new(len);
        let read = disk::read_piece(drive, disk, file, offset as u64, &mut buffer)?;
        buffer[read..].fill(0);
        Ok(buffer)
    }

    /// The blocks that fail their checksums, in a run that lies at `start` in the body.
    pub fn bad_blocks<'a>(&'a self, header: &'a [u8], start: usize, run: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        let wrong = move |&(index, block): &(usize, &[u8])| {
            header[TABLE_OFFSET + 8 * index..][..8] != self.sum(index, block).to_be_bytes()
        };
        (start / BLOCK..).zip(run.chunks(BLOCK)).filter(wrong).map(|(index, _)| index)
    }

    /// Reads `range` of the body from `file`: all of it verified, or an error.
    pub fn read_verified(
        &self,
        drive: &Drive,
        disk: &dyn Disk,
        file: &str,
        headers: &HeaderCache,
        range: Range<usize>,
    ) -> io::Result<Bytes> {
        let (blocks, header_len) = (whole_blocks(&range), self.geometry.header_len());
        let read_header = || Self::read(drive, disk, file, 0, header_len);
        // The header lies before the body, so a disk that reads it first does not have to seek back.
        let cached = headers.get(self).map(|cached| cached.header);
        let early_header = cached.is_none().then(read_header).transpose()?;
        let run = Self::read(drive, disk, file, header_len + blocks.start, blocks.len())?;
        let proves = |header: &[u8]| self.bad_blocks(header, blocks.start, &run).next().is_none();
        if !cached.is_some_and(|header| proves(&header)) {
            let header = early_header.map_or_else(read_header, Ok)?;
            if !proves(&header) {
                return Err(io::Error::new(ErrorKind::InvalidData, "wrong checksum"));
            }
            headers.put(self, &header, None);
        }
        Ok(Bytes::from_owner(run).slice(range.start - blocks.start..range.end - blocks.start))
    }
}
