//! Fills the seats of lost disks: with the same disk, an empty directory at its path, a spare, or
//! else by letting the others carry its share.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use super::inspect::{Held, Inspection, Look};
use super::label::{DiskId, Entry, Label, Role};
use super::member::Member;
use super::{Pool, Standing};
use crate::clock::Instant;
use crate::disk::Fault;
use crate::error::Result;
use crate::text::show;

const PATIENCE: Duration = Duration::from_millis(200);
/// The wait before a disk is taken back doubles with each failure, up to this many times.
const MAX_DOUBLINGS: u32 = 6;

const OTHER_HISTORY: &str = "it holds writes that the pool lacks, so it is left alone; save them with `pbfs extract` \
                             after unmounting, or empty it to have it rebuilt";

/// What the files on a disk that has come back show.
pub enum Returner {
    Fits,
    /// It holds writes that the pool lacks.
    HoldsOtherWrites,
}

/// Looks at the files of a disk that has come back with this label.
pub type Vet<'a> = &'a dyn Fn(&Member, Option<&Label>) -> Result<Returner>;

#[derive(Default)]
pub(super) struct Scouts(BTreeMap<PathBuf, Scout>);

/// Watches one path where a disk may turn up.
#[derive(Default)]
struct Scout {
    /// A look that has not been answered. No second one starts while it hangs.
    look: Option<(Look, Held)>,
    /// The directory and file count seen last, and since when they have been the same.
    steady: Option<((u64, u64, usize), Instant)>,
    /// Whether that directory has been found to belong to another history.
    refused: bool,
}

impl Scout {
    fn has_settled(&mut self, found: &Inspection, settle: Duration) -> bool {
        let now = (found.place.device, found.place.inode, found.identity().map_or(0, |disk| 1 + disk.files));
        self.steady.take_if(|(before, _)| *before != now);
        self.refused &= self.steady.is_some();
        self.steady.get_or_insert((now, Instant::now())).1.elapsed() >= settle
    }
}

#[derive(PartialEq, Eq)]
enum Admission {
    Seated,
    NotYet,
    /// It belongs to another history.
    Refused,
}

impl Pool {
    /// Takes back or replaces the members that are out of service. With `hurry`, the operator has
    /// asked, so neither the grace period nor a flapping disk's penalty is waited for. Returns
    /// whether a directory is about to be taken in, once it has stayed unchanged for long enough.
    pub fn rejoin(&self, hurry: bool, vet: Vet<'_>) -> Result<bool> {
        let mut scouts = self.scouts.lock();
        for standing in self.roster().iter().filter(|standing| standing.fault.is_some_and(Fault::readable)) {
            self.revive(standing.id, hurry);
        }

        let (label, present) = (self.label(), self.present());
        let absent: Vec<_> = label.members.iter().filter(|entry| self.member(entry.id).is_none()).collect();
        let paths =
            absent.iter().map(|entry| &entry.path).chain(self.options.disks.iter().filter(|_| !absent.is_empty()));
        let vacant = |path: &&PathBuf| {
            !path.as_os_str().is_empty() && present.iter().all(|member| member.drive().path() != *path)
        };
        let paths: BTreeSet<_> = paths.filter(vacant).collect();
        scouts.0.retain(|path, _| paths.contains(path));
        for &path in &paths {
            scouts.0.entry(path.clone()).or_default().look.get_or_insert_with(|| {
                let look = Look::start(&self.host, path, self.options.deadline);
                let held = Held(look.drive().clone());
                (look, held)
            });
        }

        let until = Instant::now() + PATIENCE;
        let (mut settling, mut fresh) = (false, Vec::new());
        for (path, scout) in &mut scouts.0 {
            let Some((look, _)) = &scout.look else { continue };
            let outcome = look.poll(until.saturating_duration_since(Instant::now()));
            if outcome.is_none() || (!look.drive().readable() && look.drive().busy()) {
                continue;
            }
            let held = scout.look.take();
            let here =
                absent.iter().filter(|entry| entry.path == *path).min_by_key(|entry| entry.role == Role::Leaving);
            let Some(Ok(found)) = outcome else {
                scout.steady = None;
                let error = outcome.and_then(Result::err).filter(|error| error.kind() != ErrorKind::NotFound);
                here.inspect(|entry| self.note(entry.id, error.map(|error| error.to_string())));
                continue;
            };
            let settled = scout.has_settled(&found, self.options.settle);
            let returning = found
                .identity()
                .filter(|disk| disk.pool == label.pool && absent.iter().any(|entry| entry.id == disk.id));
            match (returning, here) {
                (Some(_), _) if scout.refused && !hurry => {}
                (Some(disk), _) if disk.complete || settled => {
                    scout.refused = self.readmit(disk.id, &found, hurry, vet) == Admission::Refused;
                }
                (Some(_), _) => settling = true,
                (None, Some(entry)) if entry.role != Role::Leaving => match self.why_not_fresh(entry, &found) {
                    Some(reason) => self.note(entry.id, Some(reason)),
                    None if self.check_writable().is_err() => {}
                    None if settled => fresh.push((*entry, found, held)),
                    None => settling = true,
                },
                (None, _) => {}
            }
        }
        if self.check_writable().is_ok() {
            self.adopt(&fresh.iter().map(|(entry, found, _)| (*entry, found)).collect::<Vec<_>>())?;
            self.change(|label| {
                self.reassign_roles(label, hurry && !settling);
                Ok(())
            })?;
        }
        Ok(settling)
    }

    fn note(&self, id: DiskId, note: Option<String>) {
        if let Some(seat) = self.state.write().seats.get_mut(&id) {
            seat.note = note;
        }
    }

    /// A disk that has just failed for the first time may come back at once.
    fn has_served_penalty(&self, id: DiskId, hurry: bool) -> bool {
        let state = self.state.read();
        let Some((seat, since)) = state.seats.get(&id).and_then(|seat| Some((seat, seat.out_since?))) else {
            return false;
        };
        let penalty = self.options.settle * ((1 << seat.strikes.saturating_sub(1).min(MAX_DOUBLINGS)) - 1);
        // A pool that cannot work without the disk has nothing to lose by trying it.
        let needed = seat.fault() == Some(Fault::Missing)
            && !super::quorum::may_write(&state.label, |id| state.fault(id).is_none());
        hurry || needed || since.elapsed() >= penalty
    }

    /// Tries whether a disk that refused writes takes them again.
    fn revive(&self, id: DiskId, hurry: bool) {
        if let Some(member) = self.member(id).filter(|_| self.has_served_penalty(id, hurry)) {
            member.drive().revive();
            self.seat(member);
        }
    }

    fn readmit(&self, id: DiskId, found: &Inspection, hurry: bool, vet: Vet<'_>) -> Admission {
        let keep_out = |admission, note: &str| {
            self.note(id, Some(note.into()));
            admission
        };
        let label = self.proposal.lock().clone().unwrap_or_else(|| Label::clone(&self.label()));
        let theirs = found.identity().and_then(|disk| disk.label.as_ref());
        if !self.has_served_penalty(id, hurry) {
            let note = "it keeps failing, so it is left out for a while; `pbfs repair` tries it now";
            return keep_out(Admission::NotYet, note);
        }
        if found.lock().is_err() {
            return keep_out(Admission::NotYet, "a request to it is still stuck, or another process holds it");
        }
        let member = Member::new(label.pool, id, found, &self.present());
        let parted = theirs.is_some_and(|theirs| !label.descends_from(theirs));
        let returner = if parted { Ok(Returner::HoldsOtherWrites) } else { vet(&member, theirs) };
        match returner {
            Err(error) => keep_out(Admission::NotYet, &error.to_string()),
            // Every read is verified, so a pool that writes nothing can use any disk.
            Ok(Returner::HoldsOtherWrites) if self.read_only() => {
                self.warn(format!("{} holds writes that this mount does not show; mount again", show(found.path())));
                self.seat(member);
                Admission::Seated
            }
            Ok(Returner::HoldsOtherWrites) => {
                log::warn!("{}: {OTHER_HISTORY}", show(found.path()));
                keep_out(Admission::Refused, OTHER_HISTORY)
            }
            Ok(Returner::Fits) => {
                self.seat(member);
                Admission::Seated
            }
        }
    }

    /// Brings the member's label up to date, which also tests it, and gives it its seat.
    fn seat(&self, member: Member) {
        // Until it has proved itself, a disk that hangs must not hold up the others' labels.
        let mut written = if self.read_only() { Ok(()) } else { member.try_writing().wait() };
        let proposal = self.proposal.lock();
        let label = proposal.clone().unwrap_or_else(|| Label::clone(&self.label()));
        if !self.read_only() && written.is_ok() {
            written = member.furnish(&label).wait();
        }
        let path = show(member.drive().path());
        if let Some(seat) = self.state.write().seats.get_mut(&member.id()) {
            let (admissions, was_readable) = (seat.admissions, seat.fault().is_none_or(Fault::readable));
            seat.admit(member);
            if let Err(error) = written {
                seat.admissions = if was_readable { admissions } else { seat.admissions };
                seat.strikes = seat.strikes.saturating_add(1);
                (seat.out_since, seat.note) = (seat.fault().map(|_| Instant::now()), Some(error.to_string()));
            } else {
                seat.label_epoch = label.epoch;
                log::info!("{path} is back");
            }
        }
    }

    fn why_not_fresh(&self, entry: &Entry, found: &Inspection) -> Option<String> {
        let label = self.label();
        if !found.is_unused(&label) {
            let reason = found.refuse_stranger(Some(label.pool)).err().map(|error| error.to_string());
            return reason.or_else(|| Some("its path holds another disk of this pool, or a former one".into()));
        }
        found.refuse_bare_mount_point(entry).err().map(|error| error.to_string())
    }

    fn adopt(&self, fresh: &[(&Entry, &Inspection)]) -> Result<()> {
        let mut swaps = Vec::new();
        for (old, found) in fresh {
            let role = if old.role == Role::Spare { Role::Spare } else { Role::Active };
            match found.lock().and_then(|()| self.induct(found, role)) {
                Ok(new) => swaps.push((old.id, new)),
                Err(error) => self.note(old.id, Some(error.to_string())),
            }
        }
        if swaps.is_empty() {
            return Ok(());
        }
        self.change_with_recruits(|label| {
            for (old, new) in swaps {
                // It may have been removed since the directory was looked at.
                if label.entry(old).is_none_or(|entry| entry.role == Role::Leaving) {
                    continue;
                }
                log::info!("rebuilding onto the empty directory {}", new.name());
                label.set_role(old, Role::Leaving);
                let position = label.members.iter().position(|entry| entry.id == old).unwrap_or(0);
                label.members.insert(position, new);
            }
            Ok(())
        })
    }

    /// Changes nothing in `label` if all members have the paths and roles that they should.
    fn reassign_roles(&self, label: &mut Label, hurry: bool) {
        for member in self.present() {
            let moved = |entry: &&mut Entry| entry.id == member.id() && entry.path != member.drive().path();
            if let Some(entry) = label.members.iter_mut().find(moved) {
                entry.locate(member.drive().path(), member.place());
            }
        }
        let roster = self.roster();
        let with_role = |role| roster.iter().filter(move |standing: &&Standing| standing.role == role);
        let mut working = with_role(Role::Active).filter(|standing| standing.fault.is_none()).count();
        for back in with_role(Role::Out).filter(|standing| standing.fault.is_none()) {
            label.set_role(back.id, Role::Active);
            working += 1;
        }
        let mut spares = with_role(Role::Spare).filter(|standing| standing.fault.is_none());
        let overdue =
            with_role(Role::Active).filter(|standing| standing.overdue || (hurry && standing.fault.is_some()));
        for lost in overdue.chain(with_role(Role::Out).filter(|standing| standing.fault.is_some())) {
            if let Some(spare) = spares.next() {
                log::info!("the spare {} takes the place of {}", show(&spare.path), show(&lost.path));
                label.set_role(spare.id, Role::Active);
                label.set_role(lost.id, Role::Leaving);
                working += 1;
            } else if working >= label.code.n() {
                label.set_role(lost.id, Role::Out);
            }
        }
    }
}
