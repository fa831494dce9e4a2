//! Finds the disks that this user may not read, before their silence can be taken for loss.

use std::io;

use crate::disk::{self, Disk, Lane};
use crate::error::{Error, Result};
use crate::pool::{Member, Mode, Pool, Role};

/// Fails where going on would write without files that are there, or would make data look lost.
/// Otherwise the pool does without them, and warns. Returns whether a disk that is here has such files.
pub(super) fn check(pool: &Pool) -> Result<bool> {
    let mut absent = pool.roster();
    absent.retain(|status| status.role != Role::Spare && pool.member(status.id).is_none());
    let notes = absent.iter().filter_map(|status| status.note.clone());
    let wholly_closed: Vec<_> = notes.filter(|note| disk::tells_of_denial(note)).collect();
    let partly_closed = find_closed_files(pool);
    let denials = [&partly_closed[..], &wholly_closed[..]].concat();
    let Some(first) = denials.first() else { return Ok(false) };

    let would_write_without_them = match pool.options().mode {
        Mode::Force => true,
        Mode::ReadWrite => !partly_closed.is_empty(),
        Mode::ReadOnly | Mode::Salvage => false,
    };
    if would_write_without_them || absent.len() + partly_closed.len() > pool.label().code.r() {
        let others =
            if denials.len() > 1 { format!(" ({} disks are like this)", denials.len()) } else { String::new() };
        return Err(Error::new(libc::EACCES, format!("{first}{others}")));
    }
    denials.into_iter().for_each(|denial| pool.warnings.add(denial));
    Ok(!partly_closed.is_empty())
}

/// One denial for each disk that is here and has any. Root is spared the search.
fn find_closed_files(pool: &Pool) -> Vec<String> {
    if pool.inline() || rustix::process::geteuid().is_root() {
        return Vec::new();
    }
    let start = |member: Member| member.drive().clone().submit(Lane::Probe, move |disk| open_each(disk, &member));
    let looks: Vec<_> = pool.members.present().into_iter().map(start).collect();
    let errors = looks.into_iter().filter_map(|look| look.wait().err());
    errors.filter(disk::is_denial).map(|error| error.to_string()).collect()
}

/// Tries the metadata and the directories of shards. Each mount makes directories of its own, so this
/// finds what another user's mount has left without opening every shard.
fn open_each(disk: &dyn Disk, member: &Member) -> io::Result<()> {
    for name in disk.list(member.file("").trim_end_matches('/'))? {
        match disk.probe(&member.file(&name)) {
            Err(error) if disk::is_denial(&error) => return Err(error),
            _ => member.drive().note_progress(),
        }
    }
    Ok(())
}
