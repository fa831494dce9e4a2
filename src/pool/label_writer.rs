//! Writes the labels. A label is committed once a majority of the disks holds it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::capacity::Capacity;
use super::label::{DiskId, Feature, Label, MAX_EPOCH, MAX_LABEL, Position, Role, check_width, quorum};
use super::member::Member;
use super::members::Members;
use crate::disk::{self, Lane, Pending};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};

/// A mount writes this many labels.
const LABELS_PER_MOUNT: u64 = 3;

/// What `--force` overrides.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Override {
    /// The highest epoch in which any disk that is here was written to.
    pub epoch: u64,
    /// The disks that hold the metadata to carry on from.
    pub mirrors: Vec<DiskId>,
}

/// How many labels or mirrors a scrub found wrong, and how many of those are right now.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scrubbed {
    pub damaged: u64,
    pub healed: u64,
}

pub struct LabelWriter {
    members: Arc<Members>,
    state: Mutex<State>,
}

struct State {
    /// A label that too few disks took. It is never withdrawn or outbid, since some disks may hold it,
    /// and it has to be committed before anything else is acknowledged.
    proposal: Option<Label>,
    /// The newest label at opening, with the paths that it had.
    found: Label,
    /// The epoch of the last label that said that the pool was at rest.
    rested_in: Option<u64>,
}

impl LabelWriter {
    pub(super) fn new(members: Arc<Members>, found: Label) -> Self {
        Self { members, state: Mutex::new(Rank::Labels, State { proposal: None, found, rested_in: None }) }
    }

    /// Returns the label once it is committed, and fails unless the pool may take writes. A commit may be
    /// acknowledged only after this, and only if every mirror that the label names holds it.
    pub fn committed(&self) -> Result<Arc<Label>> {
        self.members.check_writable()?;
        self.commit_proposal(&mut self.state.lock())?;
        Ok(self.members.label())
    }

    /// Every one of `mirrors` must hold every acknowledged commit.
    pub fn set_mirrors(&self, mirrors: Vec<DiskId>, unverified: Vec<DiskId>) -> Result<()> {
        self.change(|label| {
            // A disk that is leaving may be emptied at any moment, unless it is a mirror already.
            let staying = |id| label.entry(id).is_some_and(|entry| entry.role != Role::Leaving);
            if !mirrors.iter().all(|&id| staying(id) || label.mirrors.contains(&id)) {
                return Err(Error::io("a disk left the pool while it was given the metadata"));
            }
            (label.mirrors, label.history.unverified_mirrors) = (mirrors, unverified);
            Ok(())
        })
    }

    /// Returns once a committed label has the flag. Call it before making the first record that needs
    /// it, and with no view held, since it may wait for the disks.
    pub fn enable_feature(&self, feature: Feature) -> Result<()> {
        if self.members.label().has_feature(feature) {
            return Ok(());
        }
        self.change(|label| {
            label.features |= feature as u64;
            Ok(())
        })
    }

    /// Lets a test make a pool as an earlier release would have left it.
    #[cfg(test)]
    pub fn disable_feature(&self, feature: Feature) -> Result<()> {
        self.change(|label| {
            label.features &= !(feature as u64);
            Ok(())
        })
    }

    /// Lets a test give a pool long shards, or leave its label as the first release would.
    #[cfg(test)]
    pub fn set_shard_limit(&self, limit: Option<u32>) -> Result<()> {
        self.change(|label| {
            label.shard_limit = limit;
            Ok(())
        })
    }

    /// Lets a test see a label that is in doubt.
    #[cfg(test)]
    pub fn proposal(&self) -> Option<Label> {
        self.state.lock().proposal.clone()
    }

    /// Lets a test see whether a disk has missed the last label.
    #[cfg(test)]
    pub fn is_on_every_disk(&self) -> bool {
        let epoch = self.members.label().epoch;
        self.members.present().iter().all(|member| self.members.label_epoch(member.id()) == epoch)
    }

    pub fn record_metadata_lost(&self, lost: bool) -> Result<()> {
        self.change(|label| {
            label.history.metadata_lost = lost;
            Ok(())
        })
    }

    /// Checks and makes a change in one step: no other change comes between `edit` and the new label.
    /// So `edit` has to look up for itself whatever it decides by.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Label) -> Result<()>) -> Result<()> {
        self.members.check_writable()?;
        let mut state = self.state.lock();
        self.commit_proposal(&mut state)?;
        let old = self.members.label();
        let mut new = Label::clone(&old);
        edit(&mut new)?;
        if new == *old {
            return Ok(());
        }
        let mut new = self.next_label(new);
        if new.voters() != old.voters() {
            new.outgoing = old.voters();
        }
        self.check_enough_disks(&old, &new)?;
        log::debug!("label {} changes the pool to {}", new.epoch, new.summary());
        state.proposal = Some(new);
        self.commit_proposal(&mut state)
    }

    fn check_enough_disks(&self, old: &Label, new: &Label) -> Result<()> {
        let working = self.members.working();
        let working_voters = |label: &Label| label.voters().iter().filter(|id| working.contains(id)).count();
        if working_voters(new) < working_voters(old) || new.code != old.code {
            check_width(new.code, working_voters(new))?;
        }
        if !quorum::may_write(new, |id| working.contains(&id)) {
            let missing = new.missing(|id| working.contains(&id));
            return Err(Error::refused(format!(
                "the pool could not take writes after this change; first replace or remove {missing}"
            )));
        }
        Ok(())
    }

    /// Runs `work` while no label is written. It gets the committed label and the proposal, if there is one.
    pub(super) fn while_unchanged<T>(&self, work: impl FnOnce(&Label, Option<&Label>) -> T) -> T {
        let state = self.state.lock();
        work(&self.members.label(), state.proposal.as_ref())
    }

    /// Starts a history of its own from `position`, in memory. Disks that are not here lose their
    /// votes if they would keep the others from writing.
    pub fn force(&self, position: Position, forced: &Override) -> Result<()> {
        let mut state = self.state.lock();
        let mut label = Label::clone(&self.members.label());
        label.epoch = label.epoch.max(forced.epoch) + 1;
        if label.epoch + LABELS_PER_MOUNT >= MAX_EPOCH {
            return Err(Error::malformed("metadata: its epoch is out of range"));
        }
        let working = self.members.working();
        let present = |id| working.contains(&id);
        if !quorum::may_write(&label, present) {
            label.voters().into_iter().filter(|&id| !present(id)).for_each(|id| label.set_role(id, Role::Out));
            label.outgoing.clear();
        }
        if !quorum::may_write(&label, present) {
            let message = "too few active disks are here, even for --force; save the files with `pbfs extract`";
            return Err(Error::new(libc::ENODEV, message));
        }
        label.mirrors.clone_from(&forced.mirrors);
        (label.history.floor, label.history.mirrors_epoch) = (Position::default(), 0);
        // The very first label says where the histories part, in case the mount gets no further.
        label.note_mounting(position, true);
        state.found = label.clone();
        self.members.set_label(label);
        Ok(())
    }

    /// Starts a mount's writing from `position`, which `holders` have durably.
    ///
    /// A disk that is not here may hold an unfinished label one epoch past the one that was found;
    /// confirming that one and then stepping twice leaves every such label behind. The second step lists
    /// the mounting, and the third shows that a majority has taken that.
    pub fn establish(&self, position: Position, holders: &[DiskId]) -> Result<()> {
        let mut state = self.state.lock();
        let present = self.members.present();
        let confirmations = present.iter().map(|member| (member.id(), member.initialize(&state.found))).collect();
        self.await_majority(&state.found, confirmations)?;
        for step in 1..=LABELS_PER_MOUNT {
            let mut label = self.next_label(Label::clone(&self.members.label()));
            if step == 2 {
                label.note_mounting(position, false);
            }
            if step == LABELS_PER_MOUNT {
                self.consider_long_shards(&mut label);
            }
            if label.mirrors.iter().all(|id| holders.contains(id)) {
                label.history.floor = position;
            }
            state.proposal = Some(label);
            self.commit_proposal(&mut state)?;
        }
        drop(state);
        log::debug!("the pool takes writes, as {}", self.members.label().summary());
        self.members.allow_writes();
        Ok(())
    }

    /// Only hard disks gain from long shards. The labels before this one have shown how slow the disks are.
    fn consider_long_shards(&self, label: &mut Label) {
        let rooms = Capacity::of(&self.members.active(), 0).rooms;
        if 2 * rooms.iter().filter(|(member, _)| member.seeks()).count() >= rooms.len() {
            label.allow_long_shards(rooms.iter().map(|(_, room)| *room).min().unwrap_or(0));
        }
    }

    /// Writes into the labels that every listed mirror holds `floor`, and whether the pool is healthy,
    /// unless they say just that already.
    pub fn record_rest(&self, floor: Position, unverified_mirrors: Vec<DiskId>, healthy: bool) -> Result<()> {
        self.members.check_writable()?;
        let mut state = self.state.lock();
        self.commit_proposal(&mut state)?;
        let old = self.members.label();
        let mut label = Label::clone(&old);
        (label.history.floor, label.history.unverified_mirrors) = (floor, unverified_mirrors);
        let says_healthy = state.rested_in == Some(old.epoch);
        if label == *old && says_healthy == healthy {
            return Ok(());
        }
        let label = self.next_label(label);
        let mut written = label.clone();
        written.history.at_rest = healthy;
        // Should this fail, the label is written again later, and then without the claim.
        state.proposal = Some(label.clone());
        self.write_everywhere(&written)?;
        (state.rested_in, state.proposal) = (healthy.then_some(label.epoch), None);
        self.members.set_label(label);
        Ok(())
    }

    /// Rewrites the labels that differ from the current one.
    pub fn scrub(&self) -> Result<Scrubbed> {
        self.members.check_writable()?;
        let mut state = self.state.lock();
        self.commit_proposal(&mut state)?;
        let (label, mut scrubbed) = (self.members.label(), Scrubbed::default());
        for member in self.members.present().iter().filter(|member| member.drive().writable()) {
            if check_label(member, &label)? != LabelCheck::Wrong {
                continue;
            }
            // A disk that is known to have missed the label has not damaged it.
            let had_taken_it = self.members.label_epoch(member.id()) == label.epoch;
            let is_rewritten = member.write_label(&label).wait().is_ok();
            if had_taken_it {
                member.count_damage();
                scrubbed.damaged += 1;
                scrubbed.healed += u64::from(is_rewritten);
            }
        }
        Ok(scrubbed)
    }

    /// A label that changes the voters is followed by one that no longer needs the old ones.
    fn commit_proposal(&self, state: &mut State) -> Result<()> {
        while let Some(label) = &state.proposal {
            self.write_everywhere(label)?;
            self.members.set_label(label.clone());
            let changes_voters = !label.outgoing.is_empty();
            state.proposal =
                changes_voters.then(|| Label { epoch: label.epoch + 1, outgoing: Vec::new(), ..label.clone() });
        }
        Ok(())
    }

    fn write_everywhere(&self, label: &Label) -> Result<()> {
        let members = label.members.iter().filter_map(|entry| self.members.get(entry.id));
        self.await_majority(label, members.map(|member| (member.id(), member.write_label(label))).collect())
    }

    /// Gives `label` the next epoch, and brings up to date what it knows of its mirrors' labels.
    fn next_label(&self, mut label: Label) -> Label {
        let current = self.members.label();
        let last_epoch_taken = |&id: &DiskId| {
            let known_before = if current.mirrors.contains(&id) { current.history.mirrors_epoch } else { 0 };
            self.members.label_epoch(id).max(known_before)
        };
        label.history.mirrors_epoch = label.mirrors.iter().map(last_epoch_taken).min().unwrap_or(0);
        label.epoch += 1;
        label
    }

    /// Waits for all the writes of `label`, and fails unless those that succeeded commit it.
    fn await_majority(&self, label: &Label, writes: Vec<(DiskId, Pending<()>)>) -> Result<()> {
        let (mut took, mut cause) = (BTreeSet::new(), None);
        for (id, write) in writes {
            match write.wait() {
                Ok(()) => _ = took.insert(id),
                Err(error) => cause = Some(error),
            }
        }
        for &id in &took {
            self.members.update(id, |state| state.label_epoch = label.epoch);
        }
        if quorum::is_committed(label, |id| took.contains(&id)) {
            log::debug!("label {} is committed on {} disks", label.epoch, took.len());
            return Ok(());
        }
        let errno = if cause.as_ref().is_some_and(disk::is_full) { libc::ENOSPC } else { libc::EIO };
        let cause = cause.map_or(String::new(), |error| format!(" ({error})"));
        let failed = label.missing(|id| took.contains(&id));
        Err(Error::new(errno, format!("too few disks took the new label{cause}; check {failed}")))
    }
}

#[derive(PartialEq)]
enum LabelCheck {
    Right,
    Wrong,
    Unanswered,
}

/// Compares both copies on the disk with `label`, which may have been written with the claim that the pool is at rest.
fn check_label(member: &Member, label: &Label) -> Result<LabelCheck> {
    let mut at_rest = label.clone();
    at_rest.history.at_rest = true;
    let (names, expected) = (member.label_names(), [label, &at_rest].map(|label| label.encode(member.id())));
    let check = member.drive().submit(Lane::Scan, move |disk| {
        for name in &names {
            let bytes = disk::unless_damaged(disk::read_file(disk, name, MAX_LABEL))?.unwrap_or_default();
            if !expected.iter().any(|right| bytes.starts_with(right)) {
                return Ok(LabelCheck::Wrong);
            }
        }
        Ok(LabelCheck::Right)
    });
    Ok(disk::unless_damaged(check.wait()).map_err(|error| member.annotate(error))?.unwrap_or(LabelCheck::Unanswered))
}
