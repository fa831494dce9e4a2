//! The bytes of a shard file: an identity, a checksum per block, and the symbols. Nothing leaves
//! this file unverified, except inside a [`Scan`], which lists what failed.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;

use super::cache::Budgeted;
use super::layout::{Layout, Segment, TABLE_OFFSET};
use super::shelf::ShardName;
use crate::disk::{self, Access, BLOCK, Buffer, Disk, Lane, Pending};
use crate::pool::{Member, PoolId};
use crate::wire;

const MAGIC: &[u8; 8] = b"pbfsshrd";
const TABLE_CACHE: usize = 16 << 20;

/// The headers of recently read shards, by seed.
pub(super) struct Tables(Mutex<Budgeted<u64, Arc<[u8]>>>);

impl Default for Tables {
    fn default() -> Self {
        Self(Mutex::new(Budgeted::new(TABLE_CACHE)))
    }
}

/// One node's shard, as it should be.
pub(super) struct Shard {
    pub name: ShardName,
    layout: Layout,
    identity: Vec<u8>,
    /// Derived from the identity, so that a stale or misplaced shard fails every block.
    seed: u64,
}

/// A whole shard file in memory, in block-aligned parts; the header is the first.
#[derive(Clone)]
pub struct Image {
    pub(super) name: ShardName,
    pub(super) parts: Vec<Bytes>,
    pub(super) digest: u32,
    /// Whether every block could be made.
    pub whole: bool,
}

/// Runs of a shard's body as the disk returned them.
pub(super) struct Scan {
    /// Each with its offset in the body.
    pub runs: Vec<(usize, Buffer)>,
    /// The blocks in the runs that are wrong or unreadable.
    pub bad: Vec<usize>,
    /// Whether the identity, the padding and the length of the file are right.
    pub tidy: bool,
    pub bytes_read: u64,
}

impl Scan {
    /// `range` must lie within one run.
    pub fn slice(&self, range: Range<usize>) -> &[u8] {
        let (start, run) = &self.runs[self.runs.partition_point(|(start, _)| *start <= range.start) - 1];
        &run[range.start - start..range.end - start]
    }

    pub fn all_bad(&self) -> bool {
        self.bad.len() * BLOCK == self.runs.iter().map(|(_, run)| run.len()).sum::<usize>()
    }
}

pub(super) fn whole_blocks(range: &Range<usize>) -> Range<usize> {
    range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK)
}

/// Whether the error shows a damaged file, as opposed to a disk that did not answer.
pub(super) fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::NotFound)
}

impl Shard {
    pub fn new(pool: PoolId, segment: &Segment, node: usize) -> Self {
        let mut body = Vec::with_capacity(TABLE_OFFSET);
        body.put_u128(pool.0);
        body.put_u64(segment.id.0);
        body.put_u8(node as u8);
        segment.layout.put(&mut body);
        body.put_u32(segment.salt);
        let mut identity = wire::frame(MAGIC, 0, &body);
        identity.resize(TABLE_OFFSET, 0);
        let name = ShardName { segment: segment.id, node };
        Self { name, layout: segment.layout, seed: wire::checksum(0, &identity), identity }
    }

    fn sum(&self, index: usize, block: &[u8]) -> u64 {
        wire::checksum(self.seed.wrapping_add(index as u64), block)
    }

    /// Puts a header on a body. The `lost` blocks get a checksum that fails.
    pub fn image(&self, body: Vec<Bytes>, lost: &[usize]) -> Image {
        let mut header = Buffer::new(self.layout.header_len());
        header.fill(0);
        header[..TABLE_OFFSET].copy_from_slice(&self.identity);
        let blocks = body.iter().flat_map(|part| part.chunks(BLOCK));
        for (index, (block, entry)) in blocks.zip(header[TABLE_OFFSET..].chunks_mut(8)).enumerate() {
            entry.copy_from_slice(&self.sum(index, block).to_be_bytes());
        }
        lost.iter().for_each(|block| header[TABLE_OFFSET + 8 * block..][..8].fill(0));
        let digest = wire::checksum(self.seed, &header) as u32;
        Image {
            name: self.name,
            parts: [Bytes::from_owner(header)].into_iter().chain(body).collect(),
            digest,
            whole: lost.is_empty(),
        }
    }

    /// What a short file lacks reads as zeros, which then fail their checksums.
    fn read(disk: &dyn Disk, file: &str, offset: usize, len: usize) -> io::Result<Buffer> {
        let mut buffer = Buffer::new(len);
        let read = disk.read(file, offset as u64, &mut buffer, Access::Direct)?;
        buffer[read..].fill(0);
        Ok(buffer)
    }

    fn bad_blocks<'a>(&'a self, header: &'a [u8], start: usize, run: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        let wrong = move |&(index, block): &(usize, &[u8])| {
            header[TABLE_OFFSET + 8 * index..][..8] != self.sum(index, block).to_be_bytes()
        };
        (start / BLOCK..).zip(run.chunks(BLOCK)).filter(wrong).map(|(index, _)| index)
    }

    /// Reads `range` of the body for a waiting program: all of it verified, or an error.
    pub fn fetch(self, member: &Member, tables: &Arc<Tables>, range: Range<usize>) -> Pending<Bytes> {
        let (file, tables) = (self.name.file(member), tables.clone());
        member.drive().submit(Lane::Read, move |disk| {
            let blocks = whole_blocks(&range);
            let run = Self::read(disk, &file, self.layout.header_len() + blocks.start, blocks.len())?;
            let cached = tables.0.lock().get(&self.seed).cloned();
            if cached.is_none_or(|header| self.bad_blocks(&header, blocks.start, &run).next().is_some()) {
                let header = Self::read(disk, &file, 0, self.layout.header_len())?;
                if self.bad_blocks(&header, blocks.start, &run).next().is_some() {
                    return Err(io::Error::new(ErrorKind::InvalidData, "wrong checksum"));
                }
                tables.0.lock().put(self.seed, header[..].into(), header.len());
            }
            Ok(Bytes::from_owner(run).slice(range.start - blocks.start..range.end - blocks.start))
        })
    }

    /// Reads block-aligned, rising runs of the body in the background, past every cache.
    pub fn scan(self, member: &Member, runs: Vec<Range<usize>>) -> Pending<Scan> {
        let (file, member) = (self.name.file(member), member.clone());
        member.drive().clone().submit(Lane::Scan, move |disk| {
            disk.forget(&file);
            let header = Self::read(disk, &file, 0, self.layout.header_len())?;
            let padding = &header[TABLE_OFFSET + 8 * (self.layout.body_len() / BLOCK)..];
            let tidy = header.starts_with(&self.identity)
                && padding.iter().all(|&byte| byte == 0)
                && disk.len(&file)? == self.layout.file_len();
            let mut scan = Scan { runs: Vec::new(), bad: Vec::new(), tidy, bytes_read: header.len() as u64 };
            for run in runs {
                let bytes = match Self::read(disk, &file, header.len() + run.start, run.len()) {
                    Ok(bytes) => {
                        scan.bad.extend(self.bad_blocks(&header, run.start, &bytes));
                        bytes
                    }
                    Err(error) if disk::is_shortage(&error) => return Err(error),
                    Err(_) => {
                        member.drive().counters().read_errors.fetch_add(1, Relaxed);
                        scan.bad.extend(run.start / BLOCK..run.end / BLOCK);
                        Buffer::new(run.len())
                    }
                };
                scan.bytes_read += run.len() as u64;
                scan.runs.push((run.start, bytes));
            }
            Ok(scan)
        })
    }
}
