//! Works out how much a pool would hold with other disks or another code. It reads memory only.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::repair::Survey;
use crate::code::Params;
use crate::disk::Place;
use crate::error::{Error, Result};
use crate::meta::{CLEANER_SEGMENTS, Store};
use crate::pool::{Capacity, DiskId, Member, Prospect, Role, shared_devices};
use crate::segment::Geometry;
use crate::status::{CodeStatus, Forecast};
use crate::text::{show, show_all, size};

/// Disks of one size differ a little in what they hold, so a new one may fall short by this fraction.
const TOLERANCE: u64 = 50;
/// More than any disk holds, and little enough to be added up.
const BOUNDLESS: u64 = 1 << 52;

/// A disk that would start to take data.
#[derive(Clone)]
pub struct Newcomer {
    pub path: PathBuf,
    /// Disks with equal numbers share their free space.
    pub filesystem: u64,
    pub drives: Vec<u64>,
    pub free: u64,
}

impl Newcomer {
    pub fn new(path: &Path, place: &Place, free: u64) -> Self {
        Self { path: path.to_owned(), filesystem: place.filesystem, drives: place.drives.clone(), free }
    }
}

impl From<Prospect> for Newcomer {
    fn from(prospect: Prospect) -> Self {
        Self::new(&prospect.path, &prospect.place, prospect.space.free)
    }
}

impl From<&Member> for Newcomer {
    fn from(member: &Member) -> Self {
        Self::new(member.drive().path(), member.place(), member.space().free)
    }
}

/// How a pool would differ from what it is.
#[derive(Clone)]
pub struct Layout {
    pub code: Params,
    /// Whether all data is to get that code.
    pub recodes: bool,
    pub leaving: Option<DiskId>,
    pub joining: Vec<Newcomer>,
}

impl Layout {
    pub fn with_code(code: Params) -> Self {
        Self { code, recodes: false, leaving: None, joining: Vec::new() }
    }
}

pub struct Fit<'a> {
    store: &'a Store,
    survey: Arc<Survey>,
}

impl<'a> Fit<'a> {
    pub fn new(store: &'a Store, survey: Arc<Survey>) -> Self {
        Self { store, survey }
    }

    fn as_it_is(&self) -> Layout {
        Layout::with_code(self.store.pool().label().code)
    }

    /// The bytes of shards on a disk. Before the first survey, each active one is taken to have its even share.
    fn stored_on(&self, id: DiskId) -> u64 {
        let label = self.store.pool().label();
        let voters = label.voters();
        if self.survey.code.is_some() || !voters.contains(&id) {
            return self.survey.stored_on(id);
        }
        self.store.space().totals().live / (label.code.k() * voters.len()) as u64 * label.code.n() as u64
    }

    /// The disks that would take data. Those that join come last.
    fn disks(&self, layout: &Layout) -> Vec<Newcomer> {
        let staying =
            self.store.pool().members.active().into_iter().filter(|member| Some(member.id()) != layout.leaving);
        staying.map(|member| Newcomer::from(&member)).chain(layout.joining.iter().cloned()).collect()
    }

    /// What each of those could hold if it had no shards yet.
    fn rooms(&self, layout: &Layout) -> Vec<u64> {
        let (pool, disks) = (self.store.pool(), self.disks(layout));
        let mut space: BTreeMap<_, _> = disks.iter().map(|disk| (disk.filesystem, disk.free)).collect();
        for member in pool.members.present() {
            let held = self.stored_on(member.id()) + member.reserved();
            space.entry(member.place().filesystem).and_modify(|bytes| *bytes += held);
        }
        let room = |disk: &Newcomer| {
            let sharers = disks.iter().filter(|other| other.filesystem == disk.filesystem).count();
            Capacity::room_in(space[&disk.filesystem] / sharers as u64, pool.label().margin())
        };
        disks.iter().map(room).collect()
    }

    fn usable(&self, layout: &Layout) -> u64 {
        Capacity::usable_in(&self.rooms(layout), layout.code)
    }

    /// With less than this, the pool takes no writes.
    fn needed(&self, code: Params) -> u64 {
        self.store.space().totals().live + CLEANER_SEGMENTS * self.store.segments().sizing.largest(code) as u64
    }

    /// For a change that takes a disk away, or gives the data another code.
    pub fn check_data_fits(&self, layout: &Layout) -> Result<()> {
        let (needed, fits) = (self.needed(layout.code), self.usable(layout));
        if fits >= needed {
            return Ok(());
        }
        let (needed, fits) = (size(needed), size(fits));
        Err(Error::new(
            libc::ENOSPC,
            format!("the data needs {needed} and only {fits} would fit; delete files or add a disk first"),
        ))
    }

    /// Refuses new disks that would leave no room for the data, if larger ones would. A pool that is full
    /// anyway can still have its disks replaced.
    pub fn check_replacement(&self, layout: &Layout) -> Result<()> {
        let rooms = self.rooms(layout);
        let staying = &rooms[..rooms.len() - layout.joining.len()];
        let usable_with =
            |room| Capacity::usable_in(&[staying, &vec![room; layout.joining.len()]].concat(), layout.code);
        let attainable = self.needed(layout.code).min(usable_with(BOUNDLESS));
        if Capacity::usable_in(&rooms, layout.code) >= attainable - attainable / TOLERANCE {
            return Ok(());
        }
        let enough = (0..BOUNDLESS.ilog2()).rev().fold(BOUNDLESS, |room, bit| {
            if usable_with(room - (1 << bit)) >= attainable { room - (1 << bit) } else { room }
        });
        let (names, least_free) = match &layout.joining[..] {
            [only] => (format!("{} is", show(&only.path)), only.free),
            all => {
                let least_free = all.iter().map(|disk| disk.free).min().unwrap_or(0);
                (format!("one of {} is", show_all(all.iter().map(|disk| disk.path.as_path()))), least_free)
            }
        };
        let needs = size(enough + enough / 128 + self.store.pool().label().margin());
        let free = size(least_free);
        Err(Error::new(
            libc::ENOSPC,
            format!(
                "{names} too small: it has {free}, and needs {needs} for its share of the data; give a larger disk"
            ),
        ))
    }

    /// In a pool that lacks a disk, every stripe would need the new one.
    pub fn check_addition(&self, layout: &Layout) -> Result<()> {
        let lacks_a_disk = !self.store.pool().writes_whole_stripes();
        if lacks_a_disk { self.check_replacement(layout) } else { Ok(()) }
    }

    /// Whether `new` can take the place of `old`.
    pub fn check_successor(&self, old: DiskId, new: Newcomer) -> Result<()> {
        self.check_replacement(&Layout { leaving: Some(old), joining: vec![new], ..self.as_it_is() })
    }

    /// Refuses a spare that could take the place of no member.
    pub fn check_spare(&self, spare: Newcomer) -> Result<()> {
        let roster = self.store.pool().roster();
        let active = roster.iter().filter(|disk| disk.role == Role::Active);
        active.map(|disk| self.check_successor(disk.id, spare.clone())).reduce(Result::or).unwrap_or(Ok(()))
    }

    pub fn forecast(&self, layout: &Layout) -> Forecast {
        let room = self.store.room();
        // Only the difference is estimated, so that a pool that stays as it is keeps the size that `df` shows.
        let (before, after) = (self.file_data(&self.as_it_is()), self.file_data(layout));
        let total = (room.used + room.available + after).saturating_sub(before).max(room.used);
        Forecast {
            bytes_to_move: self.bytes_to_move(layout),
            code: CodeStatus::from(layout.code),
            total_before: room.used + room.available,
            total,
            available: total - room.used,
            remark: None,
            warnings: shared_devices(self.disks(layout).iter().map(|disk| (disk.path.as_path(), &disk.drives[..]))),
        }
    }

    /// Without the shards' headers and the cleaner's reserve.
    fn file_data(&self, layout: &Layout) -> u64 {
        let stripe = Geometry::fit(layout.code, self.store.segments().sizing.usual(layout.code));
        let stripes = self.usable(layout) as f64 / (stripe.file_len() * layout.code.k() as u64) as f64;
        ((stripes - CLEANER_SEGMENTS as f64) * stripe.len as f64) as u64
    }

    /// The bytes of shards that have to be written.
    fn bytes_to_move(&self, layout: &Layout) -> u64 {
        let (k, n) = (layout.code.k() as u64, layout.code.n() as u64);
        if layout.recodes {
            return self.survey.data_not_in(layout.code) / k * n;
        }
        if let Some(id) = layout.leaving {
            return self.stored_on(id);
        }
        // Rebalancing fills all disks to the same share, but no disk gets two shards of a stripe.
        let (rooms, stored) = (self.rooms(layout), self.survey.bytes_stored());
        let fill = stored as f64 / rooms.iter().sum::<u64>().max(1) as f64;
        rooms.iter().rev().take(layout.joining.len()).map(|&room| ((room as f64 * fill) as u64).min(stored / n)).sum()
    }
}
