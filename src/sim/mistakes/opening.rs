//! Mounts the pool, and judges the outcome by what the disks at hand show.

use std::time::Duration;

use super::daemon::Daemon;
use super::files::{self, Files, Sort};
use super::site::{Secret, Site};
use super::violation::{Invariant, Verdict};
use crate::error::Result;
use crate::pool::Mode;
use crate::sim::machine::{Machine, Moment};
use crate::sim::one_in;

/// A mount for writing that carries on the true history.
pub struct Mount {
    pub site: Site,
    pub daemon: Daemon,
    /// The site after a power cut in the middle of this mount.
    pub interrupted: Site,
}

impl Site {
    /// Mounts a copy of the site. If that does not carry on the true history for writing, what it
    /// does instead is followed up and checked.
    pub fn try_mount(&self, mode: Mode) -> Verdict<Option<Mount>> {
        let (mut site, mut started) = (self.fork(), None);
        site.hide_plausible_images();
        let moment =
            site.machine.moments_in(1, || started = Some(Daemon::start(&site.machine, &site.options, mode))).pop();
        let daemon = match started.expect("the work was run") {
            Ok(daemon) if daemon.volume.status().writable => daemon,
            outcome => return site.judge_without_writing(mode, outcome).map(|()| None),
        };
        let found = match files::list(daemon.fs()) {
            Ok(found) => found,
            Err(error) => return Invariant::NothingLost.require(!site.owes_data(), error).map(|()| None),
        };
        site.note("opened for writing", format_args!("{mode:?}, in state {}", site.ledger.position(&found)));
        if mode != Mode::Force {
            site.check_newest(&found)?;
        }
        if !site.is_on_course(mode, &found) {
            site.check_data(&daemon)?;
            return site.follow_stray(self, daemon, &found).map(|()| None);
        }
        if mode == Mode::Force && !site.owes_writable_mount() {
            site.note("a forced mount carries on", "");
        }
        let interrupted = site.interrupted(moment, &daemon);
        site.ledger.mounted(found);
        site.disks.iter_mut().filter(|disk| disk.at_hand()).for_each(|disk| disk.rewound = false);
        site.torn = false;
        site.observe(&daemon.volume);
        site.witness(&daemon.volume.status(), true);
        Ok(Some(Mount { site, daemon, interrupted }))
    }

    /// Tries until the pool is mounted for writing, as an operator would.
    pub fn bring_up(mut self) -> Verdict<(Self, Daemon)> {
        loop {
            if one_in(6) {
                self.try_mount(Mode::ReadOnly)?;
            }
            let mut mount = self.try_mount(Mode::ReadWrite)?;
            if mount.is_none() && (self.all_at_hand() || one_in(2)) {
                mount = self.try_mount(Mode::Force)?;
            }
            match mount {
                Some(mount) if one_in(8) => {
                    self = mount.interrupted;
                    self.note("a crash while mounting", "");
                }
                Some(mount) => return Ok((mount.site, mount.daemon)),
                None if !self.all_at_hand() => self.bring_all_back(),
                None if self.images_outvote() => self.empty_images(),
                None if self.has_full_disk() => self.make_room(),
                None => return Invariant::Available.broken("not even with all disks, by force"),
            }
        }
    }

    /// What the refusal of disks from different histories advises.
    fn empty_images(&mut self) {
        for index in 0..self.disks.len() {
            if self.disks[index].rewound {
                self.empty(index);
            }
        }
        // They were written off already.
        self.overdrawn = false;
    }

    fn hide_plausible_images(&mut self) {
        for index in 0..self.disks.len() {
            if self.disks[index].at_hand() && self.is_plausible_image(&self.disks[index]) {
                self.disks[index].secret = Secret::UntilScrub;
            }
        }
    }

    fn judge_without_writing(&self, mode: Mode, outcome: Result<Daemon>) -> Verdict {
        let cannot_be_mended = self.at_hand().any(|disk| disk.full && disk.tampered);
        let why = match outcome {
            // This is no refusal: the pool set out to write, and a damaged disk had no room for its label or journal.
            Err(error) if cannot_be_mended && [libc::ENOSPC, libc::EIO].contains(&error.errno()) => {
                return Invariant::Available.require(!self.owes_writable_mount(), error);
            }
            Err(error) => {
                self.note("refused", format_args!("{mode:?}: {error}"));
                Invariant::NothingLost.require(!self.owes_data(), format_args!("{mode:?} is refused: {error}"))?;
                error.to_string()
            }
            Ok(mut daemon) => {
                let advice = daemon.volume.status().advice.unwrap_or_default();
                self.note("opened read-only", format_args!("{mode:?}: {advice}"));
                daemon.run_for(Duration::from_millis(fastrand::u64(..1_000)));
                if self.check_data(&daemon)? {
                    self.audit_status(&daemon)?;
                }
                let _ = daemon.volume.close();
                advice
            }
        };
        Invariant::NothingWritten.require(self.machine.time() == 0, format_args!("{mode:?} wrote, and said: {why}"))?;
        let owed = match mode {
            Mode::ReadWrite => self.owes_writable_mount(),
            Mode::Force => self.owes_data(),
            Mode::ReadOnly | Mode::Salvage => false,
        };
        Invariant::Available.require(!owed, format_args!("{mode:?} does not write: {why}"))
    }

    /// Reads everything, and says whether all fsynced bytes are there.
    pub fn check_data(&self, daemon: &Daemon) -> Verdict<bool> {
        match self.ledger.find_everything(daemon.fs())? {
            Ok(()) => Ok(true),
            Err(error) => Invariant::NothingLost.require(!self.owes_data(), error).map(|()| false),
        }
    }

    fn check_newest(&self, found: &Files) -> Verdict {
        let (position, shown) = (self.ledger.position(found), self.shown());
        Invariant::NewestHistory
            .require(position >= shown, format_args!("it opened in state {position}, and a disk shows {shown}"))?;
        match self.at_hand().find(|disk| disk.foreign.is_some_and(|file| !found.contains(&file))) {
            Some(disk) => Invariant::NewestHistory.broken(format_args!("it lacks the writes on {:?}", disk.path)),
            None => Ok(()),
        }
    }

    /// The same files are not enough for that, since repair and cleaning also move a history on.
    fn is_on_course(&self, mode: Mode, found: &Files) -> bool {
        let same_files =
            self.ledger.position(found) >= self.ledger.durable() && found.iter().all(|file| file.sort != Sort::Foreign);
        let current_mirror = self.at_hand().any(|disk| {
            // A minority that is forced may not have seen the last label.
            let informed = mode != Mode::Force || (!disk.hurt && !self.torn);
            self.is_mirror(disk) && !disk.rewound && !disk.bad_metadata && informed
        });
        same_files && !self.overdrawn && (self.all_at_hand() || current_mirror)
    }

    fn interrupted(&self, moment: Option<Moment>, daemon: &Daemon) -> Self {
        let mut world = moment.unwrap_or_else(|| self.machine.now()).world;
        world.cut_power();
        let mut site = Self { machine: Machine::boot(world), torn: true, ..self.clone() };
        site.observe(&daemon.volume);
        site.labels.splice(..0, self.labels.clone());
        site
    }
}
