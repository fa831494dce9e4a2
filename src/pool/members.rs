//! The current label and the state of every member, in memory. Nothing here waits for a disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::label::{DiskId, Label, quorum};
use super::member::Member;
use super::member::state::{MemberState, MemberStatus};
use super::options::Options;
use crate::disk::{Counters, Fault};
use crate::error::{Error, Result};
use crate::lock::{Rank, RwLock};

pub struct Members {
    options: Options,
    /// Set until the mount has written its first labels.
    read_only: AtomicBool,
    state: RwLock<State>,
}

struct State {
    /// The last label that was committed.
    label: Arc<Label>,
    members: BTreeMap<DiskId, MemberState>,
}

impl State {
    fn is_working(&self, id: DiskId) -> bool {
        self.members.get(&id).is_some_and(|state| state.fault().is_none())
    }

    fn may_write(&self) -> bool {
        quorum::may_write(&self.label, |id| self.is_working(id))
    }
}

impl Members {
    pub(super) fn new(options: Options, label: Label, members: BTreeMap<DiskId, MemberState>) -> Self {
        let state = RwLock::new(Rank::Members, State { label: Arc::new(label), members });
        Self { options, read_only: AtomicBool::new(true), state }
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn label(&self) -> Arc<Label> {
        self.state.read().label.clone()
    }

    pub fn read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    /// Fails, with the reason, unless writes can be made durable now.
    pub fn check_writable(&self) -> Result<()> {
        if self.read_only() {
            return Err(Error::code(libc::EROFS));
        }
        let state = self.state.read();
        if state.may_write() {
            return Ok(());
        }
        let missing = state.label.missing(|id| state.is_working(id));
        Err(Error::io(format!("too few disks to take writes; bring back {missing}")))
    }

    /// The member, if it can be read.
    pub fn get(&self, id: DiskId) -> Option<Member> {
        self.state.read().members.get(&id)?.member.clone().filter(|member| member.drive().readable())
    }

    /// The member as it was last attached during this mount, even if it has failed since.
    pub fn last_attached(&self, id: DiskId) -> Option<Member> {
        self.state.read().members.get(&id)?.member.clone()
    }

    /// Every member that can be read.
    pub fn present(&self) -> Vec<Member> {
        self.label().members.iter().filter_map(|entry| self.get(entry.id)).collect()
    }

    /// The members that take new data.
    pub fn active(&self) -> Vec<Member> {
        let state = self.state.read();
        let voters = state.label.voters().into_iter().filter_map(|id| state.members.get(&id)?.member.clone());
        voters.filter(|member| member.drive().writable()).collect()
    }

    /// The disks that take both reads and writes, whatever their roles.
    pub(super) fn working(&self) -> BTreeSet<DiskId> {
        let state = self.state.read();
        state.members.keys().copied().filter(|&id| state.is_working(id)).collect()
    }

    /// The status of every member, in the order of the label.
    pub fn roster(&self) -> Vec<MemberStatus> {
        let (state, unknown) = (self.state.read(), MemberState::default());
        let entries = state.label.members.iter();
        entries
            .map(|entry| state.members.get(&entry.id).unwrap_or(&unknown).status(entry, self.options.grace))
            .collect()
    }

    pub fn counters(&self, id: DiskId) -> Arc<Counters> {
        self.state.read().members.get(&id).map(|state| state.counters.clone()).unwrap_or_default()
    }

    /// Whether a disk went missing so recently that somebody may still be emptying it, or the next one.
    pub fn has_just_lost_a_disk(&self) -> bool {
        let is_just_lost = |state: &MemberState| {
            let has_gone = state.member.is_some() && state.fault() == Some(Fault::Missing);
            has_gone && state.faulted_for().is_none_or(|time| time < self.options.settle)
        };
        self.state.read().members.values().any(is_just_lost)
    }

    /// Whether a disk that has failed has been left out for long enough to be tried again.
    pub(super) fn may_retry(&self, id: DiskId, skip_backoff: bool) -> bool {
        let state = self.state.read();
        let Some(member) = state.members.get(&id) else { return false };
        let Some(faulted_for) = member.faulted_for() else { return false };
        // A pool that cannot work without the disk has nothing to lose by trying it.
        let is_needed = member.fault() == Some(Fault::Missing) && !state.may_write();
        skip_backoff || is_needed || faulted_for >= member.backoff(self.options.settle)
    }

    /// The epoch of the last label that the disk is known to have taken.
    pub(super) fn label_epoch(&self, id: DiskId) -> u64 {
        self.state.read().members.get(&id).map_or(0, |state| state.label_epoch)
    }

    pub(super) fn set_label(&self, label: Label) {
        self.state.write().label = Arc::new(label);
    }

    pub(super) fn allow_writes(&self) {
        self.read_only.store(false, Relaxed);
    }

    /// Does nothing for a disk that has been dropped.
    pub(super) fn update(&self, id: DiskId, change: impl FnOnce(&mut MemberState)) {
        self.state.write().members.get_mut(&id).map(change);
    }

    pub(super) fn note_failures(&self) {
        self.state.write().members.values_mut().for_each(MemberState::note_failure);
    }

    pub(super) fn insert(&self, id: DiskId, state: MemberState) {
        self.state.write().members.insert(id, state);
    }

    /// Forgets the disks that fail `is_listed`, and returns those of them that are attached.
    pub(super) fn remove_unlisted(&self, is_listed: impl Fn(DiskId) -> bool) -> Vec<Member> {
        let mut state = self.state.write();
        let unlisted = state.members.extract_if(.., |&id, _| !is_listed(id));
        unlisted.filter_map(|(_, state)| state.member).collect()
    }

    pub(super) fn close(&self) {
        let attached: Vec<_> = self.state.read().members.values().filter_map(|state| state.member.clone()).collect();
        attached.iter().for_each(|member| member.drive().close());
    }
}
