//! Turns a pool that has only been read into one that takes writes, and records how far it has got.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::{Position, Start};
use super::label::{DiskId, Label, MAX_EPOCH, Role};
use super::{Pool, quorum};
use crate::error::{Error, Result};

/// What `--force` overrides.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Override {
    /// The highest epoch in which any disk that is here was written to.
    pub epoch: u64,
    /// The disks that hold the metadata to carry on from.
    pub mirrors: Vec<DiskId>,
}

/// A mount writes this many labels.
const STEPS: u64 = 3;

impl Pool {
    /// Starts a history of its own from `position`, in memory. Disks that are not here lose their
    /// votes if they would keep the others from writing.
    pub fn force(&self, position: Position, forced: &Override) -> Result<()> {
        let mut state = self.state.write();
        let mut label = Label::clone(&state.label);
        label.epoch = label.epoch.max(forced.epoch) + 1;
        if label.epoch + STEPS >= MAX_EPOCH {
            return Err(Error::malformed("metadata: its epoch is out of range"));
        }
        let present = |id| state.fault(id).is_none();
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
        (state.found, state.label) = (Arc::new(label.clone()), Arc::new(label));
        Ok(())
    }

    /// Starts a mount's writing from `position`, which `holders` have durably.
    ///
    /// A disk that is not here may hold an unfinished label one epoch past the one that was found;
    /// confirming that one and then stepping twice leaves every such label behind. The second step lists
    /// the mounting, and the third shows that a majority has taken that.
    pub fn establish(&self, position: Position, holders: &[DiskId]) -> Result<()> {
        let mut proposal = self.proposal.lock();
        let found = self.state.read().found.clone();
        self.count_votes(&found, self.present().iter().map(|member| (member.id(), member.furnish(&found))).collect())?;
        for step in 1..=STEPS {
            let mut label = self.next_label(Label::clone(&self.label()));
            if step == 2 {
                label.note_mounting(position, false);
            }
            if label.mirrors.iter().all(|id| holders.contains(id)) {
                label.history.floor = position;
            }
            *proposal = Some(label);
            self.finish(&mut proposal)?;
        }
        drop(proposal);
        self.read_only.store(false, Relaxed);
        Ok(())
    }

    /// A spare that cannot be added must not keep the data from being mounted.
    pub fn add_given_spares(&self) {
        for spare in &self.options.spares {
            if self.label().members.iter().all(|entry| entry.path != *spare)
                && let Err(error) = self.add(std::slice::from_ref(spare), Role::Spare)
            {
                self.warn(format!("the spare was not added: {error}"));
            }
        }
    }

    /// Writes into the labels that every listed mirror holds `floor`, and whether the pool is healthy,
    /// unless they say just that already.
    pub fn record_rest(&self, floor: Position, unverified_mirrors: Vec<DiskId>, healthy: bool) -> Result<()> {
        self.check_writable()?;
        let mut proposal = self.proposal.lock();
        self.finish(&mut proposal)?;
        let old = self.label();
        let mut label = Label::clone(&old);
        (label.history.floor, label.history.unverified_mirrors) = (floor, unverified_mirrors);
        if label == *old && (self.state.read().rested_in == Some(old.epoch)) == healthy {
            return Ok(());
        }
        let label = self.next_label(label);
        let mut written = label.clone();
        written.history.at_rest = healthy;
        // Should this fail, the label is written again later, and then without the claim.
        *proposal = Some(label.clone());
        self.write_labels(&written)?;
        let mut state = self.state.write();
        state.rested_in = healthy.then_some(label.epoch);
        (state.label, *proposal) = (Arc::new(label), None);
        Ok(())
    }

    pub fn record_metadata_lost(&self, lost: bool) -> Result<()> {
        self.change(|label| {
            label.history.metadata_lost = lost;
            Ok(())
        })
    }
}

impl Label {
    pub fn note_mounting(&mut self, position: Position, forced: bool) {
        self.add_mounting();
        self.history.starts.push(Start { epoch: self.epoch, position, forced });
        let remembered = &self.mountings;
        self.history.starts.retain(|start| remembered.iter().any(|mounting| mounting.epoch == start.epoch));
    }
}
