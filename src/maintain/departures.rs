//! Remembers which disks have left the pool, so that asking twice can be told from naming the wrong disk.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Buf;

use crate::error::Result;
use crate::meta::{Key, Store, Tag};
use crate::pool::DiskId;

/// The last disk that has left a path, or is leaving it.
#[derive(Clone, Copy)]
pub struct Departure {
    pub id: DiskId,
    /// The disk that the operator has put in its place.
    pub successor: Option<DiskId>,
}

fn key(path: &Path) -> Key {
    Key::new(Tag::Bookmark).bytes(b"left").bytes(path.as_os_str().as_bytes())
}

/// `name` is a path or an id.
pub fn find(store: &Store, name: &Path) -> Result<Option<Departure>> {
    let (view, all, wanted) = (store.view()?, key(Path::new("")), key(name));
    for record in view.scan(&all, all.len())? {
        let (key, value) = record?;
        let mut fields = &value[..];
        let (id, successor) = (DiskId(fields.try_get_u32()?), DiskId(fields.try_get_u32()?));
        if key == wanted || id.is_named_by(name) {
            return Ok(Some(Departure { id, successor: (successor != DiskId::NONE).then_some(successor) }));
        }
    }
    Ok(None)
}

/// Without a successor, it keeps what is on record for that disk.
pub fn record(store: &Store, id: DiskId, successor: Option<DiskId>) -> Result<()> {
    let Some(path) = store.pool().label().entry(id).map(|entry| entry.path.clone()) else { return Ok(()) };
    if successor.is_none() && find(store, &path)?.is_some_and(|known| known.id == id) {
        return Ok(());
    }
    let mut txn = store.begin_background()?;
    txn.put(key(&path), [id, successor.unwrap_or(DiskId::NONE)].map(|id| id.0.to_be_bytes()).as_flattened());
    txn.apply()
}

/// For a disk that stays after all.
pub fn forget(store: &Store, path: &Path) -> Result<()> {
    let mut txn = store.begin_background()?;
    txn.delete(key(path));
    txn.apply()
}
