//! Random filesystem operations, and what each should do to the model.

use std::ops::Range;
use std::sync::Arc;

use super::model::{Model, Name, Node};
use super::{one_in, pick};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::fs::{Changes, Fs, Ino, Kind, NewNode, Protection, ROOT, Rename, SetXattr, Whiteout};

/// Beyond this many inodes, random operations make no more.
const MAX_NODES: usize = 14;
const TARGET: &[u8] = b"../elsewhere";

pub type Place = (Ino, Name);

#[derive(Clone, Debug)]
pub enum Op {
    Create(Place, Kind),
    /// Makes a file that is open and has no name.
    Tmpfile,
    Link(Ino, Place),
    /// Removes a name of any kind. With `true`, a file that loses its last one is open.
    Remove(Place, bool),
    /// Of a file without a name.
    Close(Ino),
    Rename(Place, Place, Rename),
    /// A rename that leaves a whiteout under the old name.
    Whiteout(Place, Place, Rename),
    /// The number seeds the bytes.
    Write(Ino, Range<usize>, u64),
    Truncate(Ino, usize),
    Punch(Ino, Range<usize>),
    Share(Ino, Range<usize>, Ino, usize),
    Chmod(Ino, u16),
    /// With the length of the value, or `None` to remove it.
    Xattr(Ino, Name, Option<usize>),
    /// Never a random one, since most scenarios count on being able to change their files.
    Protect(Ino, Protection),
}

fn bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = (*byte).max(1));
    bytes
}

/// Lengths of every order of magnitude up to `scale`, some of them whole blocks.
fn random_range(within: usize, scale: usize) -> Range<usize> {
    let (start, len) = (fastrand::usize(..=within), fastrand::usize(1..=(scale >> fastrand::u32(..8)).max(1)));
    if one_in(3) { start / BLOCK * BLOCK..(start + len).next_multiple_of(BLOCK) } else { start..start + len }
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::code(errno))
}

impl Op {
    /// Files grow to about `scale` bytes. Some operations are meant to fail.
    pub fn random(model: &Model, scale: usize) -> Self {
        let place = || {
            let name: [&[u8]; 5] = [b"a", b"b", b"c", b"\xff\n", &[b'x'; 255]];
            (pick(model.of_kind(Kind::Directory)).unwrap(), pick(name).unwrap().to_vec())
        };
        let taken = || {
            let entries = model.nodes.iter().flat_map(|(&dir, node)| node.entries.keys().map(move |name| (dir, name)));
            pick(entries).filter(|_| !one_in(10)).map_or_else(place, |(dir, name)| (dir, name.clone()))
        };
        let (any, crowded) = (*pick(model.nodes.keys()).unwrap(), model.nodes.len() >= MAX_NODES);
        let Some(file) = pick(model.of_kind(Kind::File)) else { return Self::Create(place(), Kind::File) };
        let size = model.nodes[&file].data.len().min(scale);
        match fastrand::u32(..32) {
            0..3 if !crowded => Self::Create(place(), Kind::File),
            3..5 if !crowded => Self::Create(place(), pick([Kind::Directory, Kind::Symlink, Kind::Fifo]).unwrap()),
            5 if !crowded => Self::Tmpfile,
            0..8 => match pick(model.nodes.iter().filter(|(_, node)| node.nlink == 0)) {
                Some((&ino, _)) if one_in(2) => Self::Close(ino),
                _ => Self::Remove(taken(), one_in(3)),
            },
            8 => Self::Link(any, place()),
            9..12 => {
                let mode = pick([Rename::Replace, Rename::NoReplace, Rename::Exchange]).unwrap();
                let rename = if !crowded && one_in(3) { Self::Whiteout } else { Self::Rename };
                rename(taken(), if one_in(2) { taken() } else { place() }, mode)
            }
            12..14 => Self::Truncate(file, fastrand::usize(..=size + size / 2)),
            14..16 => Self::Punch(file, random_range(size, scale)),
            16..18 => {
                let to = pick(model.of_kind(Kind::File)).unwrap();
                Self::Share(file, random_range(size, 2 * scale), to, fastrand::usize(..scale / 2))
            }
            18 => Self::Chmod(any, fastrand::u16(..0o1000)),
            19..21 => {
                let name = [b"user.", &[fastrand::u8(b'a'..=b'c')][..]].concat();
                Self::Xattr(any, name, (!one_in(3)).then(|| random_range(0, 20_000).len()))
            }
            _ => Self::Write(file, random_range(size + scale / 8, scale), fastrand::u64(..)),
        }
    }

    /// Returns the inode that it made, if any.
    pub fn perform(&self, fs: &Fs) -> Result<Option<Ino>> {
        let node = |kind| NewNode { target: TARGET, ..NewNode::new(kind, 0o700) };
        match self {
            Self::Create((dir, name), kind) => return Ok(Some(fs.create(*dir, name, &node(*kind))?.ino)),
            Self::Tmpfile => return Ok(Some(fs.tmpfile(ROOT, &node(Kind::File))?.ino)),
            Self::Link(ino, (dir, name)) => {
                if fs.link(*ino, *dir, name)?.nlink == 1 {
                    fs.release(*ino, 1);
                }
            }
            Self::Remove((dir, name), open) => match fs.lookup(*dir, name)? {
                inode if inode.is_dir() => fs.rmdir(*dir, name)?,
                inode if *open && inode.nlink == 1 => {
                    fs.hold(inode.ino);
                    fs.unlink(*dir, name).inspect_err(|_| fs.release(inode.ino, 1))?;
                }
                _ => fs.unlink(*dir, name)?,
            },
            Self::Close(ino) => fs.release(*ino, 1),
            Self::Rename(from, to, mode) => fs.rename(from.0, &from.1, to.0, &to.1, *mode)?,
            Self::Whiteout(from, to, mode) => {
                fs.rename_leaving((from.0, &from.1), (to.0, &to.1), *mode, Some(Whiteout::default()))?;
                return Ok(Some(fs.lookup(from.0, &from.1)?.ino));
            }
            Self::Write(ino, range, seed) => fs.write(*ino, range.start as u64, &bytes(*seed, range.len()))?,
            Self::Truncate(ino, size) => {
                _ = fs.setattr(*ino, &Changes { size: Some(*size as u64), ..Changes::default() })?
            }
            Self::Punch(ino, range) => fs.punch(*ino, range.start as u64, range.len() as u64)?,
            Self::Share(from, range, to, at) => {
                fs.copy_range(*from, range.start as u64, *to, *at as u64, range.len() as u64)?;
            }
            Self::Chmod(ino, perm) => _ = fs.setattr(*ino, &Changes { perm: Some(*perm), ..Changes::default() })?,
            Self::Xattr(ino, name, Some(len)) => fs.setxattr(*ino, name, &bytes(*len as u64, *len), SetXattr::Any)?,
            Self::Xattr(ino, name, None) => fs.removexattr(*ino, name)?,
            Self::Protect(ino, protection) => fs.protect(*ino, *protection)?,
        }
        Ok(None)
    }

    /// The model after it, in which a new inode has the number `new`.
    pub fn predict(&self, model: &Model, new: Ino) -> Result<Model> {
        let mut model = model.clone();
        match self {
            Self::Create(place, kind) => {
                let data = if *kind == Kind::Symlink { TARGET.to_vec() } else { Vec::new() };
                let node = Node { data, ..Node::new(*kind, 0o700, (*kind == Kind::Directory).into()) };
                model.nodes.insert(new, Arc::new(node));
                attach(&mut model, place, new)?;
            }
            Self::Tmpfile if model.nodes[&ROOT].protection.immutable => return fail(libc::EPERM),
            Self::Tmpfile => _ = model.nodes.insert(new, Arc::new(Node::new(Kind::File, 0o700, 0))),
            Self::Link(ino, place) => {
                attach(&mut model, place, *ino)?;
                if is_dir(&model, *ino) || is_protected(&model, *ino) {
                    return fail(libc::EPERM);
                }
            }
            Self::Remove(place, open) => remove(&mut model, place, *open)?,
            Self::Close(ino) => _ = model.nodes.remove(ino),
            Self::Rename(from, to, mode) => rename(&mut model, from, to, *mode)?,
            Self::Whiteout(_, _, Rename::Exchange) => return fail(libc::EINVAL),
            Self::Whiteout(from, to, mode) => {
                rename(&mut model, from, to, *mode)?;
                // Between two names of one file, a rename does nothing.
                if find(&model, from).is_err() {
                    model.nodes.insert(new, Arc::new(Node::new(Kind::CharDevice, 0, 0)));
                    attach(&mut model, from, new)?;
                }
            }
            Self::Write(ino, range, seed) => write(model.node_mut(*ino), range.start, &bytes(*seed, range.len()))?,
            Self::Truncate(ino, _) | Self::Punch(ino, _) | Self::Chmod(ino, _) | Self::Xattr(ino, ..)
                if is_protected(&model, *ino) =>
            {
                return fail(libc::EPERM);
            }
            Self::Truncate(ino, size) => model.node_mut(*ino).data.resize(*size, 0),
            Self::Punch(ino, range) => {
                let data = &mut model.node_mut(*ino).data;
                let range = clip(range, data.len());
                data[range].fill(0);
            }
            Self::Share(from, range, to, at) => {
                let source = model.nodes[from].clone();
                let range = clip(range, source.data.len());
                if from == to && *at < range.end && range.start < at + range.len() {
                    return fail(libc::EINVAL);
                }
                write(model.node_mut(*to), *at, &source.data[range])?;
            }
            Self::Chmod(ino, perm) => model.node_mut(*ino).perm = *perm,
            Self::Xattr(ino, name, Some(len)) => {
                model.node_mut(*ino).xattrs.insert(name.clone(), bytes(*len as u64, *len));
            }
            Self::Xattr(ino, name, None) => {
                model.node_mut(*ino).xattrs.remove(name).ok_or(Error::code(libc::ENODATA))?;
            }
            Self::Protect(ino, protection) => model.node_mut(*ino).protection = *protection,
        }
        Ok(model)
    }
}

fn clip(range: &Range<usize>, len: usize) -> Range<usize> {
    range.start.min(len)..range.end.min(len)
}

fn write(node: &mut Node, offset: usize, bytes: &[u8]) -> Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    if node.protection.immutable || (node.protection.append_only && offset < node.data.len()) {
        return fail(libc::EPERM);
    }
    node.data.resize(node.data.len().max(offset + bytes.len()), 0);
    node.data[offset..][..bytes.len()].copy_from_slice(bytes);
    Ok(())
}

fn find(model: &Model, (dir, name): &Place) -> Result<Ino> {
    model.nodes[dir].entries.get(name).copied().ok_or(Error::code(libc::ENOENT))
}

fn is_dir(model: &Model, ino: Ino) -> bool {
    model.nodes[&ino].kind == Kind::Directory
}

fn is_protected(model: &Model, ino: Ino) -> bool {
    model.nodes[&ino].protection != Protection::NONE
}

/// Whether a name exists that the flags of its file or its directory keep in place.
fn is_fixed(model: &Model, place: &Place) -> bool {
    find(model, place).is_ok_and(|ino| is_protected(model, ino) || is_protected(model, place.0))
}

fn attach(model: &mut Model, (dir, name): &Place, ino: Ino) -> Result<()> {
    model.node_mut(ino).nlink += 1;
    model.node_mut(*dir).nlink += u32::from(is_dir(model, ino));
    match model.node_mut(*dir).entries.insert(name.clone(), ino) {
        Some(_) => fail(libc::EEXIST),
        None if model.nodes[dir].protection.immutable => fail(libc::EPERM),
        None => Ok(()),
    }
}

fn detach(model: &mut Model, place: &Place) -> Result<Ino> {
    let ino = find(model, place)?;
    model.node_mut(ino).nlink -= 1;
    model.node_mut(place.0).nlink -= u32::from(is_dir(model, ino));
    model.node_mut(place.0).entries.remove(&place.1);
    Ok(ino)
}

fn remove(model: &mut Model, place: &Place, open: bool) -> Result<()> {
    if is_fixed(model, place) {
        return fail(libc::EPERM);
    }
    let ino = detach(model, place)?;
    if !model.nodes[&ino].entries.is_empty() {
        return fail(libc::ENOTEMPTY);
    }
    if is_dir(model, ino) || (model.nodes[&ino].nlink == 0 && !open) {
        model.nodes.remove(&ino);
    }
    Ok(())
}

fn rename(model: &mut Model, from: &Place, to: &Place, mode: Rename) -> Result<()> {
    let source = find(model, from)?;
    match (find(model, to).ok(), mode) {
        (Some(_), Rename::NoReplace) => return fail(libc::EEXIST),
        (None, Rename::Exchange) => return fail(libc::ENOENT),
        (Some(target), _) if target == source => return Ok(()),
        _ if model.is_within(to.0, source) => return fail(libc::EINVAL),
        (Some(target), _) if model.is_within(from.0, target) => {
            return fail(if mode == Rename::Exchange { libc::EINVAL } else { libc::ENOTEMPTY });
        }
        _ if is_fixed(model, from) || is_fixed(model, to) => return fail(libc::EPERM),
        (Some(target), Rename::Exchange) => {
            detach(model, from)?;
            detach(model, to)?;
            return attach(model, from, target).and_then(|()| attach(model, to, source));
        }
        (Some(target), _) => match (is_dir(model, source), is_dir(model, target)) {
            (true, false) => return fail(libc::ENOTDIR),
            (false, true) => return fail(libc::EISDIR),
            _ => remove(model, to, false)?,
        },
        (None, _) => {}
    }
    detach(model, from)?;
    attach(model, to, source)
}
