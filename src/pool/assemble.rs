//! Opens a pool: finds its disks, refuses what does not belong, and reads their labels.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::inspect::{Inspection, Look, Seen, inspect_all};
use super::label::{DiskId, Label, PoolId, Role};
use super::member::Member;
use super::{FoundLabel, Options, Pool, Seat, State, list_paths, quorum};
use crate::clock::{self, Instant};
use crate::disk::{Host, is_shortage};
use crate::error::{Error, Result};
use crate::text::show;

const RETRY: Duration = Duration::from_millis(100);

/// The disks found, and the newest label on them.
struct Assembly {
    seen: Vec<Seen>,
    label: Label,
}

impl Pool {
    /// Writes nothing. Whether the pool may be used, and written to, is for the metadata's choice of
    /// history to say.
    pub fn open(host: &Arc<dyn Host>, options: &Options) -> Result<Arc<Self>> {
        let began = Instant::now();
        let (assembly, members) = loop {
            let attempt =
                Assembly::find(host, options).and_then(|assembly| Ok((assembly.lock(host, options)?, assembly)));
            let patience = match &attempt {
                Ok((members, assembly)) if assembly.label.voters().iter().all(|id| members.contains_key(id)) => {
                    Duration::ZERO
                }
                Err(error) if error.errno() == libc::EBUSY => options.wait_for_lock,
                Err(error) if error.errno() != libc::ENODEV => Duration::ZERO,
                _ => options.wait_for_disks,
            };
            if began.elapsed() >= patience {
                let (members, assembly) = attempt?;
                break (assembly, members);
            }
            drop(attempt);
            clock::sleep(RETRY);
        };

        let mut found = assembly.label.clone();
        found.history.at_rest = false;
        let placed = assembly.with_current_paths(found.clone(), &members, options);
        let mut seats: BTreeMap<_, _> = found.members.iter().map(|entry| (entry.id, Seat::default())).collect();
        for (id, seat) in &mut seats {
            match members.get(id) {
                Some(member) => seat.admit(member.clone()),
                None => (seat.out_since, seat.note) = (Some(Instant::now()), assembly.why_absent(&placed, *id)),
            }
        }
        let state = State {
            label: Arc::new(placed),
            found: Arc::new(found),
            found_labels: assembly.labels(),
            rested_in: None,
            seats,
            warnings: assembly.bystanders(options),
        };
        Ok(Arc::new(Self {
            host: host.clone(),
            options: options.clone(),
            read_only: true.into(),
            state: RwLock::new(state),
            proposal: Mutex::new(None),
            probes: Mutex::default(),
            scouts: Mutex::default(),
        }))
    }
}

fn inspections(seen: &[Seen]) -> impl Iterator<Item = &Inspection> {
    seen.iter().filter_map(|seen| seen.outcome.as_ref().ok())
}

impl Assembly {
    fn find(host: &Arc<dyn Host>, options: &Options) -> Result<Self> {
        let mut seen = inspect_all(host, &[&options.disks[..], &options.spares[..]].concat(), options.deadline)?;
        let pool = most_common_pool(&seen);
        inspections(&seen).try_for_each(|found| found.refuse_stranger(pool))?;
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
                unseen.map(|entry| (entry.id, Look::start(host, &entry.path, options.deadline))).collect();
            for (id, look) in looks {
                let extra = look.wait()?;
                let identity = extra.outcome.as_ref().ok().and_then(Inspection::identity);
                if identity.is_some_and(|disk| (disk.pool, disk.id) == (label.pool, id)) {
                    seen.push(extra);
                }
            }
            label = newest_label(&seen)?;
        }
        Ok(Self { seen, label })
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
                format!("the pool is in use: another pbfs process holds {}; unmount it first", list_paths(busy));
            return Err(Error::new(libc::EBUSY, message));
        }
        // The labels were read before the locks were held, when a closing daemon could change them.
        let again = members.values().map(|member| Look::start(host, member.drive().path(), options.deadline));
        let again = again.collect::<Vec<_>>().into_iter().map(Look::wait).collect::<Result<Vec<_>>>()?;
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
        let seen = self.seen.iter().find(|seen| label.entry(id).is_some_and(|entry| entry.path == seen.path()))?;
        seen.outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::NotFound).map(ToString::to_string)
    }

    /// Warnings about directories that were given as disks and play no part.
    fn bystanders(&self, options: &Options) -> Vec<String> {
        let is_member = |found: &Inspection| found.identity().is_some_and(|disk| self.label.entry(disk.id).is_some());
        let all_here = self
            .label
            .voters()
            .iter()
            .all(|&id| inspections(&self.seen).any(|found| found.identity().is_some_and(|disk| disk.id == id)));
        inspections(&self.seen)
            .filter(|found| !is_member(found) && options.disks.iter().any(|path| path == found.path()))
            .filter(|found| all_here || found.identity().is_some_and(|disk| disk.files > 0))
            .map(|found| {
                format!(
                    "{} is not a member of the pool and is left alone; to use it, empty it and run `pbfs add`",
                    show(found.path())
                )
            })
            .collect()
    }
}

/// The pool that the disks belong to, found without taking their locks.
pub fn identify(host: &Arc<dyn Host>, options: &Options) -> Result<Option<PoolId>> {
    Ok(most_common_pool(&inspect_all(host, &options.disks, options.deadline)?))
}

fn most_common_pool(seen: &[Seen]) -> Option<PoolId> {
    let mut counts = HashMap::new();
    inspections(seen).filter_map(Inspection::identity).for_each(|disk| *counts.entry(disk.pool).or_insert(0) += 1);
    counts.into_iter().max_by_key(|&(pool, count)| (count, pool)).map(|(pool, _)| pool)
}

fn newest_label(seen: &[Seen]) -> Result<Label> {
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
            format!("no pool found in {}; {hint}", list_paths(seen.iter().map(Seen::path))),
        ));
    }
    Ok(labels[quorum::newest(&labels)].1.clone())
}
