//! Brings the paths and roles in a label up to date with the disks that are here.

use super::replace::{CheckSize, Successor};
use crate::pool::label::{DiskId, Entry, Label, Role};
use crate::pool::members::Members;
use crate::text::show;

pub fn update_paths(members: &Members, label: &mut Label) {
    for member in members.present() {
        let moved = |entry: &&mut Entry| entry.id == member.id() && entry.path != member.drive().path();
        if let Some(entry) = label.members.iter_mut().find(moved) {
            entry.locate(member.drive().path(), member.place());
        }
    }
}

/// Takes back the members that were out and work again, and finds a substitute for each that is lost.
pub fn reassign(members: &Members, label: &mut Label, skips_grace: bool, check_size: CheckSize<'_>) {
    let roster = members.roster();
    let with_role = |role| roster.iter().filter(move |status| status.role == role);
    let mut working = with_role(Role::Active).filter(|status| status.is_working()).count();
    for back in with_role(Role::Out).filter(|status| status.is_working()) {
        label.set_role(back.id, Role::Active);
        working += 1;
    }
    let mut spares: Vec<_> = with_role(Role::Spare).filter(|status| status.is_working()).collect();
    let overdue = with_role(Role::Active).filter(|status| status.overdue || (skips_grace && !status.is_working()));
    let still_out = with_role(Role::Out).filter(|status| !status.is_working());
    for lost in overdue.chain(still_out).filter(|status| !status.is_offline()) {
        let chosen = spares.iter().position(|spare| is_large_enough(members, spare.id, lost.id, check_size));
        if let Some(spare) = chosen.map(|index| spares.remove(index)) {
            log::info!("the spare {} takes the place of {}", show(&spare.path), show(&lost.path));
            label.set_role(spare.id, Role::Active);
            label.set_role(lost.id, Role::Leaving);
            working += 1;
        } else if working >= label.code.n() {
            label.set_role(lost.id, Role::Out);
        }
    }
}

/// If it is not, the status says so beside the spare.
fn is_large_enough(members: &Members, spare: DiskId, lost: DiskId, check_size: CheckSize<'_>) -> bool {
    let Some(member) = members.get(spare) else { return false };
    let checked =
        check_size(lost, Successor { path: member.drive().path(), place: member.place(), space: member.space() });
    members.update(spare, |state| state.note = checked.as_ref().err().map(ToString::to_string));
    checked.is_ok()
}
