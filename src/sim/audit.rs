//! Looks for leaks: works out every count and index afresh from the raw records, and compares the
//! segment table with the files on the disks.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Buf;

use super::machine::World;
use super::model::Model;
use crate::fs::{Fs, Ino, Kind, Protection};
use crate::meta::{Key, Store, Tag, Totals, Value};
use crate::pool::Feature;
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
    let (mut users, mut mapped, mut backrefs) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new(), BTreeSet::new());
    let counted = first_fields(store, Tag::Usage);
    for (key, value) in records(store, Tag::Extent) {
        let (ino, end, mut value) = (key.u64_at(0).unwrap(), key.u64_at(8).unwrap(), &value[..]);
        let (segment, offset, len) = (value.get_u64(), u64::from(value.get_u32()), u64::from(value.get_u32()));
        users.entry(segment).or_default().push(((ino, end), offset..offset + len));
        backrefs.insert(Key::new(Tag::Backref).u64(segment).u64(ino).u64(end));
        match ino.checked_sub(Ino::LIMIT) {
            Some(source) => assert!(counted.contains(&source), "a forward of segment {source:x}, which is gone"),
            None => *mapped.entry(ino).or_insert(0) += len,
        }
    }
    assert_eq!(keys(store, Tag::Backref), backrefs, "back references");
    check_usage(store, users);

    for &ino in &inodes {
        let inode = fs.getattr(Ino(ino)).unwrap();
        assert_eq!(inode.mapped, mapped.remove(&ino).unwrap_or(0), "mapped bytes of {inode:?}");
        let is_flagged = store.pool().label().has_feature(Feature::ProtectedFiles);
        assert!(is_flagged || inode.protection == Protection::NONE, "the feature flag is missing for {inode:?}");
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

/// An extent's inode and end, and its bytes in the segment.
type User = ((u64, u64), Range<u64>);

/// The sum of the extents, and the bytes that at least one of them covers.
fn sum_and_union(users: &[User]) -> (u64, u64) {
    let mut ranges: Vec<_> = users.iter().map(|(_, range)| (range.start, range.end)).collect();
    ranges.sort_unstable();
    let (mut sum, mut union, mut reached) = (0, 0, 0);
    for (start, end) in ranges {
        sum += end - start;
        union += end.saturating_sub(start.max(reached));
        reached = reached.max(end);
    }
    (sum, union)
}

/// The levels that the lowest coverage records spell out have to match the extents at every byte.
fn check_coverage(store: &Store, id: u64, users: &[User]) {
    let (view, root) = (store.view().unwrap(), Key::new(Tag::Coverage).u64(id));
    let mut changes = BTreeMap::<u64, (i64, i64)>::new();
    for (key, value) in view.scan(&root, root.len()).unwrap().map(Result::unwrap) {
        let &[high, middle, low] = &key[root.len()..] else { continue };
        for mut child in value.chunks(21) {
            let offset = u32::from_be_bytes([high, middle, low, child.get_u8()]);
            changes.entry(offset.into()).or_default().0 += child.get_i64();
        }
    }
    for (_, range) in users {
        changes.entry(range.start).or_default().1 += 1;
        changes.entry(range.end).or_default().1 -= 1;
    }
    let (mut level, mut extents) = (0, 0);
    for (offset, (rise, more)) in changes {
        (level, extents) = (level + rise, extents + more);
        let right = level == extents - 1 || (level, extents) == (0, 0);
        assert!(right, "byte {offset} of segment {id:x} has {extents} extents and level {level}");
    }
}

/// Checks the end of a usage record, and returns the bytes in use if it claims to know them.
fn check_count(store: &Store, id: u64, mut count: &[u8], users: &[User]) -> Option<u64> {
    let (kind, (sum, union)) = (count.try_get_u8().ok(), sum_and_union(users));
    assert!(kind < Some(2) || store.pool().label().has_feature(Feature::SharedCounts), "the feature flag is missing");
    match kind {
        Some(1) => assert_eq!(sum, union, "segment {id:x} passes for unshared"),
        Some(2) => {
            assert_eq!(count.get_u64(), union, "live bytes of segment {id:x}");
            check_coverage(store, id, users);
        }
        Some(3) => {
            let after = (count.get_u64(), count.get_u64());
            let counted = &users[..users.partition_point(|(user, _)| *user <= after)];
            assert_eq!((count.get_u64(), count.get_u64()), sum_and_union(counted), "recount of segment {id:x}");
        }
        _ => assert_eq!(kind, None, "the kind of count of segment {id:x}"),
    }
    matches!(kind, Some(1 | 2)).then_some(union)
}

fn check_usage(store: &Store, mut users: BTreeMap<u64, Vec<User>>) {
    let (mut rows, mut totals, mut ranks) = (first_fields(store, Tag::Segment), Totals::default(), BTreeSet::new());
    assert!(first_fields(store, Tag::Coverage).is_subset(&first_fields(store, Tag::Usage)), "coverage of no segment");
    for (key, value) in records(store, Tag::Usage) {
        let (id, mut value) = (key.u64_at(0).unwrap(), &value[..]);
        let (used, len, short) = (value.get_u64(), u64::from(value.get_u32()), value.get_u8() != 0);
        let users = users.remove(&id).unwrap_or_default();
        assert_eq!(used, sum_and_union(&users).0, "usage of segment {id:x}");
        let (listed, in_memory) = (rows.remove(&id), store.segments().buffer.holds(SegmentId(id)));
        assert!(listed || in_memory || used == 0, "segment {id:x} is in use and is nowhere");
        assert!(len > 0 || in_memory, "segment {id:x} is closed and has no length");
        let live = check_count(store, id, value, &users).unwrap_or(if len == 0 { used } else { used.min(len) });
        totals = Totals { live: totals.live + live, dead: totals.dead + len.saturating_sub(live) };
        if len > 0 && (short || live < len) {
            let rank = if used == 0 { 0 } else { 1 + live * 64 / len + if short { 128 } else { 0 } };
            ranks.insert(Key::new(Tag::Rank).bytes(&[rank as u8]).u64(id));
        }
    }
    assert_eq!((users, rows), Default::default(), "extents and segments that have no usage record");
    assert_eq!(keys(store, Tag::Rank), ranks, "ranks");
    assert_eq!(store.space().totals(), totals);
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
    assert!(records(store, Tag::Usage).iter().all(|(_, value)| matches!(value.get(13), Some(1 | 2))), "estimates");
    assert_eq!(store.view().unwrap().first_forwarded(), Ok(None), "forwards");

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
    for member in store.pool().members.present() {
        let paths = world[member.drive().path()].tree().paths();
        let leaves = paths.iter().filter_map(|path| path.rsplit('/').next());
        assert_eq!(leaves.clone().filter(|&leaf| leaf == "label").count(), 2, "labels among {paths:?}");
        found.extend(leaves.filter(|&leaf| leaf != "label").map(|leaf| (member.id(), leaf.to_owned())));
    }
    assert_eq!(&expected - &found, BTreeSet::new(), "missing files");
    assert_eq!(&found - &expected, BTreeSet::new(), "leaked files");
}
