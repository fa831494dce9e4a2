//! Makes up for lost disks: with the same disk, an empty directory at its path, a spare, or else by
//! letting the others carry its share.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::enrol::Enroller;
use super::path_watch::PathWatch;
use super::replace::{self, CheckSize, Replacement};
use super::roles;
use crate::clock::Instant;
use crate::disk::{Fault, Host, Place};
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::pool::discover::inspect::{CloseOnDrop, Inspection};
use crate::pool::label::{DiskId, Entry, Label, Role};
use crate::pool::label_writer::LabelWriter;
use crate::pool::member::Member;
use crate::pool::member::state::Presence;
use crate::pool::members::Members;
use crate::pool::warnings::Warnings;
use crate::text::show;

/// How long one round waits for the paths to answer.
const PATIENCE: Duration = Duration::from_millis(200);

const OTHER_HISTORY: &str = "it holds writes that the pool lacks, so it is left alone; save them with `pbfs extract` \
                             after unmounting, or empty it to have it rebuilt";

/// What the files on a disk that has come back show.
pub enum HistoryCheck {
    Compatible,
    /// It holds writes that the pool lacks.
    HoldsOtherWrites,
}

/// Looks at the files of a disk that has come back with this label.
type CheckHistory<'a> = &'a dyn Fn(&Member, Option<&Label>) -> Result<HistoryCheck>;

/// What only the layers above can tell about a disk.
#[derive(Clone, Copy)]
pub struct Checks<'a> {
    pub history: CheckHistory<'a>,
    pub size: CheckSize<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delays {
    /// Waits out the grace period, and the backoff of a disk that keeps failing.
    Honour,
    /// The operator has asked, so neither is waited for.
    Skip,
}

/// How a round ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RoundOutcome {
    Done,
    /// A directory will be taken in once it has stayed unchanged for long enough.
    StillSettling,
}

#[derive(PartialEq, Eq)]
enum Readmission {
    Attached,
    NotYet,
    /// The disk belongs to another history.
    Refused,
}

/// What one round has found so far.
struct Round<'a> {
    label: &'a Label,
    absent: Vec<&'a Entry>,
    delays: Delays,
    checks: Checks<'a>,
    replacements: Vec<Replacement<'a>>,
    outcome: RoundOutcome,
}

impl<'a> Round<'a> {
    /// The absent member that was last seen at `path`. Of two, the one that is staying.
    fn expected_at(&self, path: &Path) -> Option<&'a Entry> {
        self.absent.iter().copied().filter(|entry| entry.path == path).min_by_key(|entry| entry.role == Role::Leaving)
    }
}

pub struct Rejoiner {
    host: Arc<dyn Host>,
    members: Arc<Members>,
    labels: Arc<LabelWriter>,
    warnings: Arc<Warnings>,
    enroller: Enroller,
    watches: Mutex<BTreeMap<PathBuf, PathWatch>>,
}

impl Rejoiner {
    pub(in crate::pool) fn new(
        host: Arc<dyn Host>,
        members: Arc<Members>,
        labels: Arc<LabelWriter>,
        warnings: Arc<Warnings>,
    ) -> Self {
        let enroller = Enroller { members: members.clone(), labels: labels.clone() };
        Self { host, members, labels, warnings, enroller, watches: Mutex::new(Rank::Rejoiner, BTreeMap::new()) }
    }

    /// Lets directories settle while the pool is still being opened.
    pub(in crate::pool) fn note_empty(&self, directories: &[(PathBuf, Place)]) {
        self.watches.lock().extend(directories.iter().map(|(path, place)| (path.clone(), PathWatch::of_empty(place))));
    }

    /// No round runs until the result is dropped.
    pub(super) fn pause(&self) -> impl Sized {
        self.watches.lock()
    }

    pub(in crate::pool) fn stop_watching(&self) {
        self.watches.lock().clear();
    }

    /// Whether the last round ended before the look at this path had.
    pub fn awaits_answer_from(&self, path: &Path) -> bool {
        self.watches.lock().get(path).is_some_and(PathWatch::is_inspecting)
    }

    /// One round of taking back or replacing the members that are out of service.
    pub fn rejoin(&self, delays: Delays, checks: Checks<'_>) -> Result<RoundOutcome> {
        let mut watches = self.watches.lock();
        let roster = self.members.roster();
        for status in roster.iter().filter(|status| status.fault.is_some_and(Fault::readable)) {
            self.retry_writing(status.id, delays);
        }

        let label = self.members.label();
        let mut absent: Vec<_> = label.members.iter().filter(|entry| self.members.get(entry.id).is_none()).collect();
        let offline: Vec<_> = roster.iter().filter(|status| status.presence == Presence::Offline).collect();
        absent.retain(|entry| offline.iter().all(|status| status.id != entry.id));
        let mut paths = self.paths_to_watch(&absent);
        // Even a look at an offline disk could keep it from being unmounted.
        paths.retain(|path| offline.iter().all(|status| status.path != *path));
        watches.retain(|path, _| paths.contains(path));
        for path in paths {
            let deadline = self.members.options().deadline;
            watches.entry(path.clone()).or_default().start_inspecting(&self.host, &path, deadline);
        }

        let mut round =
            Round { label: &label, absent, delays, checks, replacements: Vec::new(), outcome: RoundOutcome::Done };
        let until = Instant::now() + PATIENCE;
        for (path, watch) in watches.iter_mut() {
            match watch.poll(until.saturating_duration_since(Instant::now())) {
                None => {}
                Some((Ok(found), closer)) => self.consider(&mut round, watch, found, closer),
                Some((Err(error), _)) => {
                    let why = (error.kind() != ErrorKind::NotFound).then(|| error.to_string());
                    round.expected_at(path).inspect(|entry| self.note(entry.id, why));
                }
            }
        }
        if self.members.check_writable().is_ok() {
            replace::adopt(&self.enroller, &round.replacements)?;
            let skips_grace = delays == Delays::Skip && round.outcome == RoundOutcome::Done;
            self.labels.change(|label| {
                roles::update_paths(&self.members, label);
                roles::reassign(&self.members, label, skips_grace, checks.size);
                Ok(())
            })?;
        }
        Ok(round.outcome)
    }

    /// Where the absent members were last seen, and the paths of the mount that hold no member.
    fn paths_to_watch(&self, absent: &[&Entry]) -> BTreeSet<PathBuf> {
        if absent.is_empty() {
            return BTreeSet::new();
        }
        let present = self.members.present();
        let is_vacant = |path: &&PathBuf| {
            !path.as_os_str().is_empty() && present.iter().all(|member| member.drive().path() != *path)
        };
        let last_seen = absent.iter().map(|entry| &entry.path);
        last_seen.chain(&self.members.options().disks).filter(is_vacant).cloned().collect()
    }

    /// Decides whether a directory is a member that has come back, or a replacement for one.
    fn consider(&self, round: &mut Round<'_>, watch: &mut PathWatch, found: Inspection, closer: CloseOnDrop) {
        let has_settled = watch.has_settled(&found, self.members.options().settle);
        let returning = found
            .identity()
            .filter(|disk| disk.pool == round.label.pool && round.absent.iter().any(|entry| entry.id == disk.id));
        if let Some(disk) = returning {
            if watch.refused && round.delays == Delays::Honour {
                return;
            }
            if disk.complete || has_settled {
                watch.refused =
                    self.readmit(disk.id, &found, round.delays, round.checks.history) == Readmission::Refused;
            } else {
                round.outcome = RoundOutcome::StillSettling;
            }
            return;
        }
        let Some(old) = round.expected_at(found.path()).filter(|entry| entry.role != Role::Leaving) else { return };
        match replace::objection(&self.members.label(), old, &found, round.checks.size) {
            Some(reason) => self.note(old.id, Some(reason)),
            None if self.members.check_writable().is_err() => {}
            None if has_settled => round.replacements.push(Replacement { old, found, _closer: closer }),
            None => round.outcome = RoundOutcome::StillSettling,
        }
    }

    /// Sets the note that the status shows beside the disk.
    fn note(&self, id: DiskId, note: Option<String>) {
        self.members.update(id, |state| state.note = note);
    }

    /// Tries whether a disk that refused writes takes them again.
    fn retry_writing(&self, id: DiskId, delays: Delays) {
        if let Some(member) = self.members.get(id).filter(|_| self.members.may_retry(id, delays == Delays::Skip)) {
            member.drive().revive();
            self.attach(member);
        }
    }

    fn readmit(&self, id: DiskId, found: &Inspection, delays: Delays, check_history: CheckHistory<'_>) -> Readmission {
        let keep_out = |readmission, note: &str| {
            self.note(id, Some(note.into()));
            readmission
        };
        let label = self.labels.while_unchanged(|label, proposal| proposal.unwrap_or(label).clone());
        let theirs = found.identity().and_then(|disk| disk.label.as_ref());
        if !self.members.may_retry(id, delays == Delays::Skip) {
            let note = "it keeps failing, so it is left out for a while; `pbfs repair` tries it now";
            return keep_out(Readmission::NotYet, note);
        }
        if found.lock().is_err() {
            return keep_out(Readmission::NotYet, "a request to it is still stuck, or another process holds it");
        }
        log::debug!("the member {id} has turned up at {}, and is checked", show(found.path()));
        let member = Member::new(label.pool, id, found, &self.members.present());
        let has_diverged = theirs.is_some_and(|theirs| !label.descends_from(theirs));
        let history = if has_diverged { Ok(HistoryCheck::HoldsOtherWrites) } else { check_history(&member, theirs) };
        match history {
            Err(error) => keep_out(Readmission::NotYet, &error.to_string()),
            // Every read is verified, so a pool that writes nothing can use any disk.
            Ok(HistoryCheck::HoldsOtherWrites) if self.members.read_only() => {
                self.warnings.add_about(found.path(), "holds writes that this mount does not show; mount again");
                self.attach(member);
                Readmission::Attached
            }
            Ok(HistoryCheck::HoldsOtherWrites) => {
                log::warn!("{}: {OTHER_HISTORY}", show(found.path()));
                keep_out(Readmission::Refused, OTHER_HISTORY)
            }
            Ok(HistoryCheck::Compatible) => {
                self.attach(member);
                Readmission::Attached
            }
        }
    }

    /// Brings the member's label up to date, which also tests the disk, and puts it back in service.
    fn attach(&self, member: Member) {
        let (read_only, path) = (self.members.read_only(), show(member.drive().path()));
        // Until it has proved itself, a disk that hangs must not hold up the others' labels.
        let tested = if read_only { Ok(()) } else { member.try_writing().wait() };
        self.labels.while_unchanged(|label, proposal| {
            let label = proposal.unwrap_or(label);
            let written = if read_only { tested } else { tested.and_then(|()| member.initialize(label).wait()) };
            self.members.update(member.id(), |state| match written {
                Ok(()) => {
                    state.attach(member);
                    state.label_epoch = label.epoch;
                    log::info!("{path} is back");
                }
                Err(error) => state.attach_failing(member, error.to_string()),
            });
        });
    }
}
