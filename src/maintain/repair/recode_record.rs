//! What a recode started from, so that it can be cancelled.

use bytes::{Buf, BufMut};

use crate::code::Params;
use crate::error::Result;
use crate::meta::{Key, Store, Tag};
use crate::wire;

/// It is written before the label changes, so the label's code says whether it has taken effect.
#[derive(Clone, Copy)]
pub struct RecodeRecord {
    pub from: Params,
    pub to: Params,
    pub cancelled: bool,
}

fn key() -> Key {
    Key::new(Tag::Bookmark).bytes(b"recode")
}

impl RecodeRecord {
    /// A record that this release cannot parse is as good as none.
    pub fn load(store: &Store) -> Result<Option<Self>> {
        let parse = |mut fields: &[u8]| -> Result<Self> {
            let (from, to) = (wire::get_params(&mut fields)?, wire::get_params(&mut fields)?);
            Ok(Self { from, to, cancelled: fields.try_get_u8()? != 0 })
        };
        Ok(store.view()?.get(&key())?.and_then(|value| parse(&value).ok()))
    }

    /// Returns once it is durable.
    pub fn save(self, store: &Store) -> Result<()> {
        let mut value = Vec::new();
        wire::put_params(&mut value, self.from);
        wire::put_params(&mut value, self.to);
        value.put_u8(self.cancelled.into());
        let mut txn = store.begin_background()?;
        txn.put(key(), &value);
        txn.apply()?;
        store.sync()
    }

    pub fn delete(store: &Store) -> Result<()> {
        let mut txn = store.begin_background()?;
        txn.delete(key());
        txn.apply()
    }

    /// Whether a pool that has this code is to leave its data in the codes that it is in.
    pub fn has_been_stopped_at(self, code: Params) -> bool {
        self.cancelled && self.from == code
    }
}
