//! Opens a pool: finds its disks, refuses what does not belong, and reads their labels.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::inspect::{Contents, InspectedPath, Inspection, PendingInspection, inspect_all};
use super::strangers::{self, Stranger, inspections};
use crate::clock::{self, Instant};
use crate::disk::{Host, Place, is_shortage};
use crate::error::{Error, Result};
use crate::output::duration;
use crate::pool::label::{DiskId, Label, PoolId, Role, quorum};
use crate::pool::member::Member;
use crate::pool::member::state::MemberState;
use crate::pool::options::Options;
use crate::text::{show, show_all};

const RETRY: Duration = Duration::from_millis(100);

/// The disks found, and the newest label on them.
struct Assembly {
    seen: Vec<InspectedPath>,
    strangers: Vec<Stranger>,
    label: Label,
}

/// The label that a disk had when the pool was opened; `None` if both copies were damaged.
#[derive(Clone, Debug)]
pub struct FoundLabel {
    pub id: DiskId,
    pub path: PathBuf,
    pub label: Option<Label>,
}

/// A pool whose disks have been found and locked.
pub struct Assembled {
    /// The newest label, with the paths that it had.
    pub found: Label,
    /// The same label, with the paths at which the disks are now.
    pub current: Label,
    pub members: BTreeMap<DiskId, MemberState>,
    /// Every disk's own label, in the order in which the disks were given.
    pub own_labels: Vec<FoundLabel>,
    /// Directories that were given as disks and play no part, each with the rest of a sentence about it.
    pub unused: Vec<(PathBuf, String)>,
    /// Directories that were empty, and so may be the replacements of missing members.
    pub empty: Vec<(PathBuf, Place)>,
}

/// Writes nothing.
pub fn assemble(host: &Arc<dyn Host>, options: &Options) -> Result<Assembled> {
    let (assembly, present) = find_and_lock(host, options)?;
    let has_every_member = assembly.label.members.iter().all(|entry| present.contains_key(&entry.id));
    if let Some(Stranger { path, predicate }) = assembly
        .strangers
        .first()
        .filter(|stranger| options.refuses_strangers && has_every_member && options.disks.contains(&stranger.path))
    {
        return Err(Error::refused(format!(
            "{} {predicate}; leave it out, since all disks of the pool are here",
            show(path)
        )));
    }
    let mut found = assembly.label.clone();
    found.history.at_rest = false;
    let current = assembly.with_current_paths(found.clone(), &present, options);
    let state_of = |id| match present.get(&id) {
        Some(member) => MemberState::present(member.clone()),
        None => MemberState::absent(assembly.why_absent(&current, id)),
    };
    let members = found.members.iter().map(|entry| (entry.id, state_of(entry.id))).collect();
    let empty = inspections(&assembly.seen).filter(|found| matches!(found.contents, Contents::Empty));
    let empty = empty.map(|found| (found.path().to_owned(), found.place.clone())).collect();
    Ok(Assembled { members, empty, own_labels: assembly.labels(), unused: assembly.unused(options), found, current })
}

/// Tries again for as long as the options allow while disks are missing or locked.
fn find_and_lock(host: &Arc<dyn Host>, options: &Options) -> Result<(Assembly, BTreeMap<DiskId, Member>)> {
    let (began, mut announced) = (Instant::now(), None);
    loop {
        let attempt = Assembly::find(host, options).and_then(|assembly| Ok((assembly.lock(host, options)?, assembly)));
        let patience = match &attempt {
            Ok((present, assembly)) => {
                let all_are_here = assembly.label.voters().iter().all(|id| present.contains_key(id));
                if all_are_here { Duration::ZERO } else { options.wait_for_disks }
            }
            Err(error) if error.errno() == libc::EBUSY => options.wait_for_lock,
            Err(error) if error.errno() == libc::ENODEV => options.wait_for_disks,
            Err(_) => Duration::ZERO,
        };
        if began.elapsed() >= patience {
            return attempt.map(|(present, assembly)| (assembly, present));
        }
        let awaited = match &attempt {
            Ok((present, assembly)) => Some(assembly.label.missing(|id| present.contains_key(&id))),
            Err(error) if error.errno() == libc::ENODEV => Some(show_all(options.disks.iter().map(PathBuf::as_path))),
            Err(_) => None,
        };
        if let Some(disks) = awaited.as_ref().filter(|_| awaited != announced) {
            let left = patience.saturating_sub(began.elapsed()).as_secs_f64().ceil();
            log::warn!("waiting up to {} for {disks}", duration(left as u64));
        }
        announced = awaited;
        drop(attempt);
        clock::sleep(RETRY);
    }
}

impl Assembly {
    fn find(host: &Arc<dyn Host>, options: &Options) -> Result<Self> {
        let mut seen = inspect_all(host, &[&options.disks[..], &options.spares[..]].concat(), options.deadline)?;
        let strangers = strangers::set_aside(&mut seen)?;
        let mut label = newest_label(&seen)?;

        // Members added since the command line was written are looked for where they were last seen.
        // Not so if the pool has moved: it may be a copy, and those would be the original's disks.
        let at_home = |found: &Inspection| {
            found.identity().and_then(|disk| label.entry(disk.id)).is_none_or(|entry| entry.path == found.path())
        };
        if inspections(&seen).all(at_home) {
            let unseen = label.members.iter().filter(|entry| {
                !entry.path.as_os_str().is_empty() && seen.iter().all(|seen| seen.path() != entry.path)
            });
            let looks: Vec<_> =
                unseen.map(|entry| (entry.id, PendingInspection::start(host, &entry.path, options.deadline))).collect();
            for (id, look) in looks {
                let extra = look.wait()?;
                let identity = extra.outcome.as_ref().ok().and_then(Inspection::identity);
                if identity.is_some_and(|disk| (disk.pool, disk.id) == (label.pool, id)) {
                    seen.push(extra);
                }
            }
            label = newest_label(&seen)?;
        }
        Ok(Self { seen, strangers, label })
    }

    /// Takes the locks. A few disks may be held by the stuck threads of a daemon that has gone; if
    /// the rest can write, that daemon cannot, and those disks count as missing.
    fn lock(&self, host: &Arc<dyn Host>, options: &Options) -> Result<BTreeMap<DiskId, Member>> {
        let (mut members, mut busy) = (Vec::new(), Vec::new());
        for found in inspections(&self.seen) {
            let Some(disk) = found.identity().filter(|disk| self.label.entry(disk.id).is_some()) else { continue };
            match found.lock() {
                Ok(()) => members.push(Member::new(self.label.pool, disk.id, found, &members)),
                Err(error) if error.errno() == libc::EBUSY => busy.push(found.path()),
                Err(error) if is_shortage(&std::io::Error::from_raw_os_error(error.errno())) => return Err(error),
                Err(error) => log::warn!("{error}"),
            }
        }
        let members: BTreeMap<_, _> = members.into_iter().map(|member| (member.id(), member)).collect();
        if !busy.is_empty() && !quorum::may_write(&self.label, |id| members.contains_key(&id)) {
            let message =
                format!("the pool is in use: another pbfs process holds {}; unmount it first", show_all(busy));
            return Err(Error::new(libc::EBUSY, message));
        }
        // The labels were read before the locks were held, when a closing daemon could change them.
        let again =
            members.values().map(|member| PendingInspection::start(host, member.drive().path(), options.deadline));
        let again = again.collect::<Vec<_>>().into_iter().map(PendingInspection::wait).collect::<Result<Vec<_>>>()?;
        if newest_label(&again).is_ok_and(|label| label.epoch > self.label.epoch) {
            return Err(Error::new(libc::EBUSY, "the pool was in use a moment ago; try again"));
        }
        Ok(members)
    }

    /// Records where the members are now. Paths that were given and hold no member go to the missing
    /// members, which is where their replacements are then looked for.
    fn with_current_paths(&self, mut label: Label, members: &BTreeMap<DiskId, Member>, options: &Options) -> Label {
        let moved = members
            .values()
            .any(|member| label.entry(member.id()).is_some_and(|entry| entry.path != member.drive().path()));
        let unused = |path: &Path| members.values().all(|member| member.drive().path() != path);
        let mut vacant: Vec<&PathBuf> = options.disks.iter().filter(|path| unused(path)).collect();
        let mut homeless = Vec::new();
        for entry in &mut label.members {
            if let Some(member) = members.get(&entry.id) {
                entry.locate(member.drive().path(), member.place());
            } else if let Some(index) = vacant.iter().position(|&path| *path == entry.path) {
                vacant.remove(index);
            } else if moved || entry.path.as_os_str().is_empty() {
                homeless.push(entry);
            }
        }
        // With different mount points, a wrong guess could pass a bare mount point off as a fresh disk.
        let alike = homeless.iter().all(|entry| entry.mount_point == homeless[0].mount_point);
        let mut vacant = vacant.into_iter().filter(|_| alike);
        for entry in homeless {
            entry.path =
                if entry.role == Role::Active { vacant.next().cloned().unwrap_or_default() } else { PathBuf::new() };
        }
        label
    }

    fn labels(&self) -> Vec<FoundLabel> {
        let label_of = |found: &Inspection| {
            let disk = found.identity()?;
            Some(FoundLabel { id: disk.id, path: found.path().to_owned(), label: disk.label.clone() })
        };
        inspections(&self.seen).filter_map(label_of).collect()
    }

    fn why_absent(&self, label: &Label, id: DiskId) -> Option<String> {
        let path = &label.entry(id)?.path;
        if let Some(stranger) = self.strangers.iter().find(|stranger| stranger.path == *path) {
            return Some(format!("{} {}", show(path), stranger.predicate));
        }
        let seen = self.seen.iter().find(|seen| seen.path() == path)?;
        seen.outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::NotFound).map(ToString::to_string)
    }

    /// An empty directory is not listed while a member is missing, since it may be that one's replacement.
    fn unused(&self, options: &Options) -> Vec<(PathBuf, String)> {
        let ids_here: Vec<_> = inspections(&self.seen).filter_map(|found| Some(found.identity()?.id)).collect();
        let all_are_here = self.label.voters().iter().all(|id| ids_here.contains(id));
        let is_unused = |found: &&Inspection| {
            let is_member = found.identity().is_some_and(|disk| self.label.entry(disk.id).is_some());
            let was_given = options.disks.iter().any(|path| path == found.path());
            let has_files = found.identity().is_some_and(|disk| disk.files > 0);
            was_given && !is_member && (all_are_here || has_files)
        };
        let is_a_members_path = |path: &Path| self.label.members.iter().any(|entry| entry.path == path);
        let mut unused = Vec::new();
        for found in inspections(&self.seen).filter(is_unused) {
            let predicate = "is not a member of the pool and is left alone; to use it, empty it and run `pbfs add`";
            unused.push((found.path().to_owned(), predicate.to_owned()));
        }
        for Stranger { path, predicate } in self.strangers.iter().filter(|stranger| !is_a_members_path(&stranger.path))
        {
            unused.push((path.clone(), format!("{predicate}, and is left alone; take it off the list of disks")));
        }
        let unreachable = self.seen.iter().filter(|seen| options.disks.iter().any(|path| path == seen.path()));
        for seen in unreachable.filter(|seen| all_are_here && !is_a_members_path(seen.path())) {
            if let Err(error) = &seen.outcome {
                unused.push((
                    seen.path().to_owned(),
                    format!("is not a member of the pool: {error}; take it off the list of disks"),
                ));
            }
        }
        unused
    }
}

/// The pool that the disks belong to, and those of the paths that hold its disks, found without taking their locks.
pub fn identify(host: &Arc<dyn Host>, options: &Options) -> Result<Option<(PoolId, Vec<PathBuf>)>> {
    let seen = inspect_all(host, &options.disks, options.deadline)?;
    let Some(pool) = strangers::pool_that_is_meant(&seen)? else { return Ok(None) };
    let disks = inspections(&seen).filter(|found| found.identity().is_some_and(|disk| disk.pool == pool));
    Ok(Some((pool, disks.map(|found| found.path().to_owned()).collect())))
}

fn newest_label(seen: &[InspectedPath]) -> Result<Label> {
    let disks: Vec<_> = inspections(seen).filter_map(|found| Some((found.path(), found.identity()?))).collect();
    for (index, (path, disk)) in disks.iter().enumerate() {
        if let Some((other, _)) = disks[..index].iter().find(|(_, other)| other.id == disk.id) {
            let (other, path) = (show(other), show(path));
            return Err(Error::refused(format!("{other} and {path} are copies of the same disk; leave out the copy")));
        }
    }
    let labels: Vec<_> = disks.iter().filter_map(|(_, disk)| Some((disk.id, disk.label.as_ref()?))).collect();
    if labels.is_empty() {
        let trouble = seen.iter().filter_map(|seen| Some((seen.path(), seen.outcome.as_ref().err()?)));
        let mut trouble = trouble.filter(|(_, error)| error.kind() != ErrorKind::NotFound);
        let hint = trouble
            .next()
            .map_or("check that the disks are mounted".into(), |(path, error)| format!("{}: {error}", show(path)));
        return Err(Error::new(
            libc::ENODEV,
            format!("no pool found in {}; {hint}", show_all(seen.iter().map(InspectedPath::path))),
        ));
    }
    Ok(labels[quorum::newest(&labels)].1.clone())
}
