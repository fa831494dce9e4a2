//! Notices disks that have gone, without waking those that sleep.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::label::{DiskId, quorum};
use super::member::Member;
use super::members::Members;
use crate::clock::Instant;
use crate::disk::{self, Fault, Pending};
use crate::lock::{Mutex, Rank};

/// How long one round waits for answers; a slower disk is heard in a later round.
const PATIENCE: Duration = Duration::from_millis(200);

pub struct Prober {
    members: Arc<Members>,
    unanswered: Mutex<HashMap<DiskId, (Member, Pending<()>)>>,
}

impl Prober {
    pub(super) fn new(members: Arc<Members>) -> Self {
        Self { members, unanswered: Mutex::new(Rank::Probes, HashMap::new()) }
    }

    /// Checks that every member is still at its path, and refreshes free space. Never waits long.
    pub fn probe(&self) {
        let mut unanswered = self.unanswered.lock();
        for member in self.members.present() {
            // A disk that cannot be written cannot have its labels healed, so they may stay missing.
            let expects_labels = !self.members.read_only() && member.drive().writable();
            unanswered.entry(member.id()).or_insert_with(|| (member.clone(), member.probe(expects_labels)));
        }
        let until = Instant::now() + PATIENCE;
        unanswered.retain(|_, (member, probe)| {
            member.drive().check_deadline();
            let answer = probe.wait_for(until.saturating_duration_since(Instant::now()));
            if let Some(Err(error)) = &answer
                && let Some(fault) = fault_of(error)
            {
                member.drive().counters().read_errors.fetch_add(u64::from(fault == Fault::Failed), Relaxed);
                member.drive().fail(fault);
            }
            answer.is_none()
        });
        drop(unanswered);
        self.members.note_failures();
    }

    /// Fails the disks that have been stuck for `patience`, if the pool can write without them. When
    /// it cannot, they may all be spinning up, and get the full deadline.
    pub fn fail_stuck_disks(&self, patience: Duration) {
        let mut stuck = self.members.present();
        stuck.retain(|member| member.drive().stuck_for() >= patience / 2);
        let mut others = self.members.working();
        stuck.iter().for_each(|member| _ = others.remove(&member.id()));
        if quorum::may_write(&self.members.label(), |id| others.contains(&id)) {
            let overdue = stuck.iter().filter(|member| member.drive().stuck_for() >= patience);
            overdue.for_each(|member| member.drive().fail(Fault::Hung));
        }
    }
}

fn fault_of(error: &io::Error) -> Option<Fault> {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Some(Fault::Missing),
        _ => (!disk::is_shortage(error)).then_some(Fault::Failed),
    }
}
