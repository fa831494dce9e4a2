//! Open directories, and their listings.
//!
//! New entries go at the end of a directory, so a program that makes a file for each one it meets
//! would never get there. A listing therefore ends where the directory did when it began.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, INodeNo, ReplyDirectoryPlus};
use parking_lot::Mutex;

use super::reply::{attr, generation};
use super::service::Service;
use crate::error::Result;
use crate::fs::{Cookie, Ino, Inode};

/// About what fits in the smallest reply.
const BATCH: usize = 32;

#[derive(Default)]
pub struct Listings(Mutex<Handles>);

#[derive(Default)]
struct Handles {
    opened: u64,
    ends: HashMap<FileHandle, Cookie>,
}

impl Listings {
    pub fn open(&self) -> FileHandle {
        let mut handles = self.0.lock();
        handles.opened += 1;
        FileHandle(handles.opened)
    }

    pub fn close(&self, handle: FileHandle) {
        self.0.lock().ends.remove(&handle);
    }

    /// Adds the entries after the cookie `offset`, and holds their inodes for the kernel.
    pub fn fill(
        &self,
        service: &Service,
        ino: Ino,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let fs = &service.fs;
        let dir = fs.getattr(ino)?;
        let mut handles = self.0.lock();
        if offset == 0 {
            handles.ends.remove(&handle);
        }
        let end = *handles.ends.entry(handle).or_insert(dir.next_cookie);
        drop(handles);

        let mut fits = |ino: Ino, cookie: u64, name: &[u8], inode: &Inode| {
            let attr = fuser::FileAttr { ino: INodeNo(ino.0), ..attr(inode) };
            !reply.add(attr.ino, cookie, OsStr::from_bytes(name), &service.closing.ttl(), &attr, generation(inode))
        };
        // The kernel takes only the numbers of these two, and no reference to them.
        for (cookie, name, ino) in [(1, ".", ino), (2, "..", dir.parent)] {
            if offset < cookie && !fits(ino, cookie, name.as_bytes(), &dir) {
                return Ok(());
            }
        }
        let (mut from, mut holding) = (Cookie(offset).next(), false);
        while from < end {
            let entries = match fs.readdir(ino, from..end, BATCH) {
                // What is held has to reach the kernel. The next request meets the error again.
                Err(_) if holding => break,
                entries => entries?,
            };
            for entry in &entries {
                if !fits(entry.inode.ino, entry.cookie.0, &entry.name, &entry.inode) {
                    return Ok(());
                }
                fs.hold(entry.inode.ino);
                holding = true;
            }
            from = entries.get(BATCH - 1).map_or(end, |last| last.cookie.next());
        }
        Ok(())
    }
}
