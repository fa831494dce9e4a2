//! Silent damage to the files of a disk.

use super::machine::Tree;
use super::pick;
use crate::disk::BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    FlippedBit,
    ZeroedRange,
    Truncated,
    Deleted,
    /// With another file of the disk.
    Swapped,
    /// As it was in an earlier copy of the disk.
    Stale,
    /// A block gives `EIO` until it is written again.
    BadSector,
}

pub const HARMS: [Harm; 7] =
    [Harm::FlippedBit, Harm::ZeroedRange, Harm::Truncated, Harm::Deleted, Harm::Swapped, Harm::Stale, Harm::BadSector];

pub fn is_shard(path: &str) -> bool {
    path.matches('/').count() == 2
}

impl Harm {
    pub fn inflict(self, tree: &mut Tree, path: &str, earlier: &Tree) {
        let mut bytes = tree.get(path);
        // Most of a journal is zeros that nothing reads.
        let used = bytes.iter().rposition(|&byte| byte != 0).unwrap_or(0).next_multiple_of(512);
        let at = fastrand::usize(..used.min(bytes.len()).max(1));
        match self {
            Self::FlippedBit => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << fastrand::u8(..8)),
            Self::ZeroedRange => {
                bytes.iter_mut().skip(at).take(fastrand::usize(1..8 * BLOCK)).for_each(|byte| *byte = 0)
            }
            Self::Truncated => bytes.truncate(at),
            Self::Deleted => {
                return tree.remove(path).and_then(|()| tree.flush_dir(crate::disk::parent(path))).unwrap();
            }
            Self::Swapped => {
                let other = pick(tree.paths()).unwrap();
                let theirs = tree.get(&other);
                tree.set(&other, &std::mem::replace(&mut bytes, theirs));
            }
            Self::Stale => bytes = if earlier.file(path).is_ok() { earlier.get(path) } else { Vec::new() },
            Self::BadSector => return tree.edit(path, |file| file.bad_pages.push(at / BLOCK)).unwrap(),
        }
        tree.set(path, &bytes);
    }
}

/// Harms about half of the files, each in some way.
pub fn ravage(tree: &mut Tree, earlier: &Tree) {
    for path in tree.paths().iter().filter(|_| fastrand::bool()) {
        pick(HARMS).unwrap().inflict(tree, path, earlier);
    }
}
