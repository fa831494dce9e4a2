//! Mounts and uses pools whose files and records have been mutated, also under valid checksums.
//! Any error is a fair answer; a panic or a huge allocation is not.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::path::Path;

use bytes::Buf;

use crate::disk::BLOCK;
use crate::fs::{ACCESS_ACL, Cookie, Kind, NewNode, ROOT, SetXattr};
use crate::maintain::Task;
use crate::meta::{Key, Tag};
use crate::sim::machine::{Machine, World};
use crate::sim::model::Model;
use crate::sim::ops::Op;
use crate::sim::rig::{MIB, Rig, disk, open};
use crate::sim::{audit, damage, one_in, pick, setting, with_seeds};
use crate::wire;

/// The pools here hold well under a megabyte.
const HUGE: usize = 32 * MIB;

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

struct Watchful;

// SAFETY: every request goes to the system's allocator unchanged; nothing else can see their sizes.
unsafe impl GlobalAlloc for Watchful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watchful = Watchful;

/// Favours the start, where the fields are, and the values that overflow.
fn mutate(bytes: &mut Vec<u8>) {
    for _ in 0..fastrand::u32(1..4) {
        let at = fastrand::usize(..=bytes.len().min([24, 160, 400, usize::MAX][fastrand::usize(..4)]));
        let field = at..bytes.len().min(at + (1 << fastrand::u32(..4)));
        match fastrand::u32(..12) {
            0 => bytes.truncate(at),
            1 => _ = bytes.splice(at..at, std::iter::repeat_with(|| fastrand::u8(..)).take(fastrand::usize(1..20))),
            2..5 => bytes[field].fill(0xff),
            5 | 6 => bytes[field].fill(0),
            7 => fastrand::fill(&mut bytes[field]),
            8 => bytes[field].iter_mut().take(1).for_each(|byte| *byte = byte.wrapping_add(1)),
            _ => bytes[field].iter_mut().take(1).for_each(|byte| *byte ^= 1 << fastrand::u8(..8)),
        }
    }
}

/// A pool with every kind of record, some of them in the journal.
fn specimen() -> Rig {
    let mut rig = Rig::filled(3, 2, 5);
    rig.volume.run(Task::Scrub).unwrap();
    rig.apply(Op::Tmpfile);
    for (name, kind) in [("dir", Kind::Directory), ("link", Kind::Symlink)] {
        rig.apply(Op::Create((ROOT, name.into()), kind));
    }
    let copy = rig.add_file("copy", 0);
    rig.apply(Op::Share(rig.ino("big"), 15_000..100_000, copy, 1_000));
    rig.apply(Op::Punch(rig.ino("big"), 10_000..20_000));
    let rules = [(1u32, 6), (2, 4), (4, 4), (0x10, 4), (0x20, 0)].map(|(tag, perm)| [tag | perm << 16, 0]);
    let acl: Vec<_> = [&[2], rules.as_flattened()].concat().into_iter().flat_map(u32::to_le_bytes).collect();
    for name in [ACCESS_ACL, b"system.posix_acl_default"] {
        rig.fs().setxattr(rig.ino("dir"), name, &acl, SetXattr::Any).unwrap();
    }
    let (segment, mut txn) = (rig.segments()[0].id, rig.fs().store().begin_background().unwrap());
    txn.set_damage(segment, &[0..100, 5_000..6_000]).unwrap();
    txn.apply().unwrap();
    rig.fs().store().committer.checkpoint().unwrap();
    ["one", "two"].into_iter().for_each(|name| _ = rig.add_file(name, 300));
    rig
}

/// Does everything that can be done to a pool. Returns whether it opened.
fn exercise(world: World, specimen: &Rig) -> bool {
    LARGEST.set(0);
    let machine = Machine::boot(world);
    let volume = open(&machine, &specimen.options);
    if let Ok(volume) = &volume {
        let fs = volume.fs();
        for &ino in specimen.model.nodes.keys() {
            let _ = (fs.read(ino, 0, MIB), fs.seek_hole(ino, 0), fs.seek_data(ino, 0), fs.readlink(ino));
            let _ = (fs.readdir(ino, Cookie::FIRST..Cookie::END, 100), fs.lookup(ino, b".."), fs.listxattr(ino));
            let _ =
                fs.getattr(ino).map(|inode| [inode.atime, inode.mtime, inode.btime].map(std::time::SystemTime::from));
            let _ = fs.create(ino, b"new", &NewNode::new(Kind::Directory, 0o777));
        }
        let _ = (fs.usage(), fs.paths_of(&specimen.model.nodes.keys().copied().collect()));
        (0..20).for_each(|_| _ = Op::random(&specimen.model, 50_000).perform(fs));
        if one_in(3) {
            machine.world().empty(&disk(0));
        }
        (0..40).take_while(|_| volume.step() != Ok(false)).for_each(|_| _ = volume.status());
        if one_in(4) {
            let _ = volume.run(Task::Scrub);
        }
        let _ = (volume.status(), volume.close());
    }
    assert!(LARGEST.get() < HUGE, "{} bytes were allocated at once", LARGEST.get());
    volume.is_ok()
}

/// Tries `case` on copies of one pool. Enough of them have to open for the test to mean anything.
fn fuzz(rounds: u64, case: impl Fn(&Rig) -> World) {
    let mut rig = None;
    super::seeded(|| {
        fastrand::seed(0);
        rig = Some(specimen());
    });
    let (rig, rounds, mut opened) = (rig.unwrap(), rounds * setting("PBFS_FUZZ_FACTOR").unwrap_or(1), 0);
    with_seeds(0..rounds, |_| opened += u64::from(exercise(case(&rig), &rig)));
    assert!(opened >= rounds / 20 || setting("PBFS_SEED").is_some(), "only {opened} of {rounds} opened");
}

/// The pool, with the same change made to every file on every disk that `which` accepts.
fn with_files(rig: &Rig, which: impl Fn(&str) -> bool, change: impl Fn(&mut Vec<u8>)) -> World {
    let (mut world, seed) = (rig.machine.now().world, fastrand::u64(..));
    for disk in &rig.options.disks {
        let tree = world[Path::new(disk)].tree_mut();
        for path in tree.paths().iter().filter(|path| which(path)) {
            let mut bytes = tree.get(path);
            fastrand::seed(seed);
            change(&mut bytes);
            tree.set(path, &bytes);
        }
    }
    world
}

/// Mutates the body of the frame that `bytes` starts with, and gives it a valid checksum.
fn reframe(bytes: &mut Vec<u8>, seed: u64) {
    let magic = *bytes.first_chunk().unwrap();
    let mut body = wire::unframe(&magic, seed, bytes).expect("the test has the wrong seed").to_vec();
    mutate(&mut body);
    let frame = wire::frame(&magic, seed, &body);
    bytes.splice(..frame.len().min(bytes.len()), frame);
}

#[test]
fn mutated_files_give_errors_or_the_right_bytes() {
    fuzz(100, |rig| {
        let name = pick(["label", "root.", "journal", "pages", "shards"]).unwrap();
        let world = with_files(rig, |path| path.contains(name) || (name == "shards" && damage::is_shard(path)), mutate);
        if let Ok(volume) = open(&Machine::boot(world.clone()), &rig.options) {
            for (&ino, node) in rig.model.nodes.iter().filter(|(_, node)| node.kind == Kind::File) {
                assert!(volume.fs().read(ino, 0, 4 * MIB).map_or(true, |read| read == node.data), "inode {ino}");
            }
            let _ = Model::read(volume.fs());
        }
        world
    });
}

#[test]
fn labels_with_valid_checksums() {
    fuzz(300, |rig| with_files(rig, |path| path.ends_with("label"), |bytes| reframe(bytes, 0)));
}

#[test]
fn roots_with_valid_checksums() {
    fuzz(200, |rig| {
        let seed = wire::checksum(0, &rig.volume.pool().label().pool.0.to_be_bytes());
        with_files(rig, |path| path.contains("root."), |bytes| reframe(bytes, seed))
    });
}

#[test]
fn journals_with_valid_checksums() {
    fuzz(300, |rig| {
        let id = (&audit::records(rig.fs().store(), Tag::JournalId)[0].1[..]).get_u64();
        let change = |bytes: &mut Vec<u8>| {
            let end = wire::FRAME_OVERHEAD + (&bytes[8..]).get_u32() as usize;
            let (start, seed) =
                if one_in(2) { (0, id) } else { (end.next_multiple_of(BLOCK), (&bytes[end - 8..]).get_u64()) };
            let mut record = bytes.split_off(start);
            reframe(&mut record, seed);
            bytes.extend(record);
        };
        with_files(rig, |path| path.ends_with("journal"), change)
    });
}

#[test]
fn records_of_every_kind() {
    use Tag::*;
    let tags = [
        JournalId, Totals, Bookmark, Segment, Usage, Rank, Damage, Backref, Extent, Coverage, Counters, Inode, Name,
        Listing, Xattr, Orphan,
    ];
    fuzz(900, |rig| {
        let machine = Machine::boot(rig.machine.now().world);
        let store = crate::meta::Store::open(crate::pool::Pool::open(&machine.host(), &rig.options).unwrap()).unwrap();
        let tag = pick(tags).unwrap();
        let (key, value) = pick(audit::records(&store, tag)).unwrap_or_else(|| panic!("the specimen has no {tag:?}"));
        let (mut fields, mut value, mut txn) = (key[1..].to_vec(), value.to_vec(), store.begin_background().unwrap());
        mutate(if value.is_empty() || one_in(4) { &mut fields } else { &mut value });
        log::info!("{key:x?} becomes {fields:x?} with {value:x?}");
        if one_in(2) {
            txn.delete(key);
        }
        txn.put(Key::new(tag).bytes(&fields), &value);
        // A commit stores the totals afresh, unless it cannot read them.
        let _ = txn.apply().and_then(|()| store.sync());
        machine.now().world
    });
}
