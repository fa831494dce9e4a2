//! The first and the last step of a membership: labelling a new disk, and emptying one that has left.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::pool::discover::create::{clear, new_entry};
use crate::pool::discover::inspect::Inspection;
use crate::pool::label::{Entry, Label, Role};
use crate::pool::label_writer::LabelWriter;
use crate::pool::member::Member;
use crate::pool::member::files::{home_name, wipe};
use crate::pool::member::state::MemberState;
use crate::pool::members::Members;
use crate::text::show;

const MAX_MEMBERS: usize = 1024;

/// Its callers hold the rejoiner's lock, so that no other change drops a disk that has just been labelled.
#[derive(Clone)]
pub(super) struct Enroller {
    pub members: Arc<Members>,
    pub labels: Arc<LabelWriter>,
}

impl Enroller {
    /// Labels a locked directory and attaches it. It is no member until a label lists the entry.
    pub fn label_new_disk(&self, found: &Inspection, role: Role) -> Result<Entry> {
        let label = self.members.label();
        if label.members.len() >= MAX_MEMBERS {
            return Err(Error::refused(format!("a pool has at most {MAX_MEMBERS} disks")));
        }
        clear(found)?;
        let entry = new_entry(found, role, &label.members);
        let member = Member::new(label.pool, entry.id, found, &self.members.present());
        member.initialize(&label).wait().map_err(|error| member.annotate(error))?;
        log::debug!("{} is labelled as the new disk {}", entry.name(), entry.id);
        self.members.insert(entry.id, MemberState::new_disk(member, label.epoch));
        Ok(entry)
    }

    /// Changes the label, and then empties and closes the disks that it does not list, also if it fails.
    pub fn change_members(&self, edit: impl FnOnce(&mut Label) -> Result<()>) -> Result<()> {
        let result = self.labels.change(edit);
        self.release_unlisted();
        result
    }

    fn release_unlisted(&self) {
        let unlisted = self.labels.while_unchanged(|label, proposal| {
            let is_listed = |id| label.entry(id).is_some() || proposal.is_some_and(|next| next.entry(id).is_some());
            self.members.remove_unlisted(is_listed)
        });
        for member in unlisted {
            log::debug!("{} is no member, and is emptied and closed", show(member.drive().path()));
            if member.drive().writable()
                && let Err(error) = wipe(member.drive(), &home_name(self.members.label().pool, member.id()))
            {
                log::warn!("could not empty a disk that has left the pool: {}", member.annotate(error));
            }
            member.drive().close();
        }
    }
}
