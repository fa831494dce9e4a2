//! The root, the tables of page checksums, and where pages lie in a mirror's file.

use bytes::{Buf, BufMut, Bytes};

use crate::disk::BLOCK;
use crate::error::Result;
use crate::wire;

const MAGIC: &[u8; 8] = b"pbfsroot";
/// Enough for a tree of 4 TiB.
pub const MAX_ROOT: usize = 17 << 20;
pub const PAGE: u64 = BLOCK as u64;
/// Pages per table.
pub const GROUP: u64 = PAGE / 8;
/// A group in the file: two places for its table, then its pages.
pub const GROUP_BYTES: u64 = (2 + GROUP) * PAGE;

/// A checksum for each page of a group; zero for a page of zeros, which is stored nowhere.
pub type PageChecksums = [u64; GROUP as usize];

pub fn zero_page() -> Bytes {
    Bytes::from_static(&[0; BLOCK])
}

/// One commit of the tree's file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub number: u64,
    pub len: u64,
    /// The first page, the only one that redb overwrites while it is in use.
    pub header: Bytes,
    /// Each table's checksum, whose lowest bit says which of its places holds it; zero if it is empty.
    pub groups: Vec<u64>,
}

impl Default for Root {
    fn default() -> Self {
        Self { number: 0, len: 0, header: zero_page(), groups: Vec::new() }
    }
}

impl Root {
    pub fn group(&self, group: u64) -> u64 {
        self.groups.get(group as usize).copied().unwrap_or(0)
    }

    pub fn encode(&self, seed: u64) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64(self.number);
        out.put_u64(self.len);
        out.put_slice(&self.header);
        self.groups.iter().for_each(|&group| out.put_u64(group));
        wire::frame(MAGIC, seed, &out)
    }

    pub fn decode(seed: u64, bytes: &[u8]) -> Option<Self> {
        fn parse(mut body: &[u8]) -> Result<Root> {
            let (number, len) = (body.try_get_u64()?, body.try_get_u64()?);
            let header = Bytes::copy_from_slice(wire::take(&mut body, BLOCK)?);
            Ok(Root { number, len, header, groups: std::iter::from_fn(|| body.try_get_u64().ok()).collect() })
        }
        let root = parse(wire::unframe(MAGIC, seed, bytes)?).ok()?;
        (root.groups.len() as u64 == root.len.div_ceil(GROUP * PAGE) && root.number < u64::MAX).then_some(root)
    }
}

pub fn page_offset(page: u64) -> u64 {
    page / GROUP * GROUP_BYTES + (2 + page % GROUP) * PAGE
}

pub fn page_sum(seed: u64, page: u64, bytes: &[u8]) -> u64 {
    wire::checksum(seed.wrapping_add(page), bytes).max(1)
}

pub fn table_offset(group: u64, entry: u64) -> u64 {
    group * GROUP_BYTES + (entry & 1) * PAGE
}

/// The root's entry for a table that is stored in `place`, 0 or 1.
pub fn table_entry(seed: u64, group: u64, place: u64, bytes: &[u8]) -> u64 {
    (wire::checksum(!seed.wrapping_add(group), bytes) & !1).max(2) | place
}

pub fn encode_table(table: &PageChecksums) -> Bytes {
    table.iter().flat_map(|sum| sum.to_be_bytes()).collect()
}

pub fn decode_table(mut bytes: &[u8]) -> PageChecksums {
    std::array::from_fn(|_| bytes.try_get_u64().unwrap_or(0))
}
