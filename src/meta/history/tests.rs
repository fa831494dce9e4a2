//! Tries the choice on made-up pools: a random history is played onto some disks, and then those are
//! lost, put back to earlier states, or damaged.

use super::ObstacleKind;
use super::choice::{Choice, Verdict, choose, is_ahead_of_running};
use super::evidence::{Evidence, RootSeen};
use crate::code::{Family, Params};
use crate::disk::BLOCK;
use crate::meta::mirror::{self, Journal, JournalFile, STEP};
use crate::pool::{DiskId, Entry, Label, Mode, PoolId, Position, Role};

const MODES: [Mode; 4] = [Mode::ReadWrite, Mode::Force, Mode::ReadOnly, Mode::Salvage];

/// A pool whose first r + 1 disks are its mirrors.
#[derive(Clone)]
struct Play {
    label: Label,
    disks: Vec<Evidence>,
    root: u64,
    journal: Journal,
    stamps: u64,
    /// Where the run of end blocks after the journal stops.
    prepared_until: usize,
    /// The disks after each step so far.
    images: Vec<Vec<Evidence>>,
}

impl Play {
    fn new(k: usize, r: usize) -> Self {
        let ids: Vec<_> = (1..=(k + r) as u32).map(DiskId).collect();
        let path = |id: DiskId| format!("/d{}", id.0);
        let entry = |&id: &DiskId| Entry {
            id,
            role: Role::Active,
            path: path(id).into(),
            mount_point: "/".into(),
            subtree: "/".into(),
        };
        let label = Label {
            pool: PoolId(7),
            features: 0,
            epoch: 0,
            mountings: Vec::new(),
            code: Params::new(Family::Rs, k, r, 1, 0).unwrap(),
            shard_size: 1 << 20,
            shard_limit: None,
            members: ids.iter().map(entry).collect(),
            outgoing: Vec::new(),
            mirrors: ids[..=r].to_vec(),
            history: Default::default(),
        };
        let disk = |&id: &DiskId| Evidence {
            id,
            name: path(id),
            usable: true,
            label: None,
            root: None,
            journal: JournalFile::default(),
            has_lost_pages: false,
            later_shards: None,
        };
        let disks = ids.iter().map(disk).collect();
        let mut play = Self {
            label,
            disks,
            root: 0,
            journal: Journal::default(),
            stamps: 0,
            prepared_until: 0,
            images: Vec::new(),
        };
        let mut fresh = play.journal.end_block(0);
        fresh.resize(STEP, 0);
        play.mirrors().for_each(|mirror| mirror.journal.bytes = fresh.clone());
        play.checkpoint();
        play.mount(false);
        play
    }

    fn random() -> Self {
        let (k, r) = [(2, 1), (3, 2), (4, 2), (1, 2), (1, 1)][fastrand::usize(..5)];
        let mut play = Self::new(k, r);
        (0..fastrand::u32(..14)).for_each(|_| play.step());
        play
    }

    fn step(&mut self) {
        match fastrand::u32(..8) {
            0 => self.mount(false),
            1 => self.checkpoint(),
            2 => self.rest(),
            _ => self.commit(),
        }
        self.images.push(self.disks.clone());
    }

    fn position(&self) -> Position {
        self.journal.position(self.root)
    }

    fn mirrors(&mut self) -> impl Iterator<Item = &mut Evidence> {
        self.disks.iter_mut().filter(|disk| self.label.mirrors.contains(&disk.id))
    }

    fn write_label(&mut self) {
        self.label.history.mirrors_epoch = self.label.epoch.saturating_sub(1);
        self.label.history.floor = self.position();
        self.disks.iter_mut().for_each(|disk| disk.label = Some(self.label.clone()));
    }

    fn mount(&mut self, forced: bool) {
        self.label.epoch += if forced { 1 } else { 2 };
        self.label.note_mounting(self.position(), forced);
        self.label.epoch += 1;
        self.write_label();
    }

    fn rest(&mut self) {
        self.label.epoch += 1;
        self.write_label();
    }

    fn checkpoint(&mut self) {
        let (id, follows) = (fastrand::u64(1..), Some(self.position().chain));
        self.root = (self.root + 1).max(self.label.epoch << 32);
        self.journal = Journal::new(mirror::seed(&self.label), id);
        self.prepared_until = 0;
        let last_stamp = Some(self.label.epoch << 32 | self.stamps);
        let root = RootSeen { number: self.root, journal_id: Ok(id), follows, last_stamp };
        self.mirrors().for_each(|mirror| mirror.root = Some(root.clone()));
    }

    fn commit(&mut self) {
        self.stamps += 1;
        let body = vec![fastrand::u8(1..); fastrand::usize(..3) * BLOCK + 100];
        let record = self.journal.next_record(self.label.epoch << 32 | self.stamps, &body);
        let end_block = self.journal.end_block(self.journal.records().len() + 1);
        let prepares = self.journal.records().len() >= 3 && fastrand::bool();
        let end_blocks = if record.end() < self.prepared_until { 0 } else { 1 + 8 * usize::from(prepares) };
        let blocks = [&record.padded[..], &end_block.repeat(end_blocks)].concat();
        self.prepared_until = self.prepared_until.max(record.offset + blocks.len());
        self.mirrors()
            .for_each(|mirror| mirror.journal.bytes[record.offset..][..blocks.len()].copy_from_slice(&blocks));
        self.journal.push(record);
    }

    /// Flips a bit in the frame of one of the journal's records; false if there is none.
    fn flip(&self, disk: &mut Evidence) -> bool {
        let record = fastrand::choice(self.journal.records()).filter(|_| !disk.journal.bytes.is_empty());
        record
            .inspect(|record| disk.journal.bytes[record.offset + fastrand::usize(..record.body().len() + 28)] ^= 4)
            .is_some()
    }
}

fn for_many_seeds(test: impl Fn()) {
    for seed in 0..1500 {
        fastrand::seed(seed);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(&test));
        assert!(outcome.is_ok(), "with seed {seed}");
    }
}

fn obstacle(choice: &Choice) -> Option<ObstacleKind> {
    match &choice.verdict {
        Verdict::ReadOnly(Some(obstacle)) | Verdict::Refuse(obstacle) => Some(obstacle.kind),
        _ => None,
    }
}

#[test]
fn with_a_minority_of_up_to_r_disks_lost_stale_or_damaged_the_last_commit_opens_for_writing() {
    for_many_seeds(|| {
        let play = Play::random();
        let mut disks = play.disks.clone();
        fastrand::shuffle(&mut disks);
        let harmed = play.label.code.r().min((disks.len() - 1) / 2);
        for index in (0..harmed).rev() {
            let id = disks[index].id;
            match (fastrand::u32(..5), fastrand::choice(&play.images)) {
                (0, _) => disks[index].label = None,
                (1, _) => disks[index].root = None,
                (2, _) => _ = play.flip(&mut disks[index]),
                (3, Some(image)) => disks[index] = image.iter().find(|disk| disk.id == id).unwrap().clone(),
                _ => _ = disks.remove(index),
            }
        }
        let choice = choose(&disks, Mode::ReadWrite);
        assert_eq!((&choice.verdict, choice.position, &choice.doubt), (&Verdict::Open, play.position(), &None));
    });
}

#[test]
fn whatever_happens_to_the_disks_no_commit_that_one_of_them_shows_is_dropped_in_silence() {
    let doubts = std::sync::atomic::AtomicU32::new(0);
    for_many_seeds(|| {
        let play = Play::random();
        let (mut disks, mut shown) = (Vec::new(), Vec::new());
        for (index, now) in play.disks.iter().enumerate().filter(|_| fastrand::u32(..4) > 0) {
            let image = fastrand::choice(&play.images).filter(|_| fastrand::u32(..3) == 0);
            let mut disk = image.map_or(now, |image| &image[index]).clone();
            // What its copy holds before any damage, and what its label has seen.
            if let Some(root) = &disk.root {
                let journal =
                    Journal::load(mirror::seed(&play.label), root.journal_id.clone().unwrap(), &[&disk.journal]);
                shown.push(journal.position(root.number));
            }
            if image.is_none() && fastrand::u32(..3) == 0 {
                play.flip(&mut disk);
            }
            disk.label.take_if(|_| fastrand::u32(..6) == 0);
            shown.extend(disk.label.as_ref().map(|label| label.history.floor));
            disks.push(disk);
        }
        if disks.iter().all(|disk| disk.label.is_none()) {
            return;
        }
        for mode in MODES {
            let choice = choose(&disks, mode);
            // A last record that is broken on two disks, or not there on another, passes for a power cut.
            let is_included = |&commit: &Position| {
                choice.position.includes(commit)
                    || (choice.ends_unfinished && commit.is_within_one_commit_of(choice.position))
            };
            assert!(
                shown.iter().all(is_included) || choice.doubt.is_some(),
                "{:?} lacks one of {shown:?}",
                choice.position
            );
            match &choice.verdict {
                Verdict::Open => assert!(choice.doubt.is_none() && matches!(mode, Mode::ReadWrite | Mode::Force)),
                Verdict::Force(_) => assert_eq!(mode, Mode::Force),
                Verdict::ReadOnly(None) => {
                    assert!(choice.doubt.is_none() && matches!(mode, Mode::ReadOnly | Mode::Salvage))
                }
                Verdict::ReadOnly(Some(obstacle)) | Verdict::Refuse(obstacle) => {
                    assert!(["--force", "pbfs extract"].iter().any(|way| obstacle.way_out.contains(way)));
                }
            }
            doubts.fetch_add(choice.doubt.is_some().into(), std::sync::atomic::Ordering::Relaxed);
        }
    });
    assert!(doubts.into_inner() > 1000);
}

#[test]
fn a_forced_disk_is_refused_together_with_the_others_once_those_have_committed_anything() {
    for_many_seeds(|| {
        let mut majority = Play::new(1, 2);
        (0..fastrand::u32(..6)).for_each(|_| majority.step());
        let (mut forced, parted_at) = (majority.clone(), (majority.position(), majority.label.epoch));
        [2, 3].into_iter().for_each(|id| forced.label.set_role(DiskId(id), Role::Out));
        forced.label.mirrors.truncate(1);
        forced.mount(true);
        for side in [&mut majority, &mut forced] {
            (0..fastrand::u32(..4)).for_each(|_| side.step());
        }
        let mut disks = [&forced.disks[..1], &majority.disks[1..]].concat();
        fastrand::shuffle(&mut disks);
        for mode in [Mode::ReadWrite, Mode::Force] {
            let choice = choose(&disks, mode);
            if (majority.position(), majority.label.epoch) == parted_at {
                assert_eq!((&choice.verdict, choice.position), (&Verdict::Open, forced.position()));
            } else {
                assert!(
                    matches!(choice.verdict, Verdict::Refuse(_)) && obstacle(&choice) == Some(ObstacleKind::Diverged)
                );
            }
        }
        let salvaged = choose(&disks, Mode::Salvage);
        let first_side = if disks[0].id == DiskId(1) { &forced } else { &majority };
        assert!(salvaged.position == first_side.position() || salvaged.doubt.is_none());
    });
}

#[test]
fn a_forced_disk_is_refused_together_with_one_whose_later_commits_lie_beyond_damage() {
    let mut majority = Play::new(1, 2);
    majority.commit();
    let (mut forced, parted_at) = (majority.clone(), majority.journal.len());
    [2, 3].into_iter().for_each(|id| forced.label.set_role(DiskId(id), Role::Out));
    forced.label.mirrors.truncate(1);
    forced.mount(true);
    (0..3).for_each(|_| majority.commit());
    let mut disks = [forced.disks[0].clone(), majority.disks[1].clone()];
    disks[1].journal.bytes[parted_at..][..BLOCK].fill(0);
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::Diverged));
}

#[test]
fn a_clone_is_refused_together_with_a_mirror_whose_later_commits_lie_beyond_damage() {
    for_many_seeds(|| {
        let mut original = Play::random();
        original.commit();
        let (mut clone, parted_at) = (original.clone(), original.journal.len());
        clone.mount(false);
        (0..fastrand::u32(..4)).for_each(|_| clone.step());
        (0..fastrand::u32(2..6)).for_each(|_| original.commit());
        let mut disks = [&original.disks[..1], &clone.disks[1..]].concat();
        let broken = &mut disks[0].journal.bytes[parted_at..][..BLOCK];
        // The first 20 bytes are the header, with the stamp.
        if fastrand::bool() {
            broken.fill(0)
        } else {
            broken[fastrand::usize(..30)] ^= 1 << fastrand::u8(..8)
        }
        assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::Diverged));
    });
}

/// Gives one of the end blocks after the journal the mark of a later record.
fn damage_a_mark(play: &Play, disk: &mut Evidence) {
    let offset = fastrand::choice((play.journal.len()..play.prepared_until).step_by(BLOCK)).unwrap();
    let block = play.journal.end_block(play.journal.records().len() + fastrand::usize(1..20));
    disk.journal.bytes[offset..][..BLOCK].copy_from_slice(&block);
}

#[test]
fn a_damaged_mark_is_no_sign_of_later_commits_or_of_another_history() {
    for_many_seeds(|| {
        let mut play = Play::new(2, 1);
        (0..fastrand::u32(1..10)).for_each(|_| play.commit());
        let mut disks = play.disks.clone();
        damage_a_mark(&play, &mut disks[1]);
        assert_eq!(choose(&disks, Mode::ReadWrite).verdict, Verdict::Open);

        play.label.mirrors.truncate(1);
        play.mount(fastrand::bool());
        play.commit();
        play.disks[1] = disks[1].clone();
        assert_eq!(choose(&play.disks, Mode::ReadWrite).verdict, Verdict::Open);
    });
}

#[test]
fn a_write_that_the_only_mirror_at_hand_has_lost_is_noticed() {
    let mut play = Play::new(2, 1);
    play.commit();
    let (end, count) = (play.journal.len(), play.journal.records().len());
    play.disks[0].journal.bytes[end + BLOCK..][..BLOCK].copy_from_slice(&play.journal.end_block(count + 1));
    let disks = [play.disks[0].clone(), play.disks[2].clone()];
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
}

#[test]
fn a_mirror_with_a_stale_label_and_a_damaged_first_record_has_not_diverged() {
    for forced in [false, true] {
        let mut play = Play::new(2, 1);
        play.commit();
        let stale_label = play.disks[1].label.clone();
        play.mount(forced);
        (0..4).for_each(|_| play.commit());
        play.disks[1].label = stale_label;
        play.disks[1].journal.bytes[..BLOCK].fill(0);
        let choice = choose(&play.disks, Mode::ReadWrite);
        assert_eq!((choice.verdict, choice.position), (Verdict::Open, play.position()));
    }
}

#[test]
fn a_former_mirror_is_refused_once_any_later_mount_has_been_forced_back_past_its_commits() {
    let mut play = Play::new(2, 1);
    let early = play.clone();
    (0..3).for_each(|_| play.commit());
    let former_mirror = play.disks[1].clone();
    play.label.mirrors.truncate(1);
    play.mount(false);
    (play.root, play.journal, play.disks[0]) = (early.root, early.journal, early.disks[0].clone());
    play.mount(true);

    let disks = [play.disks[0].clone(), play.disks[2].clone(), former_mirror];
    assert_eq!(choose(&disks[..2], Mode::ReadWrite).verdict, Verdict::Open);
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::Diverged));
}

#[test]
fn a_single_commit_sets_a_mirror_apart_from_a_clone_that_had_its_twin() {
    let mut original = Play::new(2, 1);
    let mut clone = original.clone();
    original.commit();
    clone.mount(false);
    let disks = [&original.disks[..1], &clone.disks[1..]].concat();
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::Diverged));
}

#[test]
fn a_label_that_is_older_than_the_metadata_or_the_shards_allows_no_writing_until_forced_past_them() {
    let mut play = Play::new(1, 1);
    let old = play.disks.clone();
    play.mount(false);
    play.checkpoint();
    let new_metadata = vec![Evidence { label: None, ..play.disks[0].clone() }, old[1].clone()];
    let new_shards = vec![Evidence { later_shards: Some(play.label.epoch), ..old[0].clone() }, old[1].clone()];
    for disks in [new_metadata, new_shards] {
        assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::StaleLabel));
        assert!(
            matches!(choose(&disks, Mode::Force).verdict, Verdict::Force(forced) if forced.epoch == play.label.epoch)
        );
    }
}

#[test]
fn a_checkpoint_that_folds_in_several_commits_is_not_taken_for_one() {
    for (commits, expected) in [(0, None), (1, Some(ObstacleKind::Diverged))] {
        let mut pool = Play::new(2, 1);
        let mut late = pool.clone();
        (0..commits).for_each(|_| late.commit());
        late.checkpoint();
        pool.label.mirrors.truncate(1);
        pool.mount(false);
        pool.commit();
        let disks = [pool.disks[0].clone(), late.disks[1].clone(), pool.disks[2].clone()];
        let choice = choose(&disks, Mode::ReadWrite);
        assert_eq!(obstacle(&choice), expected);
        assert!(expected.is_some() || choice.position == pool.position());
    }
}

#[test]
fn a_late_mirror_with_the_same_records_under_a_later_root_has_not_diverged() {
    let mut pool = Play::new(2, 1);
    pool.checkpoint();
    let mut late = pool.disks[1].clone();
    late.root.iter_mut().for_each(|root| root.number += 1);
    pool.label.mirrors.truncate(1);
    for _ in 0..2 {
        pool.mount(false);
        pool.commit();
        assert!(!is_ahead_of_running(&pool.label, pool.position(), &late));
        let choice = choose(&[pool.disks[0].clone(), late.clone(), pool.disks[2].clone()], Mode::ReadWrite);
        assert_eq!((choice.verdict, choice.position), (Verdict::Open, pool.position()));
    }
}

#[test]
fn the_only_journal_at_hand_is_not_trusted_if_any_run_of_it_is_gone() {
    for_many_seeds(|| {
        let mut play = Play::random();
        play.commit();
        let blocks = play.journal.len() / BLOCK;
        let first = fastrand::usize(..blocks);
        let run = first * BLOCK..fastrand::usize(first + 1..=STEP / BLOCK).min(blocks + fastrand::usize(..3)) * BLOCK;
        let mut disks = play.disks.clone();
        let file = &mut disks[0].journal;
        match fastrand::u32(..3) {
            0 => file.bytes.truncate(run.start),
            1 => file.bytes[run].fill(0),
            _ => {
                file.unreadable.extend(run.clone().step_by(BLOCK));
                file.bytes[run].fill(0);
            }
        }
        assert_eq!(choose(&disks, Mode::ReadWrite).verdict, Verdict::Open);

        disks[1..].iter_mut().for_each(|disk| disk.journal = JournalFile::default());
        let choice = choose(&disks, Mode::ReadWrite);
        assert!(choice.doubt.is_some(), "{:?} of {:?}", choice.position, play.position());
    });
}

#[test]
fn damage_to_the_last_two_records_on_every_mirror_is_no_power_cut_while_a_header_or_a_mark_is_left() {
    for_many_seeds(|| {
        let mut play = Play::random();
        (0..3).for_each(|_| play.commit());
        let [.., before, last] = play.journal.records() else { unreachable!() };
        let mut disks = play.disks.clone();
        let lost = if fastrand::bool() { last.offset..last.offset + 50 } else { last.offset + 50..last.end() };
        for disk in disks.iter_mut().filter(|disk| !disk.journal.bytes.is_empty()) {
            disk.journal.bytes[before.offset..before.end()].fill(0);
            disk.journal.bytes[lost.clone()].fill(0);
        }
        assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
    });
}

#[test]
fn prepared_end_blocks_show_that_a_journal_was_not_empty() {
    for_many_seeds(|| {
        let mut play = Play::random();
        play.checkpoint();
        (0..8).for_each(|_| play.commit());
        let mut disks = play.disks.clone();
        for disk in disks.iter_mut().filter(|disk| !disk.journal.bytes.is_empty()) {
            disk.journal.bytes[50..play.journal.len()].fill(0);
        }
        assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
    });
}

#[test]
fn the_headers_of_records_that_were_given_up_are_cleared() {
    let mut play = Play::new(2, 1);
    play.commit();
    let kept = play.journal.clone();
    (0..10).for_each(|_| play.commit());
    let cleared = kept.blocks_to_clear(&play.disks[0].journal);
    assert!(play.journal.records()[2..].iter().all(|record| cleared.contains(&record.offset)));
}

#[test]
fn a_last_record_that_fills_the_file_on_every_mirror_is_a_power_cut() {
    let mut play = Play::new(2, 1);
    play.mirrors().for_each(|mirror| mirror.journal.bytes.resize(2 * STEP, 0));
    while play.journal.len() < STEP {
        play.commit();
    }
    let end = play.journal.len();
    play.mirrors().for_each(|mirror| mirror.journal.bytes.truncate(end));
    let choice = choose(&play.disks, Mode::ReadWrite);
    assert_eq!((choice.verdict, choice.position), (Verdict::Open, play.position()));
    assert_eq!(obstacle(&choose(&play.disks[1..], Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
}

/// The disks of `play` without the marks, the end blocks and the history that the first release does not write.
fn as_first_release(play: &Play) -> Vec<Evidence> {
    let mut disks = play.disks.clone();
    disks.iter_mut().flat_map(|disk| &mut disk.label).for_each(|label| label.history = Default::default());
    disks.iter_mut().flat_map(|disk| &mut disk.root).for_each(|root| (root.follows, root.last_stamp) = (None, None));
    for bytes in disks.iter_mut().map(|disk| &mut disk.journal.bytes).filter(|bytes| !bytes.is_empty()) {
        play.journal.records().iter().for_each(|record| bytes[record.end() - 8..record.end()].fill(0));
        bytes[play.journal.len()..].fill(0);
    }
    disks
}

#[test]
fn a_journal_of_the_first_release_shows_a_gap_by_its_stamps() {
    let mut play = Play::new(2, 1);
    (0..4).for_each(|_| play.commit());
    let mut disks = as_first_release(&play);
    disks.remove(1);
    assert_eq!(choose(&disks, Mode::ReadWrite).verdict, Verdict::Open);

    disks[0].journal.bytes[play.journal.records()[1].offset..][..BLOCK].fill(0);
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
}

#[test]
fn a_clone_is_refused_together_with_a_damaged_journal_of_the_first_release() {
    for (earlier_commits, commits) in [(1, 2), (1, 4), (0, 3)] {
        let mut original = Play::new(2, 1);
        (0..earlier_commits).for_each(|_| original.commit());
        let (mut clone, parted_at) = (original.clone(), original.journal.len());
        clone.mount(false);
        (0..commits).for_each(|_| original.commit());
        for damage in [8..9, 50..51, 0..BLOCK] {
            let mut disks = [&as_first_release(&original)[..1], &clone.disks[1..]].concat();
            disks[0].journal.bytes[parted_at..][damage].iter_mut().for_each(|byte| *byte = !*byte);
            assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::Diverged));
        }
    }
}

#[test]
fn a_damaged_first_record_of_the_first_release_is_noticed_by_its_epoch() {
    let mut play = Play::new(2, 1);
    play.commit();
    let mut disks = as_first_release(&play);
    disks.remove(1);
    disks[0].journal.bytes[50] ^= 1;
    assert_eq!(obstacle(&choose(&disks, Mode::ReadWrite)), Some(ObstacleKind::ShortJournal));
}

#[test]
fn a_damaged_stamp_in_an_old_record_does_not_outweigh_a_clean_mirror() {
    let mut play = Play::new(2, 1);
    play.commit();
    let (mut disks, old) = (as_first_release(&play), play.journal.next_record(u64::MAX, b"old"));
    disks[0].journal.bytes[play.journal.len() + 2 * BLOCK..][..50].copy_from_slice(&old.padded[..50]);
    assert_eq!(choose(&disks, Mode::ReadWrite).verdict, Verdict::Open);
}
