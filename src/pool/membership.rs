//! Changes the label: mirrors, members and code. A change counts once a majority holds it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::create::{clear, new_entry, prepare};
use super::inspect::{Inspection, Look};
use super::label::{DiskId, Entry, Label, MAX_LABEL, Role};
use super::member::{Member, home_name, strip, wipe};
use super::{Pool, quorum};
use crate::code::Params;
use crate::disk::{self, Lane};
use crate::error::{Error, Result};
use crate::text::show;

const MAX_MEMBERS: usize = 1024;

impl Pool {
    /// Fails unless the label on the disks is settled and the pool may take writes. A commit may be
    /// acknowledged only after this, and only if every mirror that the label names holds it.
    pub fn settle(&self) -> Result<Arc<Label>> {
        self.check_writable()?;
        self.finish(&mut self.proposal.lock())?;
        Ok(self.label())
    }

    /// A proposal is never withdrawn or outbid, since some disks may hold it already.
    pub(super) fn finish(&self, proposal: &mut Option<Label>) -> Result<()> {
        while let Some(label) = proposal.as_ref() {
            self.write_labels(label)?;
            self.state.write().label = Arc::new(label.clone());
            let joint = !label.outgoing.is_empty();
            *proposal = joint.then(|| Label { epoch: label.epoch + 1, outgoing: Vec::new(), ..label.clone() });
        }
        Ok(())
    }

    pub(super) fn write_labels(&self, label: &Label) -> Result<()> {
        let members = label.members.iter().filter_map(|entry| self.member(entry.id));
        self.count_votes(label, members.map(|member| (member.id(), member.write_label(label))).collect())
    }

    /// Gives `label` the next epoch, and brings up to date what it knows of its mirrors' labels.
    pub(super) fn next_label(&self, mut label: Label) -> Label {
        let state = self.state.read();
        let taken_by = |id: &DiskId| {
            let known_before = if state.label.mirrors.contains(id) { state.label.history.mirrors_epoch } else { 0 };
            state.seats.get(id).map_or(0, |seat| seat.label_epoch).max(known_before)
        };
        label.history.mirrors_epoch = label.mirrors.iter().map(taken_by).min().unwrap_or(0);
        label.epoch += 1;
        label
    }

    pub(super) fn count_votes(&self, label: &Label, writes: Vec<(DiskId, disk::Pending<()>)>) -> Result<()> {
        let (mut took, mut cause) = (BTreeSet::new(), None);
        for (id, write) in writes {
            match write.wait() {
                Ok(()) => _ = took.insert(id),
                Err(error) => cause = Some(error),
            }
        }
        for (_, seat) in self.state.write().seats.iter_mut().filter(|(id, _)| took.contains(id)) {
            seat.label_epoch = label.epoch;
        }
        if quorum::carries(label, |id| took.contains(&id)) {
            return Ok(());
        }
        let errno = if cause.as_ref().is_some_and(disk::is_full) { libc::ENOSPC } else { libc::EIO };
        let cause = cause.map_or(String::new(), |error| format!(" ({error})"));
        let failed = label.missing(|id| took.contains(&id));
        Err(Error::new(errno, format!("too few disks took the new label{cause}; check {failed}")))
    }

    /// Checks and makes a change in one step: no other change comes between `edit` and the new label.
    /// So whatever `edit` decides by, it has to look up itself.
    pub(super) fn change(&self, edit: impl FnOnce(&mut Label) -> Result<()>) -> Result<()> {
        self.check_writable()?;
        let mut proposal = self.proposal.lock();
        self.finish(&mut proposal)?;
        let old = self.label();
        let mut new = Label::clone(&old);
        edit(&mut new)?;
        if new == *old {
            return Ok(());
        }
        let mut new = self.next_label(new);
        if new.voters() != old.voters() {
            new.outgoing = old.voters();
        }
        let state = self.state.read();
        let working = |label: &Label| label.voters().into_iter().filter(|&id| state.fault(id).is_none()).count();
        if working(&new) < working(&old) || new.code != old.code {
            Self::check_width(new.code, working(&new))?;
        }
        if !quorum::may_write(&new, |id| state.fault(id).is_none()) {
            let missing = new.missing(|id| state.fault(id).is_none());
            return Err(Error::refused(format!(
                "the pool could not take writes after this change; first replace or remove {missing}"
            )));
        }
        drop(state);
        *proposal = Some(new);
        self.finish(&mut proposal)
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

    pub(super) fn check_width(code: Params, disks: usize) -> Result<()> {
        if code.n() <= disks {
            return Ok(());
        }
        Err(Error::refused(format!(
            "{code} needs {} working disks, and there would be {disks}; add disks, or lower --data or --parity",
            code.n()
        )))
    }

    pub fn set_code(&self, code: Params) -> Result<()> {
        self.change(|label| {
            label.code = code;
            Ok(())
        })
    }

    /// The member that has this path or id. Of two with one path, the one that is staying.
    pub fn find(&self, name: &Path) -> Option<DiskId> {
        let label = self.label();
        let by_id = |entry: &Entry| name.file_name().is_some_and(|id| *id == *entry.id.to_string());
        let named = label.members.iter().filter(|entry| entry.path == name || by_id(entry));
        named.min_by_key(|entry| entry.role == Role::Leaving).map(|entry| entry.id)
    }

    /// Whether `path` is an empty directory, as a disk is after it has been removed. `None` if it is
    /// gone or does not answer. A removal that was cut short leaves only labels, and is finished here.
    pub fn is_vacant(&self, path: &Path) -> Result<Option<bool>> {
        let seen = Look::start(&self.host, path, self.options.deadline).wait()?;
        match &seen.outcome {
            Ok(found) if found.is_unused(&self.label()) => {
                found.lock().and_then(|()| clear(found)).map(|()| Some(true))
            }
            outcome => Ok(outcome.is_ok().then_some(false)),
        }
    }

    /// Takes in directories that are empty or new. One that is a member already is
    /// left as it is, except that a spare or a disk being removed can be made active.
    pub fn add(&self, paths: &[PathBuf], role: Role) -> Result<()> {
        self.enlist(paths, role, |_| {})
    }

    /// Puts `new` in the place of `old`, which is read until it has been drained.
    pub fn replace(&self, old: DiskId, new: &Path) -> Result<()> {
        if self.member(old).is_some_and(|member| member.drive().path() == new) {
            return Err(Error::refused(format!("{} cannot replace itself; give the path of the new disk", show(new))));
        }
        self.enlist(&[new.to_owned()], Role::Active, |label| label.set_role(old, Role::Leaving))
    }

    fn enlist(&self, paths: &[PathBuf], role: Role, also: impl FnOnce(&mut Label)) -> Result<()> {
        self.check_writable()?;
        let _no_scouting = self.scouts.lock();
        let (label, present) = (self.label(), self.present());
        let known = |path: &PathBuf| present.iter().find(|member| member.drive().path() == path).map(Member::id);
        let fresh: Vec<_> = paths.iter().filter(|path| known(path).is_none()).cloned().collect();
        let check = |found: &Inspection| {
            found.refuse_stranger(Some(label.pool))?;
            // A disk that is newly mounted below where the old one was is a deliberate change.
            let uncovered =
                |entry: &&Entry| entry.path == found.path() && entry.mount_point.starts_with(&found.place.mount_point);
            label.members.iter().filter(uncovered).try_for_each(|entry| found.refuse_bare_mount_point(entry))?;
            match found.identity().and_then(|disk| label.entry(disk.id)) {
                Some(entry) => Err(Error::refused(format!(
                    "{} is the member {}, or a copy of it; give an empty directory",
                    show(found.path()),
                    entry.name()
                ))),
                None if found.is_unused(&label) => Ok(()),
                None => Err(Error::refused(format!(
                    "{} holds data from when it was a member of this pool, or of a copy; empty it to reuse it",
                    show(found.path())
                ))),
            }
        };
        let seen = prepare(&self.host, &fresh, self.options.deadline, check)?;
        let entries = seen.iter().map(|seen| self.induct(seen.require()?, role)).collect::<Result<Vec<_>>>();
        self.change_with_recruits(|label| {
            label.members.extend(entries?);
            if role == Role::Active {
                paths.iter().filter_map(known).for_each(|id| label.set_role(id, role));
            }
            also(label);
            Ok(())
        })?;
        self.state
            .write()
            .warnings
            .retain(|warning| !paths.iter().any(|path| warning.starts_with(&format!("{} ", show(path)))));
        Ok(())
    }

    /// Labels a locked directory and gives it a seat. It is no member until a label lists the entry.
    pub(super) fn induct(&self, found: &Inspection, role: Role) -> Result<Entry> {
        let label = self.label();
        if label.members.len() >= MAX_MEMBERS {
            return Err(Error::refused(format!("a pool has at most {MAX_MEMBERS} disks")));
        }
        clear(found)?;
        let entry = new_entry(found, role, &label.members);
        let member = Member::new(label.pool, entry.id, found, &self.present());
        member.furnish(&label).wait().map_err(|error| member.blame(error))?;
        let mut state = self.state.write();
        let seat = state.seats.entry(entry.id).or_default();
        seat.admit(member);
        (seat.inducted, seat.label_epoch) = (true, label.epoch);
        Ok(entry)
    }

    /// A change that may list inducted disks; those that end up unlisted are let go.
    pub(super) fn change_with_recruits(&self, edit: impl FnOnce(&mut Label) -> Result<()>) -> Result<()> {
        let result = self.change(edit);
        self.unseat_strangers();
        result
    }

    /// Wipes and closes the disks that neither the label nor a proposal lists.
    fn unseat_strangers(&self) {
        let proposal = self.proposal.lock();
        let label = self.label();
        let listed = |id| label.entry(id).is_some() || proposal.as_ref().is_some_and(|next| next.entry(id).is_some());
        let mut strangers = Vec::new();
        self.state.write().seats.retain(|&id, seat| {
            strangers.extend(seat.member.take_if(|_| !listed(id)));
            listed(id)
        });
        drop(proposal);
        for member in strangers {
            if member.drive().writable()
                && let Err(error) = wipe(member.drive(), &home_name(label.pool, member.id()))
            {
                log::warn!("could not empty a disk that has left the pool: {}", member.blame(error));
            }
            member.drive().close();
        }
    }

    /// Stops giving the member new data, so that it can be drained.
    pub fn retire(&self, id: DiskId) -> Result<()> {
        self.change(|label| {
            let staying = self.active().iter().filter(|member| member.id() != id).count();
            if label.entry(id).is_some_and(|entry| entry.role != Role::Spare) && staying < label.code.n() {
                return Err(Error::refused(format!(
                    "{} needs {} working disks, and {staying} would remain; use `pbfs replace`, or first `pbfs recode` \
                     to a narrower code",
                    label.code,
                    label.code.n()
                )));
            }
            label.set_role(id, Role::Leaving);
            Ok(())
        })
    }

    /// Drops and empties a leaving member. A durable commit must show that no segment needs it.
    pub fn dismiss(&self, id: DiskId) -> Result<()> {
        let _no_scouting = self.scouts.lock();
        let label = self.settle()?;
        if label.mirrors.contains(&id) || label.entry(id).is_none_or(|entry| entry.role != Role::Leaving) {
            return Ok(());
        }
        // Its files go while it is still a member, so that after a crash the work is taken up again.
        if let Some(member) = self.member(id) {
            let _ = strip(member.drive(), &home_name(label.pool, id));
        }
        self.change_with_recruits(|label| {
            let mirror = label.mirrors.contains(&id);
            label.members.retain(|entry| entry.id != id || mirror);
            Ok(())
        })
    }

    /// Rewrites the labels that differ from the current one. Returns how many were wrong, and how
    /// many of those are right now.
    pub fn scrub_labels(&self) -> Result<(u64, u64)> {
        self.check_writable()?;
        let mut proposal = self.proposal.lock();
        self.finish(&mut proposal)?;
        let label = self.label();
        let mut at_rest = Label::clone(&label);
        at_rest.history.at_rest = true;
        let (mut damaged, mut healed) = (0, 0);
        for member in self.present().iter().filter(|member| member.drive().writable()) {
            let (names, expected) = (member.label_names(), [&*label, &at_rest].map(|label| label.encode(member.id())));
            let check = member.drive().submit(Lane::Scan, move |disk| {
                let read = |name: &String| disk::unless_damaged(disk::read_file(disk, name, MAX_LABEL));
                names.iter().try_fold(true, |right, name| {
                    Ok(right && read(name)?.is_some_and(|bytes| expected.iter().any(|one| bytes.starts_with(one))))
                })
            });
            if disk::unless_damaged(check.wait()).map_err(|error| member.blame(error))? == Some(false) {
                // A disk that is known to have missed the label has not damaged it.
                let had_it =
                    self.state.read().seats.get(&member.id()).is_some_and(|seat| seat.label_epoch == label.epoch);
                let is_rewritten = member.write_label(&label).wait().is_ok();
                if had_it {
                    member.count_damage();
                    damaged += 1;
                    healed += u64::from(is_rewritten);
                }
            }
        }
        Ok((damaged, healed))
    }
}
