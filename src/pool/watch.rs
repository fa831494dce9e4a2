//! Notices disks that have gone, without waking those that sleep.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::label::DiskId;
use super::{Pool, quorum};
use crate::clock::Instant;
use crate::disk::{self, Fault, Pending};
use crate::text::show;

/// How long one round waits for answers; a slower disk is heard in a later round.
const PATIENCE: Duration = Duration::from_millis(200);
/// A disk that has worked for this long is forgiven its earlier failures.
const PROBATION: Duration = Duration::from_secs(300);

/// The probes that have not been answered yet.
pub(super) type Probes = HashMap<DiskId, (super::Member, Pending<()>)>;

impl Pool {
    pub fn has_just_lost_a_disk(&self) -> bool {
        let state = self.state.read();
        let mut gone =
            state.seats.values().filter(|seat| seat.member.is_some() && seat.fault() == Some(Fault::Missing));
        gone.any(|seat| seat.out_since.is_none_or(|since| since.elapsed() < self.options.settle))
    }

    /// Fails the disks that have been stuck for `patience`, if the pool can write without them. When
    /// it cannot, they may all be spinning up, and get the full deadline.
    pub fn shed_stuck(&self, patience: Duration) {
        let stuck: Vec<_> =
            self.present().into_iter().filter(|member| member.drive().stuck_for() >= patience / 2).collect();
        let state = self.state.read();
        if quorum::may_write(&state.label, |id| {
            state.fault(id).is_none() && stuck.iter().all(|member| member.id() != id)
        }) {
            let overdue = stuck.iter().filter(|member| member.drive().stuck_for() >= patience);
            overdue.for_each(|member| member.drive().fail(Fault::Hung));
        }
    }

    /// Checks that every member is still at its path, and refreshes free space. Never waits long.
    pub fn probe(&self) {
        let mut probes = self.probes.lock();
        for member in self.present() {
            // A disk that cannot be written cannot have its labels healed, so they may stay missing.
            let labels = !self.read_only() && member.drive().writable();
            probes.entry(member.id()).or_insert_with(|| (member.clone(), member.probe(labels)));
        }
        let until = Instant::now() + PATIENCE;
        probes.retain(|_, (member, probe)| {
            member.drive().check_deadline();
            let answer = probe.wait_for(until.saturating_duration_since(Instant::now()));
            if let Some(fault) = answer.as_ref().and_then(|answer| fault_of(answer.as_ref().err()?)) {
                member.drive().counters().read_errors.fetch_add(u64::from(fault == Fault::Failed), Relaxed);
                member.drive().fail(fault);
            }
            answer.is_none()
        });
        drop(probes);

        for seat in self.state.write().seats.values_mut().filter(|seat| seat.out_since.is_none()) {
            let (Some(fault), Some(member)) = (seat.fault(), &seat.member) else { continue };
            log::warn!("{} is out of service: {}", show(member.drive().path()), describe(fault));
            let flapping = seat.admitted_at.is_some_and(|at| at.elapsed() < PROBATION);
            seat.strikes = if flapping { seat.strikes.saturating_add(1) } else { 1 };
            seat.out_since = Some(Instant::now());
        }
    }
}

fn fault_of(error: &io::Error) -> Option<Fault> {
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => Some(Fault::Missing),
        _ => (!disk::is_shortage(error)).then_some(Fault::Failed),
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
