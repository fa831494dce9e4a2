//! Takes in an empty directory that has turned up at the path of a lost disk.

use std::path::Path;

use super::enrol::Enroller;
use crate::disk::{Place, Space};
use crate::error::Result;
use crate::pool::discover::inspect::{CloseOnDrop, Inspection};
use crate::pool::label::{DiskId, Entry, Label, Role};

/// A disk that could take the place of a lost one.
pub struct Successor<'a> {
    pub path: &'a Path,
    pub place: &'a Place,
    pub space: Space,
}

/// Refuses a successor that is too small for the share of this member, and so would stop all writes.
pub type CheckSize<'a> = &'a dyn Fn(DiskId, Successor<'_>) -> Result<()>;

/// An empty directory at the path of a member that is absent.
pub struct Replacement<'a> {
    pub old: &'a Entry,
    pub found: Inspection,
    pub _closer: CloseOnDrop,
}

/// Why `found` may not replace the member `entry`, if it may not.
pub fn objection(label: &Label, entry: &Entry, found: &Inspection, check_size: CheckSize<'_>) -> Option<String> {
    if !found.is_unused(label) {
        let reason = found.refuse_foreign(Some(label.pool)).err().map(|error| error.to_string());
        return reason.or_else(|| Some("its path holds another disk of this pool, or a former one".into()));
    }
    let successor = Successor { path: found.path(), place: &found.place, space: found.space };
    let check_size = |()| if entry.role == Role::Spare { Ok(()) } else { check_size(entry.id, successor) };
    found.refuse_bare_mount_point(entry).and_then(check_size).err().map(|error| error.to_string())
}

/// Makes the directories members, and the disks that they replace leaving ones.
pub fn adopt(enroller: &Enroller, replacements: &[Replacement<'_>]) -> Result<()> {
    let mut swaps = Vec::new();
    for Replacement { old, found, .. } in replacements {
        let role = if old.role == Role::Spare { Role::Spare } else { Role::Active };
        match found.lock().and_then(|()| enroller.label_new_disk(found, role)) {
            Ok(new) => swaps.push((old.id, new)),
            Err(error) => enroller.members.update(old.id, |state| state.note = Some(error.to_string())),
        }
    }
    if swaps.is_empty() {
        return Ok(());
    }
    enroller.change_members(|label| {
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
