//! What every on-disk encoding shares. Integers are big-endian, through `bytes::{Buf, BufMut}`.

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

use crate::code::{Family, Params};
use crate::error::{Error, Result};

/// XXH3-64. The seed binds the bytes to their place, so that they fail anywhere else.
pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// The next `len` bytes. Borrowing them means that a damaged length allocates nothing.
pub fn take<'a>(input: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    input.split_off(..len).ok_or_else(|| Error::malformed("record: it ends early"))
}

pub fn put_blob(out: &mut Vec<u8>, blob: &[u8]) {
    out.put_u32(blob.len() as u32);
    out.put_slice(blob);
}

pub fn get_blob<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = input.try_get_u32()?;
    take(input, len as usize)
}

/// Bytes that [`frame`] adds to a body.
pub const FRAME_OVERHEAD: usize = 8 + 4 + 8;

/// Magic, length, body, and a checksum of the three.
pub fn frame(magic: &[u8; 8], seed: u64, body: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(body.len() + FRAME_OVERHEAD);
    out.put_slice(magic);
    put_blob(&mut out, body);
    out.put_u64(checksum(seed, &out));
    out
}

/// The body of the frame that `bytes` starts with, if it is whole.
pub fn unframe<'a>(magic: &[u8; 8], seed: u64, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let mut rest = bytes.strip_prefix(magic)?;
    let body = get_blob(&mut rest).ok()?;
    let covered = &bytes[..bytes.len() - rest.len()];
    (rest.try_get_u64().ok()? == checksum(seed, covered)).then_some(body)
}

const FAMILIES: [Family; 4] = [Family::Rs, Family::C1, Family::C2, Family::C2Aligned];

pub fn put_params(out: &mut Vec<u8>, params: Params) {
    let family = FAMILIES.iter().take_while(|&&family| family != params.family()).count();
    out.extend([family, params.k(), params.r(), params.m(), params.subsets()].map(|field| field as u8));
}

pub fn get_params(input: &mut &[u8]) -> Result<Params> {
    let fields = take(input, 5)?;
    let field = |index: usize| usize::from(fields[index]);
    FAMILIES
        .get(field(0))
        .and_then(|&family| Params::new(family, field(1), field(2), field(3), field(4)).ok())
        .ok_or_else(|| Error::malformed("code parameters"))
}
