//! Frozen pools whose files share bytes.
//!
//! The first release wrote `format-1-copies`, which counts shared bytes once for each extent, and was
//! killed with a shared file in its journal. `shared-counts` is that pool with the feature flag and
//! every record that comes with it, as `PBFS_FREEZE_SHARING=DIR cargo test frozen::sharing` leaves it.

use std::path::Path;

use super::{open_three, pattern, unpack};
use crate::fs::{Fs, ROOT};
use crate::meta::{Key, Need, Recount, Tag};
use crate::pool::{Feature, Mode};
use crate::step::Step;

const DOCUMENT: usize = 20_000;
const TILE: usize = 100;
const TILES: usize = 4096;
const JOURNALED: usize = 3_000;
const DISTINCT: u64 = (DOCUMENT + TILE + JOURNALED) as u64;

fn verify(fs: &Fs) {
    let contents = |name: &str| fs.read(fs.lookup(ROOT, name.as_bytes()).unwrap().ino, 0, 1 << 20).unwrap();
    (0..10).for_each(|copy| assert!(contents(&format!("copy{copy}")) == pattern(DOCUMENT), "copy {copy}"));
    assert!(contents("part") == pattern(DOCUMENT)[5_000..15_000]);
    assert!(contents("tiles") == pattern(TILE).repeat(TILES));
    assert!(contents("journaled") == pattern(JOURNALED) && contents("journaled copy") == pattern(JOURNALED));
}

/// The pool has to read right as it is, and to end up with exact counts and without its dead space.
fn verify_and_count(dir: &Path, flagged: bool) {
    let volume = open_three(dir, Mode::ReadOnly);
    verify(volume.fs());
    assert_eq!(volume.pool().label().has_feature(Feature::SharedCounts), flagged);
    assert!(volume.fs().usage().unwrap().used > 2 * DISTINCT);
    volume.close().unwrap();

    let volume = open_three(dir, Mode::ReadWrite);
    for _ in 0..2 {
        while volume.step().unwrap() {}
        volume.rest().unwrap();
    }
    let totals = volume.fs().store().space().totals();
    assert!(totals.live == DISTINCT && totals.dead < DISTINCT, "{totals:?}");
    volume.close().unwrap();

    let volume = open_three(dir, Mode::ReadOnly);
    verify(volume.fs());
    assert!(volume.pool().label().has_feature(Feature::SharedCounts));
    assert_eq!(volume.fs().usage().unwrap().used, DISTINCT);
}

/// Stops with one segment counted and half moved, one half counted, and one that waits to be counted.
fn build(dir: &Path) {
    unpack("format-1-copies", dir);
    let volume = open_three(dir, Mode::ReadWrite);
    let (store, ino) = (volume.fs().store(), volume.fs().lookup(ROOT, b"copy0").unwrap().ino);
    assert_eq!(Recount::default().step(store), Ok(Step::Worked));
    let mut txn = store.begin(Need::Moving(DOCUMENT)).unwrap();
    let extent = txn.extents(ino, 0..1).unwrap().next().unwrap().unwrap();
    txn.forward(extent.span, 0, &pattern(DOCUMENT)).unwrap();
    assert_eq!(txn.follow_forwards(ino, extent), Ok(Step::Worked));
    txn.apply().unwrap();
    store.committer.checkpoint().unwrap();
    let view = store.view().unwrap();
    let kinds = view.scan(&Key::new(Tag::Usage), 1).unwrap().map(|record| record.unwrap().1.get(13).copied());
    assert_eq!(kinds.collect::<Vec<_>>(), [Some(2), Some(3), Some(3)]);
}

#[test]
fn the_first_release_s_inflated_counts_become_exact() {
    let dir = tempfile::tempdir().unwrap();
    unpack("format-1-copies", dir.path());
    verify_and_count(dir.path(), false);
}

#[test]
fn a_pool_with_shared_counts_carries_on_counting_and_moving() {
    let dir = tempfile::tempdir().unwrap();
    unpack("shared-counts", dir.path());
    verify_and_count(dir.path(), true);
}

#[test]
fn today_s_shared_counts_pass_the_same_checks() {
    std::env::var_os("PBFS_FREEZE_SHARING").inspect(|dir| build(Path::new(dir)));
    let dir = tempfile::tempdir().unwrap();
    build(dir.path());
    verify_and_count(dir.path(), true);
}
