//! The changes that an operator asks for: adding, replacing and removing disks, and setting the code.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::enrol::Enroller;
use super::rejoin::Rejoiner;
use crate::clock::{self, Instant};
use crate::code::Params;
use crate::disk::Host;
use crate::error::{Error, Result};
use crate::pool::discover::create::{NewDisks, clear};
use crate::pool::discover::inspect::{Inspection, PendingInspection};
use crate::pool::discover::prospect::Prospect;
use crate::pool::label::{DiskId, Entry, Label, Role};
use crate::pool::label_writer::LabelWriter;
use crate::pool::member::Member;
use crate::pool::member::files::{delete_all_but_label, home_name};
use crate::pool::member::state::Presence;
use crate::pool::members::Members;
use crate::pool::warnings::Warnings;
use crate::text::show;

pub struct Membership {
    host: Arc<dyn Host>,
    members: Arc<Members>,
    labels: Arc<LabelWriter>,
    warnings: Arc<Warnings>,
    enroller: Enroller,
    rejoiner: Arc<Rejoiner>,
}

/// What lies at a path that is no member's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occupancy {
    /// An empty directory, as a disk is after it has been removed.
    Empty,
    Occupied,
    /// The path is gone, or does not answer.
    Unreachable,
}

impl Membership {
    pub(in crate::pool) fn new(
        host: Arc<dyn Host>,
        members: Arc<Members>,
        labels: Arc<LabelWriter>,
        warnings: Arc<Warnings>,
        rejoiner: Arc<Rejoiner>,
    ) -> Self {
        let enroller = Enroller { members: members.clone(), labels: labels.clone() };
        Self { host, members, labels, warnings, enroller, rejoiner }
    }

    pub fn set_code(&self, code: Params) -> Result<()> {
        self.labels.change(|label| {
            label.code = code;
            Ok(())
        })
    }

    /// The member that has this path or id. Of two with one path, the one that is staying.
    pub fn find(&self, name: &Path) -> Option<DiskId> {
        let label = self.members.label();
        let named = label.members.iter().filter(|entry| entry.path == name || entry.id.is_named_by(name));
        named.min_by_key(|entry| entry.role == Role::Leaving).map(|entry| entry.id)
    }

    pub fn occupancy(&self, path: &Path) -> Result<Occupancy> {
        let seen = PendingInspection::start(&self.host, path, self.members.options().deadline).wait()?;
        Ok(match &seen.outcome {
            Ok(found) if found.is_unused(&self.members.label()) => Occupancy::Empty,
            Ok(_) => Occupancy::Occupied,
            Err(_) => Occupancy::Unreachable,
        })
    }

    /// A removal that was cut short leaves only labels, and is finished here.
    pub fn clear_leftover_labels(&self, path: &Path) -> Result<()> {
        let seen = PendingInspection::start(&self.host, path, self.members.options().deadline).wait()?;
        match &seen.outcome {
            Ok(found) if found.is_unused(&self.members.label()) => found.lock().and_then(|()| clear(found)),
            _ => Ok(()),
        }
    }

    /// Returns once the disk's descriptors are closed.
    pub fn take_offline(&self, id: DiskId) -> Result<()> {
        self.set_presence(id, Presence::Offline);
        let Some(member) = self.members.last_attached(id) else { return Ok(()) };
        let (drive, began) = (member.drive(), Instant::now());
        drive.close();
        self.members.note_failures();
        while drive.busy() {
            if drive.stuck_for().max(began.elapsed()) > drive.deadline() {
                let path = show(drive.path());
                return Err(Error::io(format!(
                    "{path} is offline, but a request to it is stuck; unmount it with --lazy"
                )));
            }
            clock::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// It also forgives the member its failures, so that it is tried at once.
    pub fn set_presence(&self, id: DiskId, presence: Presence) {
        let _no_rejoining = self.rejoiner.pause();
        self.members.update(id, |state| state.set_presence(presence));
    }

    /// Takes in directories that are empty or new. One that is a member already is
    /// left as it is, except that a spare or a disk being removed can be made active.
    pub fn add(&self, paths: &[PathBuf], role: Role) -> Result<()> {
        self.add_disks(paths, role, |_| {})
    }

    /// Puts `new` in the place of `old`, which is read until it has been drained. Returns the id of `new`.
    pub fn replace(&self, old: DiskId, new: &Path) -> Result<DiskId> {
        let label = self.members.label();
        let named = self.find(new).and_then(|id| self.members.get(id));
        let new = named.as_ref().map_or(new, |member| member.drive().path());
        if named.as_ref().is_some_and(|member| member.id() == old) {
            return Err(Error::refused(format!("{} cannot replace itself; give the path of the new disk", show(new))));
        }
        let is_spare = label.entry(old).is_some_and(|entry| entry.role == Role::Spare);
        let role = if is_spare { Role::Spare } else { Role::Active };
        self.add_disks(&[new.to_owned()], role, |label| label.set_role(old, Role::Leaving))?;
        Ok(self.find(new).unwrap_or(DiskId::NONE))
    }

    /// Adds the spares of the mount's options. One that cannot be added must not keep the data from being mounted.
    pub fn add_given_spares(&self) {
        for spare in &self.members.options().spares {
            let is_member = self.members.label().members.iter().any(|entry| entry.path == *spare);
            if !is_member && let Err(error) = self.add(std::slice::from_ref(spare), Role::Spare) {
                self.warnings.add(format!("the spare was not added: {error}"));
            }
        }
    }

    /// Refuses what [`add`](Self::add) would refuse of these directories, which are no members. Writes nothing.
    pub fn examine(&self, paths: &[PathBuf]) -> Result<Vec<Prospect>> {
        self.with_new_disks(paths, |new| new.examine())
    }

    fn with_new_disks<T>(&self, paths: &[PathBuf], work: impl FnOnce(NewDisks<'_>) -> T) -> T {
        let (label, deadline) = (self.members.label(), self.members.options().deadline);
        let check = |found: &Inspection| check_new_disk(&label, found);
        work(NewDisks { host: &self.host, paths, members: &label.members, deadline, check: &check })
    }

    /// `also` makes further changes in the same label.
    fn add_disks(&self, paths: &[PathBuf], role: Role, also: impl FnOnce(&mut Label)) -> Result<()> {
        self.members.check_writable()?;
        let _no_rejoining = self.rejoiner.pause();
        let present = self.members.present();
        let member_at = |path: &PathBuf| present.iter().find(|member| member.drive().path() == path).map(Member::id);
        let new_paths: Vec<_> = paths.iter().filter(|path| member_at(path).is_none()).cloned().collect();
        let seen = self.with_new_disks(&new_paths, |new| new.prepare())?;
        let entries: Result<Vec<_>> =
            seen.iter().map(|seen| self.enroller.label_new_disk(seen.require()?, role)).collect();
        self.enroller.change_members(|label| {
            label.members.extend(entries?);
            if role == Role::Active {
                paths.iter().filter_map(member_at).for_each(|id| label.set_role(id, role));
            }
            also(label);
            Ok(())
        })?;
        self.warnings.forget_about(paths);
        Ok(())
    }

    /// Stops giving the member new data, so that it can be drained.
    pub fn retire(&self, id: DiskId) -> Result<()> {
        self.labels.change(|label| self.check_retiring(label, id).map(|()| label.set_role(id, Role::Leaving)))
    }

    pub fn check_retiring(&self, label: &Label, id: DiskId) -> Result<()> {
        let staying = self.members.active().iter().filter(|member| member.id() != id).count();
        if label.entry(id).is_some_and(|entry| entry.role != Role::Spare) && staying < label.code.n() {
            return Err(Error::refused(format!(
                "{} needs {} working disks, and {staying} would remain; use `pbfs replace`, or first `pbfs recode` \
                 to a narrower code",
                label.code,
                label.code.n()
            )));
        }
        Ok(())
    }

    /// Drops and empties a leaving member. A durable commit must show that no segment needs it.
    pub fn dismiss(&self, id: DiskId) -> Result<()> {
        let _no_rejoining = self.rejoiner.pause();
        let label = self.labels.committed()?;
        if label.mirrors.contains(&id) || label.entry(id).is_none_or(|entry| entry.role != Role::Leaving) {
            return Ok(());
        }
        // Its files go while it is still a member, so that after a crash the work is taken up again.
        if let Some(member) = self.members.get(id) {
            let _ = delete_all_but_label(member.drive(), &home_name(label.pool, id));
        }
        self.enroller.change_members(|label| {
            let mirror = label.mirrors.contains(&id);
            label.members.retain(|entry| entry.id != id || mirror);
            Ok(())
        })
    }
}

/// Refuses a directory that may not become a member of the pool with this label.
fn check_new_disk(label: &Label, found: &Inspection) -> Result<()> {
    found.refuse_foreign(Some(label.pool))?;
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
        None if found.is_unused(label) => Ok(()),
        None => Err(Error::refused(format!(
            "{} holds data from when it was a member of this pool, or of a copy; empty it to reuse it",
            show(found.path())
        ))),
    }
}
