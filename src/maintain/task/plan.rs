//! Works out what a request to change the disks or the code means, and refuses one that cannot succeed. A dry
//! run stops after this, so nothing here changes the pool or a new disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::code::Params;
use crate::error::{Error, Result};
use crate::maintain::departures::{self, Departure};
use crate::maintain::fit::{Fit, Layout, Newcomer};
use crate::maintain::volume::Volume;
use crate::pool::{DiskId, Entry, Label, Occupancy, Pool, Role, check_width};
use crate::status::Forecast;
use crate::text::{show, show_all};

pub struct Change {
    pub layout: Layout,
    /// Why there is less to do than was asked for, if there is.
    pub remark: Option<String>,
}

pub struct Planner<'a> {
    volume: &'a Volume,
    pool: &'a Pool,
    label: Arc<Label>,
    fit: Fit<'a>,
}

pub fn not_a_member(name: &Path) -> Error {
    Error::new(libc::ENOENT, format!("{} is not a disk of this pool; `pbfs status` lists them", show(name)))
}

fn swapped(old: &Path, new: &Path, what_old_is: &str) -> Error {
    let (old, new) = (show(old), show(new));
    Error::refused(format!(
        "{old} is {what_old_is}, and {new} is a member; nothing was replaced. Name the disk that is to go first, and \
         then the new one"
    ))
}

impl<'a> Planner<'a> {
    pub fn new(volume: &'a Volume) -> Result<Self> {
        volume.scheduler.lock().survey()?;
        let fit = Fit::new(&volume.store, volume.published.survey.get());
        Ok(Self { volume, pool: volume.pool(), label: volume.pool().label(), fit })
    }

    pub fn forecast(&self, change: &Change) -> Forecast {
        Forecast { remark: change.remark.clone(), ..self.fit.forecast(&change.layout) }
    }

    fn unchanged(&self) -> Layout {
        Layout::with_code(self.label.code)
    }

    fn nothing_to_do(&self, why: String) -> Change {
        Change { layout: self.unchanged(), remark: Some(why) }
    }

    fn member(&self, name: &Path) -> Option<&Entry> {
        self.label.entry(self.pool.membership.find(name)?)
    }

    /// At the path of a member that is absent, there may be a new disk.
    fn present_member(&self, name: &Path) -> Option<&Entry> {
        self.member(name).filter(|entry| self.pool.member(entry.id).is_some())
    }

    fn examine(&self, paths: &[PathBuf]) -> Result<Vec<Newcomer>> {
        Ok(self.pool.membership.examine(paths)?.into_iter().map(Newcomer::from).collect())
    }

    fn as_newcomer(&self, id: DiskId) -> Option<Newcomer> {
        self.pool.member(id).as_ref().map(Newcomer::from)
    }

    pub fn add(&self, paths: &[PathBuf], role: Role) -> Result<Change> {
        let (mut fresh, mut promoted, mut there_already) = (Vec::new(), Vec::new(), Vec::new());
        for path in paths {
            match self.present_member(path) {
                None => fresh.push(path.clone()),
                Some(entry) if entry.path != *path => {
                    return Err(Error::refused(format!("give the path of {}, not its id", entry.name())));
                }
                Some(entry) if entry.role == role => there_already.push(path.as_path()),
                Some(entry) if role == Role::Active => promoted.extend(self.as_newcomer(entry.id)),
                Some(entry) => {
                    let name = entry.name();
                    return Err(Error::refused(format!(
                        "{name} holds data of the pool; `pbfs remove` it before making it a spare"
                    )));
                }
            }
        }
        let mut layout = Layout { joining: [self.examine(&fresh)?, promoted].concat(), ..self.unchanged() };
        if role == Role::Spare {
            layout.joining.drain(..).try_for_each(|spare| self.fit.check_spare(spare))?;
        } else {
            self.fit.check_addition(&layout)?;
        }
        let remark = (!there_already.is_empty()).then(|| {
            let verb = if there_already.len() == 1 { "was" } else { "were" };
            let known = format!("{} {verb} in the pool already", show_all(there_already.iter().copied()));
            let added: Vec<_> =
                paths.iter().map(PathBuf::as_path).filter(|path| !there_already.contains(path)).collect();
            if added.is_empty() { known } else { format!("{known}, so only {} joined it", show_all(added)) }
        });
        Ok(Change { layout, remark })
    }

    pub fn remove(&self, name: &Path) -> Result<Change> {
        let Some(entry) = self.member(name) else {
            self.departure(name)?.ok_or_else(|| not_a_member(name))?;
            if self.pool.membership.occupancy(name)? != Occupancy::Empty {
                return Err(Error::new(libc::ENOENT, format!("{} is not a disk of this pool any more", show(name))));
            }
            return Ok(self.nothing_to_do(format!("{} had left the pool already", show(name))));
        };
        self.pool.membership.check_retiring(&self.label, entry.id)?;
        let layout = Layout { leaving: Some(entry.id), ..self.unchanged() };
        if entry.role == Role::Active {
            self.fit.check_data_fits(&layout)?;
        }
        Ok(Change { layout, remark: None })
    }

    fn departure(&self, name: &Path) -> Result<Option<Departure>> {
        departures::find(&self.volume.store, name)
    }

    pub fn replace(&self, old: &Path, new: &Path) -> Result<Change> {
        let Some(leaving) = self.member(old) else { return self.replace_former_member(old, new) };
        let successor = self.present_member(new);
        let joining = match successor.map(|successor| (successor, successor.role, leaving.role)) {
            None => self.examine(&[new.to_owned()])?,
            Some((successor, ..)) if successor.id == leaving.id => return self.replace_in_place(leaving),
            Some((successor, Role::Active, Role::Leaving)) => return self.carry_on_replacing(leaving, successor),
            Some((_, _, Role::Spare)) => return Err(swapped(old, new, "a spare")),
            Some((_, Role::Active | Role::Out, _)) => {
                let new = show(new);
                return Err(Error::refused(format!(
                    "{new} is a member already; give an empty directory or a spare, or use `pbfs remove`"
                )));
            }
            Some((successor, Role::Spare | Role::Leaving, _)) => self.as_newcomer(successor.id).into_iter().collect(),
        };
        let mut layout = Layout { leaving: Some(leaving.id), joining, ..self.unchanged() };
        if leaving.role == Role::Spare {
            layout.joining.drain(..).try_for_each(|spare| self.fit.check_spare(spare))?;
        } else {
            self.fit.check_replacement(&layout)?;
        }
        Ok(Change { layout, remark: None })
    }

    /// Only a record of the pool shows that this was asked before: a new disk and one that has left are both empty.
    fn replace_former_member(&self, old: &Path, new: &Path) -> Result<Change> {
        let successor = self.member(new).ok_or_else(|| not_a_member(old))?;
        match self.departure(old)?.map(|departure| departure.successor) {
            Some(Some(id)) if id == successor.id => {
                Ok(self.nothing_to_do(format!("{} had been replaced with {} already", show(old), show(new))))
            }
            Some(None) if self.pool.membership.occupancy(old)? == Occupancy::Unreachable => Ok(
                self.nothing_to_do(format!("{} had left the pool already, and {} is a member", show(old), show(new)))
            ),
            _ => Err(swapped(old, new, "not a disk of this pool")),
        }
    }

    /// An empty disk at the path of a lost one is taken in without any command.
    fn replace_in_place(&self, member: &Entry) -> Result<Change> {
        let name = member.name();
        let predecessor = self.label.members.iter().find(|other| other.id != member.id && other.path == member.path);
        if predecessor.is_none() && self.departure(&member.path)?.is_none() {
            return Err(Error::refused(format!(
                "{name} works, and cannot replace itself; give the path of the new disk"
            )));
        }
        let leaving = predecessor.filter(|other| other.role == Role::Leaving).map(|other| other.id);
        let remark = format!("{name} had been taken in already, in the place of the disk that was there before");
        Ok(Change { layout: Layout { leaving, ..self.unchanged() }, remark: Some(remark) })
    }

    fn carry_on_replacing(&self, leaving: &Entry, member: &Entry) -> Result<Change> {
        let recorded = self.departure(&leaving.path)?.and_then(|departure| departure.successor);
        let remark = format!("{} was leaving the pool already, and {} was a member", leaving.name(), member.name());
        let layout = Layout { leaving: Some(leaving.id), ..self.unchanged() };
        Ok(Change { layout, remark: (recorded != Some(member.id)).then_some(remark) })
    }

    pub fn recode(&self, code: Params) -> Result<Change> {
        let layout = Layout { recodes: true, ..Layout::with_code(code) };
        if code != self.label.code {
            check_width(code, self.pool.members.active().len())?;
            self.fit.check_data_fits(&layout)?;
        }
        Ok(Change { layout, remark: None })
    }
}
