//! Runs the simulation over many seeds, and shows that it notices when a safeguard is taken out.

use super::run;
use super::site::Tally;
use super::violation::Invariant;
use crate::safeguard::Safeguard;
use crate::sim::{setting, with_seeds};

const SEEDS: u64 = 55;
/// A safeguard has to be missed within this many seeds.
const SEEDS_TO_NOTICE: u64 = 200;

/// What the seeds have to get to between them, for their passing to mean anything.
const COVERAGE: [&str; 20] = [
    "a clone is written",
    "a copy of a disk is given too",
    "a crash midway",
    "a crash while mounting",
    "a disk fills up",
    "a disk is removed",
    "a disk is restored",
    "a forced mount carries on",
    "a foreign disk is among those given",
    "a foreign disk turns up",
    "a journal is damaged",
    "a rolled back pool is followed",
    "an image is copied over a disk",
    "files of another history were kept",
    "labels are damaged",
    "opened read-only",
    "refused",
    "roots are damaged",
    "the pool is recoded",
    "the status is audited",
];

#[test]
fn no_mistake_breaks_an_invariant() {
    let (first, count) = (setting("PBFS_FIRST_SEED").unwrap_or(0), setting("PBFS_MISTAKE_SEEDS").unwrap_or(SEEDS));
    let (mut total, mut runs, mut failures) = (Tally::new(), 0, 0);
    with_seeds(first..first + count, |seed| {
        runs += 1;
        match run(seed) {
            Ok((tally, trace)) => {
                tally.into_iter().for_each(|(what, count)| *total.entry(what).or_default() += count);
                // A change that is meant to keep the behaviour has to keep these.
                println!("seed {seed} made the requests {trace:016x}");
            }
            Err(violation) => {
                println!("PBFS_SEED={seed}: {violation}");
                failures += 1;
            }
        }
    });
    println!("{total:#?}");
    assert_eq!(failures, 0, "of {runs} runs, some broke an invariant");
    let missed: Vec<_> = COVERAGE.into_iter().filter(|what| !total.contains_key(what)).collect();
    assert!(missed.is_empty() || runs < SEEDS, "this never happened: {missed:?}");
}

#[test]
fn a_seed_repeats_its_run() {
    let mut runs = [Vec::new(), Vec::new()];
    runs.iter_mut().for_each(|runs| with_seeds(1..4, |seed| runs.push(run(seed))));
    assert_eq!(runs[0], runs[1]);
}

/// Some seed has to break `invariant` without the safeguard, and pass with it.
fn assert_missed(safeguard: &'static [Safeguard], invariant: Invariant) {
    let mut found = None;
    with_seeds(0..SEEDS_TO_NOTICE, |seed| {
        if found.is_none() {
            let violation = Safeguard::without(safeguard, || run(seed)).err();
            found = violation.filter(|violation| violation.invariant == invariant).map(|violation| (seed, violation));
        }
    });
    let (seed, violation) = found.unwrap_or_else(|| panic!("no seed breaks {invariant:?} without {safeguard:?}"));
    println!("without {safeguard:?}, at seed {seed}, {violation}");
    with_seeds(seed..seed + 1, |seed| assert_eq!(run(seed).err(), None));
}

#[test]
fn opening_without_doubts_picks_the_wrong_history() {
    assert_missed(&[Safeguard::DoubtHistory], Invariant::NewestHistory);
}

#[test]
fn deleting_unexplained_shards_destroys_another_history() {
    assert_missed(&[Safeguard::KeepUnexplained], Invariant::OtherHistoryKept);
}

#[test]
fn deleting_a_copy_that_is_being_filled_leaves_a_mirror_with_holes() {
    assert_missed(&[Safeguard::OwnMirrors], Invariant::MirrorsWhole);
}

#[test]
fn counting_what_is_not_verified_makes_can_lose_false() {
    assert_missed(&[Safeguard::CountOnlyVerified], Invariant::CanLose);
}
