//! One mount from beginning to end, and what happens to the disks before the next.

use std::time::Duration;

use super::daemon::Daemon;
use super::site::{Disk, Site, live_segments};
use super::violation::Verdict;
use crate::error::{Error, Result};
use crate::maintain::{Task, Volume};
use crate::pool::{Mode, Pool, Role};
use crate::sim::machine::Machine;
use crate::sim::{one_in, pick};

/// How many things happen during a mount, at most.
const EVENTS: u32 = 16;
/// How many times an outage is first played through on a copy, with no regard for the redundancy.
const TRIALS: usize = 3;

/// Something that the pool does, and that a crash or the loss of a disk can interrupt.
#[derive(Debug)]
enum Activity {
    ChangeFiles,
    ReadFiles,
    Steps(u32),
    Wait(Duration),
    /// What the pool does when it falls idle.
    Rest,
    Scrub,
    Task(Task),
    /// Only the change of the label, so that the duties do the rest among other things that happen.
    Begin(Task),
}

fn begin(task: &Task, pool: &Pool) -> Result<()> {
    let member = |path| pool.membership.find(path).ok_or(Error::code(libc::ENOENT));
    match task {
        Task::Add(paths) => pool.membership.add(paths, Role::Active),
        Task::AddSpares(paths) => pool.membership.add(paths, Role::Spare),
        Task::Remove(path) => pool.membership.retire(member(path)?),
        Task::Replace { old, new } => pool.membership.replace(member(old)?, new).map(drop),
        Task::Recode(code) => pool.membership.set_code(*code),
        _ => unreachable!("{task:?} changes no label"),
    }
}

impl Site {
    pub fn live(&mut self, daemon: &mut Daemon) -> Verdict {
        for _ in 0..fastrand::u32(..EVENTS) {
            match fastrand::u32(..24) {
                0..11 => {
                    let activity = self.plan_activity();
                    self.carry_out(activity, daemon)?;
                }
                11 => self.lose_disk_midway(daemon)?,
                12..20 => self.suffer(daemon)?,
                20 => self.rattle_cables(daemon)?,
                21 => self.make_stranger(),
                _ => self.recover(daemon)?,
            }
            self.observe(&daemon.volume);
            if one_in(3) {
                self.audit_status(daemon)?;
            }
        }
        Ok(())
    }

    fn plan_activity(&mut self) -> Activity {
        match fastrand::u32(..16) {
            0..5 => Activity::ChangeFiles,
            5 => Activity::Rest,
            6 => Activity::ReadFiles,
            7..9 => Activity::Steps(fastrand::u32(..40)),
            9..11 => Activity::Wait(Duration::from_millis(fastrand::u64(..4_000))),
            // The grace period ends, and the pool falls idle.
            11 => Activity::Wait(Duration::from_secs(13)),
            12 => Activity::Scrub,
            13 => Activity::Task(Task::Repair),
            14 => self.plan_reshaping().map_or(Activity::ChangeFiles, Activity::Task),
            _ => self.plan_reshaping().map_or(Activity::ChangeFiles, Activity::Begin),
        }
    }

    fn carry_out(&mut self, activity: Activity, daemon: &mut Daemon) -> Verdict {
        log::info!("{activity:?}");
        match activity {
            Activity::ChangeFiles => self.change_files(daemon)?,
            Activity::ReadFiles => self.read_files(daemon)?,
            Activity::Steps(count) => (0..count).for_each(|_| daemon.step()),
            Activity::Wait(time) => daemon.run_for(time),
            Activity::Rest => _ = self.come_to_rest(daemon, Volume::rest),
            Activity::Scrub => self.scrub(daemon),
            Activity::Begin(task) => {
                let result = begin(&task, daemon.volume.pool());
                self.note("a task is left to the duties", format_args!("{result:?}"));
            }
            Activity::Task(task) => {
                let what = match task {
                    Task::Remove(_) => "a disk is removed",
                    Task::Recode(_) => "the pool is recoded",
                    _ => "another task is done",
                };
                match daemon.volume.run(task) {
                    Ok(_) => self.note(what, ""),
                    Err(error) => self.note("a task fails", error),
                }
            }
        }
        Ok(())
    }

    fn lose_disk_midway(&mut self, daemon: &mut Daemon) -> Verdict {
        let activity = self.plan_activity();
        let Some(index) = self.pick_disk(|disk| self.can_spare(disk)) else { return Ok(()) };
        if matches!(&activity, Activity::Task(Task::Recode(code)) | Activity::Begin(Task::Recode(code)) if code.r() <= self.troubled())
        {
            return Ok(());
        }
        let path = self.disks[index].path.clone();
        self.note("a disk goes away midway", path.display());
        let (slot, doomed) = (self.machine.world().at(&path), path.clone());
        (self.disks[index].away, self.disks[index].hurt) = (slot, true);
        self.machine.after(fastrand::u64(..60), move |world| _ = world.unplug(&doomed));
        self.carry_out(activity, daemon)?;
        self.machine.cancel_mishaps();
        if self.machine.world().at(&path) == slot {
            self.machine.world().unplug(&path);
        }
        Ok(())
    }

    /// One disk after another drops out for a moment. Nothing is written meanwhile, so mirrors are
    /// filled in the background while the disks that came back are swept.
    fn rattle_cables(&mut self, daemon: &mut Daemon) -> Verdict {
        for _ in 0..fastrand::u32(2..5) {
            let Some(index) = self.pick_disk(|_| true) else { break };
            self.take_away(index);
            self.observe(&daemon.volume);
            daemon.run_for(Duration::from_millis(fastrand::u64(..3_000)));
            daemon.volume.pool().probe();
            self.bring_back(index);
            daemon.run_for(Duration::from_millis(fastrand::u64(..1_500)));
        }
        self.observe(&daemon.volume);
        self.audit_status(daemon)
    }

    /// Something happens to a disk of the mounted pool.
    fn suffer(&mut self, daemon: &mut Daemon) -> Verdict {
        let spared = self.pick_disk(|disk| self.can_spare(disk));
        let away = pick((0..self.disks.len()).filter(|&index| !self.disks[index].at_hand()));
        match (fastrand::u32(..16), spared, away) {
            (0..4, _, Some(index)) => {
                // A real disk does not come back to the handles that were open when it left.
                daemon.volume.pool().probe();
                self.bring_back(index);
            }
            (4..6, _, Some(_)) => self.stranger_visits(daemon)?,
            (0..7, Some(index), _) => self.take_away(index),
            (7, ..) => self.pick_disk(|_| true).into_iter().for_each(|index| self.take_away(index)),
            (8..11, Some(index), _) => {
                self.damage(index, self.disks[index].errors(&daemon.volume.status()));
                self.aggravate(index, daemon)?;
            }
            // An emptied disk has no vote, so without a majority only --force would take it in again.
            (11, Some(index), _) if self.has_majority_without(&self.disks[index]) => {
                self.take_away(index);
                daemon.volume.pool().probe();
                self.bring_back(index);
                self.tamper(index);
            }
            (12, Some(index), _) => self.set_full(index, !self.disks[index].full),
            _ => self.take_images(),
        }
        Ok(())
    }

    /// Often the pool meets new damage at once, and sometimes has no room to heal it.
    fn aggravate(&mut self, index: usize, daemon: &mut Daemon) -> Verdict {
        if one_in(3) {
            self.set_full(index, true);
        }
        match fastrand::u32(..3) {
            0 => self.carry_out(Activity::Scrub, daemon),
            1 => self.carry_out(Activity::ReadFiles, daemon),
            _ => Ok(()),
        }
    }

    /// Ends the mount with an unmount, a kill or a power cut.
    pub fn stop(mut self, mut daemon: Daemon) -> Verdict<Self> {
        if one_in(2) {
            self.change_files(&mut daemon)?;
        }
        self.observe(&daemon.volume);
        self.segments = live_segments(&daemon.volume);
        match fastrand::u32(..5) {
            0..2 => self.unmount(&daemon),
            2 => self.crash_midway(&mut daemon)?,
            _ => self.note("a crash between operations", ""),
        }
        self.segments = &self.segments & &live_segments(&daemon.volume);
        let mut site = self.fork();
        if !one_in(5) {
            site.machine.world().cut_power();
        }
        // What a read has met, and nothing has stored yet, goes with the process.
        site.disks.iter_mut().for_each(Disk::hide_damage_until_scrub);
        Ok(site)
    }

    fn unmount(&mut self, daemon: &Daemon) {
        let result = self.come_to_rest(daemon, Volume::close);
        self.note("an unmount", format_args!("{result:?}"));
    }

    /// If `rest` succeeds, everything is durable. The labels say so too.
    fn come_to_rest(&mut self, daemon: &Daemon, rest: fn(&Volume) -> Result<()>) -> Result<()> {
        daemon.volume.pool().probe();
        let (mut status, result) = (daemon.volume.status(), rest(&daemon.volume));
        self.labels = vec![daemon.volume.pool().label()];
        if result.is_ok() && status.writable {
            self.ledger.synced(self.machine.time());
            for shown in &mut status.disks {
                shown.mirror &= self.label().mirrors.iter().any(|id| id.to_string() == shown.id);
            }
            self.witness(&status, true);
        }
        result
    }

    fn crash_midway(&mut self, daemon: &mut Daemon) -> Verdict {
        let activity = (!one_in(5)).then(|| self.plan_activity());
        let (before, machine, mut verdict) = (self.clone(), self.machine.clone(), Ok(()));
        let moments = machine.moments_in(1, || match activity {
            Some(activity) => {
                verdict = self.carry_out(activity, daemon);
                self.observe(&daemon.volume);
            }
            None => self.unmount(daemon),
        });
        let Some(moment) = moments.into_iter().next() else { return verdict };
        self.note("a crash midway", moment.time);
        self.ledger.cut_short(&before.ledger, moment.time);
        self.labels.splice(..0, before.labels);
        for (disk, was) in self.disks.iter_mut().zip(before.disks) {
            disk.evidence.label = was.evidence.label;
            disk.evidence.mirror = disk.evidence.mirror.min(was.evidence.mirror);
            disk.secret = was.secret;
        }
        (self.machine, self.torn) = (Machine::boot(moment.world), true);
        verdict
    }

    /// What happens while the pool is not mounted. Nothing is destroyed that the redundancy does not cover.
    pub fn endure_outage(&mut self) -> Verdict {
        if one_in(3) {
            self.take_images();
        }
        if one_in(8) {
            self.make_stranger();
        }
        (0..TRIALS).try_for_each(|_| self.try_the_worst())?;
        if one_in(2) {
            self.bring_all_back();
        }
        while let Some(index) = self.pick_disk(|disk| self.can_spare(disk)).filter(|_| one_in(2)) {
            self.tamper(index);
        }
        self.make_disks_late();
        Ok(())
    }

    fn make_disks_late(&mut self) {
        for _ in 0..fastrand::usize(..=self.parity) {
            self.pick_disk(|disk| !disk.tampered).into_iter().for_each(|index| self.take_away(index));
        }
    }

    /// Mounts a copy of the site after a run of bad luck.
    fn try_the_worst(&self) -> Verdict {
        log::info!("a trial begins");
        let mut site = self.fork();
        site.bring_all_back();
        if one_in(4) {
            site.mix_in_stranger();
        }
        for _ in 0..fastrand::usize(..=site.parity + 1) {
            site.pick_disk(|_| true).into_iter().for_each(|index| site.tamper(index));
        }
        site.make_disks_late();
        if one_in(16) {
            site.give_copy_too();
        }
        if site.try_mount(Mode::ReadWrite)?.is_none() && one_in(3) {
            site.try_mount(Mode::Force)?;
        }
        log::info!("the trial ends");
        Ok(())
    }
}
