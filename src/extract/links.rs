//! Remembers the copy of each file that has several names, so that its other names become links.

use std::collections::HashMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::temporary::Temporary;
use crate::fs::{Ino, Inode};

pub(super) struct FirstCopy {
    /// Where it is once it has its real name.
    pub destination: PathBuf,
    /// The name that it has beside that until then.
    pub temporary: Option<Temporary>,
    pub has_holes: bool,
}

impl FirstCopy {
    fn path(&self) -> PathBuf {
        let beside = |temporary: Temporary| self.destination.with_file_name(temporary.name());
        self.temporary.map_or_else(|| self.destination.clone(), beside)
    }

    /// Whether the link could be made.
    pub fn link(&self, at: &Path) -> bool {
        rustix::fs::link(self.path(), at).is_ok()
    }

    pub fn is_same_file(&self, found: &Metadata) -> bool {
        self.path().symlink_metadata().is_ok_and(|first| (first.dev(), first.ino()) == (found.dev(), found.ino()))
    }
}

#[derive(Default)]
pub(super) struct Links(HashMap<Ino, FirstCopy>);

impl Links {
    pub fn first(&self, inode: &Inode) -> Option<&FirstCopy> {
        self.0.get(&inode.ino)
    }

    pub fn note(&mut self, inode: &Inode, copy: FirstCopy) {
        if inode.nlink > 1 {
            self.0.insert(inode.ino, copy);
        }
    }

    /// The copy that had this temporary name has its real one now, or else is gone.
    pub fn settle(&mut self, inode: &Inode, temporary: Temporary, is_named: bool) {
        match self.0.get_mut(&inode.ino).filter(|first| first.temporary == Some(temporary)) {
            Some(first) if is_named => first.temporary = None,
            Some(_) => _ = self.0.remove(&inode.ino),
            None => {}
        }
    }
}
