//! What the filesystem should hold, now and after a crash.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use crate::error::Result;
use crate::fs::{Cookie, Fs, Ino, Inode, Kind, Protection, ROOT};
use crate::wire::checksum;

pub type Name = Vec<u8>;

#[derive(Clone, PartialEq, Eq)]
pub struct Node {
    pub kind: Kind,
    pub perm: u16,
    pub protection: Protection,
    pub nlink: u32,
    /// A file's contents or a link's target. No zero is ever written, so the zeros are the holes.
    pub data: Vec<u8>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
    pub entries: BTreeMap<Name, Ino>,
}

impl Node {
    pub fn new(kind: Kind, perm: u16, nlink: u32) -> Self {
        Self {
            kind,
            perm,
            protection: Protection::NONE,
            nlink,
            data: Vec::new(),
            xattrs: BTreeMap::new(),
            entries: BTreeMap::new(),
        }
    }

    pub fn read(fs: &Fs, ino: Ino) -> Result<Self> {
        let Inode { kind, perm, protection, nlink, size, target, .. } = fs.getattr(ino)?;
        let mut node = Self { protection, data: target, ..Self::new(kind, perm, nlink) };
        for name in fs.listxattr(ino)? {
            node.xattrs.insert(name.clone(), fs.getxattr(ino, &name)?);
        }
        if kind == Kind::File {
            node.data = fs.read(ino, 0, size as usize)?.into();
        } else if kind == Kind::Directory {
            for entry in fs.readdir(ino, Cookie::FIRST..Cookie::END, usize::MAX)? {
                assert_eq!(fs.lookup(ino, &entry.name)?, entry.inode);
                assert!(!entry.inode.is_dir() || entry.inode.parent == ino, "{entry:?} is not in its parent");
                node.entries.insert(entry.name, entry.inode.ino);
            }
            assert_eq!(size, node.entries.len() as u64, "the size of directory {ino}");
        }
        Ok(node)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, perm, protection, nlink, data, xattrs, entries } = self;
        let (len, sum, xattrs) = (data.len(), checksum(0, data), xattrs.len());
        write!(f, "{kind:?} {perm:o}, {protection:?}, ")?;
        write!(f, "{nlink} links, {len} bytes ({sum:x}), {xattrs} xattrs, entries {entries:?}")
    }
}

/// Copies are cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Model {
    /// Those without links are open.
    pub nodes: BTreeMap<Ino, Arc<Node>>,
}

impl Default for Model {
    fn default() -> Self {
        Self { nodes: [(ROOT, Arc::new(Node::new(Kind::Directory, 0o755, 2)))].into() }
    }
}

impl Model {
    /// Everything that has a name.
    pub fn read(fs: &Fs) -> Result<Self> {
        let (mut nodes, mut todo) = (BTreeMap::new(), vec![ROOT]);
        while let Some(ino) = todo.pop() {
            let node = Node::read(fs, ino)?;
            todo.extend(node.entries.values().filter(|ino| !nodes.contains_key(*ino)));
            nodes.insert(ino, Arc::new(node));
        }
        Ok(Self { nodes })
    }

    /// What is left once every file is closed.
    pub fn named(&self) -> Self {
        Self { nodes: self.nodes.clone().into_iter().filter(|(_, node)| node.nlink > 0).collect() }
    }

    pub fn node_mut(&mut self, ino: Ino) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&ino).unwrap())
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = Ino> {
        self.nodes.iter().filter(move |(_, node)| node.kind == kind).map(|(&ino, _)| ino)
    }

    /// Whether `ino` is `ancestor` or lies below it.
    pub fn is_within(&self, ino: Ino, ancestor: Ino) -> bool {
        ino == ancestor || self.nodes[&ancestor].entries.values().any(|&child| self.is_within(ino, child))
    }

    pub fn differences(&self, found: &Self) -> String {
        let inos: std::collections::BTreeSet<_> = self.nodes.keys().chain(found.nodes.keys()).collect();
        let pairs = inos.into_iter().map(|ino| (ino, self.nodes.get(ino), found.nodes.get(ino)));
        let lines = pairs.filter(|(_, a, b)| a != b).map(|(ino, a, b)| format!("inode {ino}: {a:?}\n  found {b:?}"));
        lines.collect::<Vec<_>>().join("\n")
    }
}

/// The states that the filesystem has been in, and the fsyncs, by the machine's time.
pub struct History {
    /// Each with the time at which the change that led to it began.
    states: Vec<(u64, Model)>,
    /// When each fsync returned, and the index of the state that it covered.
    syncs: Vec<(u64, usize)>,
}

impl History {
    pub fn new(possible: Vec<Model>) -> Self {
        Self { states: possible.into_iter().map(|model| (0, model)).collect(), syncs: vec![(0, 0)] }
    }

    pub fn changed(&mut self, began: u64, model: &Model) {
        self.states.push((began, model.named()));
    }

    pub fn synced(&mut self, time: u64) {
        self.syncs.push((time, self.states.len() - 1));
    }

    /// What a crash at `time` may leave, oldest first.
    pub fn possible(&self, time: u64) -> Vec<Model> {
        let oldest = self.syncs.iter().rfind(|(returned, _)| *returned <= time).map_or(0, |(_, index)| *index);
        self.states[oldest..].iter().filter(|(began, _)| *began <= time).map(|(_, model)| model.clone()).collect()
    }

    /// Drops what only a crash before the last fsync could need.
    pub fn forget(&mut self) {
        self.states.drain(..self.syncs.last().map_or(0, |(_, index)| *index));
        self.syncs = vec![(0, 0)];
    }
}
