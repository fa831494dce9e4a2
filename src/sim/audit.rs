//! Looks for leaks: works out every count and index afresh from the raw records, and compares the
//! segment table with the files on the disks.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Buf;

use super::machine::World;
use super::model::Model;
use crate::fs::{Fs, Ino, Kind};
use crate::meta::{Key, Store, Tag, Totals, Value};
use crate::segment::{Segment, SegmentId};

pub fn records(store: &Store, tag: Tag) -> Vec<(Key, Value)> {
    store.view().unwrap().scan(&Key::new(tag), 1).unwrap().map(Result::unwrap).collect()
}

pub fn segments(store: &Store) -> Vec<Segment> {
    store.view().unwrap().segments(SegmentId::MIN).unwrap().map(Result::unwrap).collect()
}

fn keys(store: &Store, tag: Tag) -> BTreeSet<Key> {
    records(store, tag).into_iter().map(|(key, _)| key).collect()
}

fn first_fields(store: &Store, tag: Tag) -> BTreeSet<u64> {
    keys(store, tag).iter().map(|key| key.u64_at(0).unwrap()).collect()
}

/// What has to hold after every transaction.
pub fn check_records(fs: &Fs, model: &Model) {
    let (store, inodes, orphans) =
        (fs.store(), first_fields(fs.store(), Tag::Inode), first_fields(fs.store(), Tag::Orphan));
    let (mut referenced, mut mapped, mut backrefs) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
    for (key, value) in records(store, Tag::Extent) {
        let (ino, end, segment) = (key.u64_at(0).unwrap(), key.u64_at(8).unwrap(), (&value[..]).get_u64());
        let len = u64::from((&value[12..]).get_u32());
        *referenced.entry(segment).or_insert(0) += len;
        *mapped.entry(ino).or_insert(0) += len;
        backrefs.insert(Key::new(Tag::Backref).u64(segment).u64(ino).u64(end));
    }
    assert_eq!(keys(store, Tag::Backref), backrefs, "back references");
    check_usage(store, referenced);

    for &ino in &inodes {
        let inode = fs.getattr(Ino(ino)).unwrap();
        assert_eq!(inode.mapped, mapped.remove(&ino).unwrap_or(0), "mapped bytes of {inode:?}");
        match model.nodes.get(&inode.ino).filter(|node| node.nlink > 0) {
            Some(node) if node.kind == Kind::File && !orphans.contains(&ino) => {
                assert_eq!(inode.mapped, node.data.iter().filter(|&&byte| byte != 0).count() as u64, "holes of {ino}");
            }
            Some(_) => {}
            None => assert!(orphans.contains(&ino), "nothing leads to {inode:?}"),
        }
    }
    assert_eq!(mapped, BTreeMap::new(), "extents without an inode");
    assert!(orphans.is_subset(&inodes) && first_fields(store, Tag::Xattr).is_subset(&inodes), "records of no inode");
    assert_eq!(fs.usage().unwrap().inodes, inodes.len() as u64, "the count of inodes");
    let entries: usize = model.nodes.values().map(|node| node.entries.len()).sum();
    assert_eq!([Tag::Name, Tag::Listing].map(|tag| keys(store, tag).len()), [entries; 2], "directory entries");
}

fn check_usage(store: &Store, mut referenced: BTreeMap<u64, u64>) {
    let (mut rows, mut totals, mut ranks) = (first_fields(store, Tag::Segment), Totals::default(), BTreeSet::new());
    for (key, value) in records(store, Tag::Usage) {
        let (id, mut value) = (key.u64_at(0).unwrap(), &value[..]);
        let (used, len, short) = (value.get_u64(), u64::from(value.get_u32()), value.get_u8() != 0);
        assert_eq!(used, referenced.remove(&id).unwrap_or(0), "usage of segment {id:x}");
        let (listed, in_memory) = (rows.remove(&id), store.segments().holds(SegmentId(id)));
        assert!(listed || in_memory || used == 0, "segment {id:x} is in use and is nowhere");
        assert!(len > 0 || in_memory, "segment {id:x} is closed and has no length");
        let live = if len == 0 { used } else { used.min(len) };
        totals = Totals { live: totals.live + live, dead: totals.dead + len.saturating_sub(live) };
        if len > 0 && (short || live < len) {
            let rank = if used == 0 { 0 } else { 1 + live * 64 / len + if short { 128 } else { 0 } };
            ranks.insert(Key::new(Tag::Rank).bytes(&[rank as u8]).u64(id));
        }
    }
    assert_eq!((referenced, rows), Default::default(), "extents and segments that have no usage record");
    assert_eq!(keys(store, Tag::Rank), ranks, "ranks");
    assert_eq!(store.totals(), totals);
}

/// What has to hold once a pool with all its disks has done its background work and come to rest.
pub fn check_at_rest(fs: &Fs, model: &Model, world: &World) {
    let (store, label) = (fs.store(), fs.store().pool().label());
    let open: BTreeSet<_> = model.nodes.iter().filter(|(_, node)| node.nlink == 0).map(|(ino, _)| ino.0).collect();
    assert_eq!(first_fields(store, Tag::Orphan), open, "orphans");
    assert_eq!(keys(store, Tag::Damage), BTreeSet::new(), "damage");
    assert_eq!(first_fields(store, Tag::Backref), first_fields(store, Tag::Usage), "dead segments");
    let (least, is_wide) = (label.code.r() + 1, label.voters().len() > label.code.n());
    assert!((least..=if is_wide { 2 * least } else { least }).contains(&label.mirrors.len()), "mirrors: {label:?}");

    let mut expected = BTreeSet::new();
    for segment in segments(store) {
        let disks = segment.disks();
        assert_eq!(BTreeSet::from_iter(&disks).len(), disks.len(), "{segment:?} has two shards on one disk");
        expected.extend(disks.into_iter().enumerate().map(|(node, disk)| (disk, format!("{}.{node}", segment.id))));
    }
    for &mirror in &label.mirrors {
        expected.extend(["journal", "pages", "root.0", "root.1"].map(|name| (mirror, name.to_owned())));
    }
    let mut found = BTreeSet::new();
    for member in store.pool().present() {
        let paths = world[member.drive().path()].tree().paths();
        let leaves = paths.iter().filter_map(|path| path.rsplit('/').next());
        assert_eq!(leaves.clone().filter(|&leaf| leaf == "label").count(), 2, "labels among {paths:?}");
        found.extend(leaves.filter(|&leaf| leaf != "label").map(|leaf| (member.id(), leaf.to_owned())));
    }
    assert_eq!(&expected - &found, BTreeSet::new(), "missing files");
    assert_eq!(&found - &expected, BTreeSet::new(), "leaked files");
}
