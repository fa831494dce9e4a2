//! The journal's records: the changes of one commit, and the bytes of the open segment that they
//! may point at.

use bytes::{Buf, BufMut};

use crate::error::{Error, Result};
use crate::meta::keys::{Key, Value};
use crate::meta::table::Layer;
use crate::segment::{SegmentId, Tail};
use crate::wire;

const PUT: u8 = 1;
const DELETE: u8 = 2;
const TAIL: u8 = 3;

pub fn put_change(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    out.put_u8(if value.is_some() { PUT } else { DELETE });
    wire::put_blob(out, key);
    value.inspect(|value| wire::put_blob(out, value));
}

/// A record without a tail says that no segment was open.
pub fn put_tail(out: &mut Vec<u8>, tail: &Tail) {
    out.put_u8(TAIL);
    out.put_u64(tail.segment.0);
    out.put_u32(tail.offset);
    wire::put_blob(out, &tail.bytes);
}

#[derive(Default)]
pub struct Replay {
    pub layer: Layer,
    /// A commit seals every earlier segment, so only the last record's matters.
    pub open_segment: Option<(SegmentId, Vec<u8>)>,
}

pub fn replay(records: &[Vec<u8>]) -> Result<Replay> {
    let mut replay = Replay::default();
    for record in records {
        let (mut rest, mut earlier) = (&record[..], replay.open_segment.take());
        while let Ok(kind) = rest.try_get_u8() {
            match kind {
                PUT | DELETE => {
                    let key = Key::from(wire::get_blob(&mut rest)?);
                    let value = (kind == PUT).then(|| wire::get_blob(&mut rest)).transpose()?;
                    replay.layer.set(key, value.map(Value::from_slice));
                }
                TAIL => {
                    let (id, offset) = (SegmentId(rest.try_get_u64()?), rest.try_get_u32()? as usize);
                    let mut bytes =
                        earlier.take().filter(|(open, _)| *open == id).map(|(_, bytes)| bytes).unwrap_or_default();
                    if bytes.len() != offset {
                        return Err(Error::malformed("journal: its data has a gap"));
                    }
                    bytes.extend_from_slice(wire::get_blob(&mut rest)?);
                    replay.open_segment = Some((id, bytes));
                }
                _ => return Err(Error::malformed("journal record")),
            }
        }
    }
    Ok(replay)
}
