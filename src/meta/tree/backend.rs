//! The file that redb believes it has. Writes stay in memory, in one batch per sync, until they are
//! published to the mirrors; so a failing disk never reaches redb as a write error, which would
//! poison it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::meta::mirror::{Mirrors, PageWrites};

const PAGE: u64 = BLOCK as u64;

pub struct File {
    mirrors: Arc<Mirrors>,
    state: RwLock<State>,
}

struct State {
    /// Synced and not published, oldest first.
    synced: VecDeque<Arc<PageWrites>>,
    current: PageWrites,
    /// Rises when the database is opened again, which shuts out the old one.
    generation: u64,
}

impl File {
    pub fn new(mirrors: Arc<Mirrors>) -> Arc<Self> {
        let state = State { synced: VecDeque::new(), current: PageWrites::new(mirrors.pages.len()), generation: 0 };
        Arc::new(Self { mirrors, state: RwLock::new(state) })
    }

    /// A handle on the file as of its last sync, as if the process had crashed. Older handles fail.
    pub fn reopen(self: &Arc<Self>) -> Handle {
        let mut state = self.state.write();
        state.current =
            PageWrites::new(state.synced.back().map_or_else(|| self.mirrors.pages.len(), |batch| batch.len));
        state.generation += 1;
        Handle { file: self.clone(), generation: state.generation }
    }

    pub fn len(&self) -> u64 {
        self.state.read().current.len
    }

    /// Makes the synced batches durable, in order. One caller at a time.
    pub fn publish(&self) -> Result<()> {
        loop {
            let Some(batch) = self.state.read().synced.front().cloned() else { return Ok(()) };
            self.mirrors.publish(&batch)?;
            self.state.write().synced.pop_front();
        }
    }
}

pub struct Handle {
    file: Arc<File>,
    generation: u64,
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("mirrored metadata")
    }
}

fn to_backend(error: Error) -> BackendError {
    io::Error::other(error).into()
}

impl Handle {
    fn check(&self, state: &State) -> Result<(), BackendError> {
        if state.generation == self.generation {
            Ok(())
        } else {
            Err(to_backend(Error::io("the metadata was reopened")))
        }
    }

    fn page(&self, number: u64) -> Result<Bytes, BackendError> {
        let state = self.file.state.read();
        self.check(&state)?;
        let batches = std::iter::once(&state.current).chain(state.synced.iter().rev().map(Arc::as_ref));
        let written = batches.into_iter().find_map(|batch| batch.page(number));
        drop(state);
        written.map_or_else(|| self.file.mirrors.pages.read_page(number).map_err(to_backend), Ok)
    }

    fn change(&self, edit: impl FnOnce(&mut State)) -> Result<(), BackendError> {
        let mut state = self.file.state.write();
        self.check(&state)?;
        edit(&mut state);
        Ok(())
    }
}

/// Splits `len` bytes at `offset` into page number, offset in the page, and length.
fn by_page(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, usize)> {
    let end = offset + len as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let start = offset.max(page * PAGE);
        (page, (start % PAGE) as usize, (end.min((page + 1) * PAGE) - start) as usize)
    })
}

impl StorageBackend for Handle {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.len())
    }

    fn read(&self, offset: u64, mut out: &mut [u8]) -> Result<(), BackendError> {
        if offset.saturating_add(out.len() as u64) > self.len()? {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (page, start, len) in by_page(offset, out.len()) {
            bytes::BufMut::put_slice(&mut out, &self.page(page)?[start..][..len]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|state| state.current.set_len(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|state| {
            let next = PageWrites::new(state.current.len);
            let batch = std::mem::replace(&mut state.current, next);
            // Publishing is atomic, so a batch that only has a new header can join the one before.
            let last = state.synced.back_mut().and_then(Arc::get_mut);
            if !last.is_some_and(|last| last.absorb_header(&batch)) {
                state.synced.push_back(Arc::new(batch));
            }
        })
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<(), BackendError> {
        for (number, start, len) in by_page(offset, data.len()) {
            let (part, rest) = data.split_at(len);
            let mut page = if len == BLOCK { Vec::with_capacity(BLOCK) } else { self.page(number)?.to_vec() };
            page.splice(start..page.len().min(start + len), part.iter().copied());
            self.change(|state| state.current.put(number, page.into()))?;
            data = rest;
        }
        Ok(())
    }
}
