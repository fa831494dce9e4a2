//! What is known of one member, whether or not its disk is there.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Member;
use crate::clock::Instant;
use crate::disk::{Counters, Fault};
use crate::pool::label::{DiskId, Entry, Role};
use crate::text::show;

/// A disk that has worked for this long is forgiven its earlier failures.
const PROBATION: Duration = Duration::from_secs(300);
/// The wait before a disk is taken back doubles with each failure, up to this many times.
const MAX_DOUBLINGS: u32 = 6;

/// Whether the operator wants a member in service. Only one that is online can be overdue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Online,
    /// Its path is not even looked at.
    Offline,
    /// It is offline, and is being looked for.
    Returning,
}

/// One member at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberStatus {
    pub id: DiskId,
    pub path: PathBuf,
    pub role: Role,
    pub fault: Option<Fault>,
    /// Whether it has been out of service for longer than the grace period.
    pub overdue: bool,
    pub presence: Presence,
    /// Rises each time the disk is attached. What was verified at an earlier count may no longer hold.
    pub attach_count: u64,
    /// Whether it has been here ever since it was attached empty.
    pub fresh: bool,
    pub note: Option<String>,
}

impl MemberStatus {
    pub fn is_offline(&self) -> bool {
        self.presence != Presence::Online
    }

    /// Whether it takes both reads and writes.
    pub fn is_working(&self) -> bool {
        self.fault.is_none()
    }
}

#[derive(Default)]
pub struct MemberState {
    pub member: Option<Member>,
    pub counters: Arc<Counters>,
    /// The epoch of the last label that it is known to have taken.
    pub label_epoch: u64,
    pub note: Option<String>,
    /// When it was first seen unable to take writes.
    faulted_since: Option<Instant>,
    attach_count: u64,
    attached_at: Option<Instant>,
    attached_empty: bool,
    presence: Presence,
    /// Failures in a row, which space out the attempts to take it back.
    failures: u32,
}

impl MemberState {
    pub fn present(member: Member) -> Self {
        let mut state = Self::default();
        state.attach(member);
        state
    }

    pub fn absent(why: Option<String>) -> Self {
        Self { faulted_since: Some(Instant::now()), note: why, ..Self::default() }
    }

    /// For a disk that was empty, and has just been given the label of `label_epoch`.
    pub fn new_disk(member: Member, label_epoch: u64) -> Self {
        Self { attached_empty: true, label_epoch, ..Self::present(member) }
    }

    pub fn fault(&self) -> Option<Fault> {
        self.member.as_ref().map_or(Some(Fault::Missing), |member| member.drive().fault())
    }

    pub fn status(&self, entry: &Entry, grace: Duration) -> MemberStatus {
        let fault = self.fault();
        MemberStatus {
            id: entry.id,
            path: entry.path.clone(),
            role: entry.role,
            fault,
            presence: self.presence,
            overdue: fault.is_some()
                && self.presence == Presence::Online
                && self.faulted_for().is_some_and(|time| time >= grace),
            attach_count: self.attach_count,
            fresh: self.attached_empty && self.attach_count == 1,
            note: self.note.clone(),
        }
    }

    /// `None` while it works, and until a probe has noted its failure.
    pub fn faulted_for(&self) -> Option<Duration> {
        self.faulted_since.map(Instant::elapsed)
    }

    /// How long it has to stay out. A disk that has failed for the first time may come back at once.
    pub fn backoff(&self, unit: Duration) -> Duration {
        let doublings = self.failures.saturating_sub(1).min(MAX_DOUBLINGS);
        unit * ((1 << doublings) - 1)
    }

    pub fn set_presence(&mut self, presence: Presence) {
        (self.presence, self.failures, self.note) = (presence, 0, None);
    }

    pub fn attach(&mut self, member: Member) {
        member.drive().claim(self.counters.clone());
        self.member = Some(member);
        self.presence = Presence::Online;
        self.attach_count += 1;
        self.attached_at = Some(Instant::now());
        (self.faulted_since, self.note) = (None, None);
    }

    /// Attaches a disk that has not taken the label. It may still be readable.
    pub fn attach_failing(&mut self, member: Member, why: String) {
        let (count_before, was_readable) = (self.attach_count, self.fault().is_none_or(Fault::readable));
        self.attach(member);
        if was_readable {
            self.attach_count = count_before;
        }
        self.failures = self.failures.saturating_add(1);
        self.faulted_since = self.fault().map(|_| Instant::now());
        self.note = Some(why);
    }

    /// Starts the grace period if the disk has failed since the last call.
    pub fn note_failure(&mut self) {
        let (None, Some(fault), Some(member)) = (self.faulted_since, self.fault(), &self.member) else { return };
        let why = if self.presence == Presence::Offline { "it has been taken offline" } else { describe(fault) };
        log::warn!("{} is out of service: {why}", show(member.drive().path()));
        let is_flapping = self.attached_at.is_some_and(|at| at.elapsed() < PROBATION);
        self.failures = if is_flapping { self.failures.saturating_add(1) } else { 1 };
        self.faulted_since = Some(Instant::now());
    }
}

fn describe(fault: Fault) -> &'static str {
    match fault {
        Fault::ReadOnly => "its filesystem has gone read-only",
        Fault::Failing => "writes to it fail",
        Fault::Failed => "it answers with errors",
        Fault::Hung => "it did not answer in time",
        Fault::Missing => "it is gone or has been emptied",
    }
}
