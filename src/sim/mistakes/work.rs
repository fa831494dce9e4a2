//! What programs and the operator ask of a mounted pool.

use std::path::PathBuf;
use std::time::Duration;

use super::daemon::Daemon;
use super::files::{self, File, Sort};
use super::site::{Disk, Secret, Site};
use super::violation::{Invariant, Verdict};
use crate::error::Result;
use crate::maintain::{Task, Volume};
use crate::pool::Role;
use crate::sim::rig::{DISK_SIZE, code, disk};
use crate::sim::{one_in, pick, pick_some};
use crate::status::Health;

/// Beyond this many plain files, each new one takes the place of an old one.
const MAX_FILES: usize = 10;
const MAX_DISKS: usize = 10;
/// Longer than the longest wait for a disk that keeps failing.
const RECOVERY: Duration = Duration::from_secs(150);

impl Site {
    /// Some files fit in a journal record, and some fill several segments.
    pub fn file_len(&self) -> usize {
        let segment = self.label().shard_size as usize * self.label().code.k();
        fastrand::usize(1..if one_in(2) { 1_000 } else { 2 * segment })
    }

    fn tolerate(&self, what: &str, result: Result<()>) -> Verdict<bool> {
        let Err(error) = result else { return Ok(true) };
        log::info!("{what} failed: {error}");
        Invariant::Available.require(!self.owes_writes(), format_args!("{what} failed: {error}")).map(|()| false)
    }

    pub fn write(&mut self, daemon: &Daemon, file: File) -> Verdict {
        if self.tolerate("a write", file.write(daemon.fs()))? {
            self.ledger.change(|files| _ = files.insert(file));
        }
        Ok(())
    }

    pub fn sync(&mut self, daemon: &Daemon) -> Verdict {
        let durable = self.ledger.durable();
        if self.tolerate("an fsync", daemon.fs().sync())? {
            self.ledger.synced(self.machine.time());
            if self.ledger.durable() > durable {
                log::info!("state {} is fsynced", self.ledger.durable());
                self.witness(&daemon.volume.status(), false);
            }
        }
        Ok(())
    }

    /// Writes and deletes a few files, with fsyncs and steps of the duties in between.
    pub fn change_files(&mut self, daemon: &mut Daemon) -> Verdict {
        for _ in 0..fastrand::u32(1..5) {
            let plain: Vec<_> = self.ledger.current().iter().filter(|file| file.sort == Sort::Plain).copied().collect();
            let crowded = plain.len() >= MAX_FILES;
            if let Some(old) = pick(plain).filter(|_| crowded || one_in(4))
                && self.tolerate("a deletion", old.delete(daemon.fs()))?
            {
                self.ledger.change(|files| _ = files.remove(&old));
            }
            self.write(daemon, File::new(Sort::Plain, self.file_len()))?;
            (0..fastrand::u32(..4)).for_each(|_| daemon.step());
            if !one_in(4) {
                self.sync(daemon)?;
            }
        }
        Ok(())
    }

    pub fn read_files(&self, daemon: &Daemon) -> Verdict {
        match files::read(daemon.fs(), pick_some(self.ledger.current(), MAX_FILES))? {
            // Disks that have just come back may not have been taken in yet.
            Err(error) if self.troubled() <= self.parity => Invariant::NothingLost.broken(error),
            _ => Ok(()),
        }
    }

    /// After a whole scrub, the pool has read all damage on the disks that it had throughout.
    pub fn scrub(&mut self, daemon: &Daemon) {
        daemon.volume.pool().probe();
        let before = daemon.volume.status();
        let joins_another = before.scrub.is_some_and(|scrub| scrub.finished_at.is_none());
        let result = daemon.volume.run(Task::Scrub);
        self.note("a scrub", format_args!("{result:?}"));
        let after = daemon.volume.status();
        if result.is_err() || joins_another || after.scrub.is_none_or(|scrub| scrub.finished_at.is_none()) {
            return;
        }
        for disk in self.disks.iter_mut().filter(|disk| disk.working(&before).and(disk.working(&after)).is_some()) {
            disk.secret = Secret::None;
        }
    }

    /// A change of the members or the code. It may well be refused.
    pub fn plan_reshaping(&mut self) -> Option<Task> {
        // Giving up a disk while too many others are in trouble would be a loss of the operator's making.
        if self.troubled() > self.parity {
            return None;
        }
        let members = self.label().members.iter().filter(|entry| entry.role == Role::Active);
        let members: Vec<_> = members.map(|entry| entry.path.clone()).collect();
        let (count, old) = (members.len(), pick(members)?);
        if count > self.label().code.n() && one_in(2) {
            return Some(Task::Remove(old));
        }
        Some(match fastrand::u32(..if self.disks.len() < MAX_DISKS { 8 } else { 5 }) {
            0..2 => Task::Remove(old),
            2..5 => {
                let r = fastrand::usize(1..count.clamp(2, 4));
                Task::Recode(code(fastrand::usize(1..=count.saturating_sub(r).max(1)), r))
            }
            5 => Task::Replace { old, new: self.attach_new_disk() },
            6 => Task::AddSpares(vec![self.attach_new_disk()]),
            _ => Task::Add(vec![self.attach_new_disk()]),
        })
        .filter(|task| !matches!(task, Task::Recode(code) if code.r() < self.troubled()))
    }

    pub fn attach_new_disk(&mut self) -> PathBuf {
        let path = disk(fastrand::usize(100..1 << 30));
        self.machine.world().mount_new(&path, DISK_SIZE);
        self.options.disks.push(path.clone());
        self.disks.push(Disk::new(path.clone()));
        path
    }

    /// Puts everything right that an operator can, after which the pool has to become healthy.
    pub fn recover(&mut self, daemon: &mut Daemon) -> Verdict {
        daemon.volume.pool().probe();
        self.bring_all_back();
        self.make_room();
        let is_whole = |volume: &Volume| {
            let status = volume.status();
            status.health == Health::Healthy && status.can_lose >= status.code.parity
        };
        if one_in(2) {
            let _ = daemon.volume.run(Task::Repair);
        }
        // The first scrub may only finish one that was cut short, or come before a disk is taken in.
        for _ in 0..3 {
            if self.disks.iter().any(|disk| disk.secret != Secret::None) {
                self.scrub(daemon);
            }
            daemon.run_until(RECOVERY, is_whole);
        }
        let secrets = self.disks.iter().any(|disk| disk.secret != Secret::None && self.is_member(daemon, disk));
        Invariant::Recovers
            .require(is_whole(&daemon.volume) && !secrets, format_args!("{:?}", daemon.volume.status()))?;
        // A disk that was too full to have its label mended stays without one until the next label, or a scrub.
        if self.disks.iter().any(|disk| disk.tampered) && !daemon.volume.pool().labels.is_on_every_disk() {
            self.scrub(daemon);
        }
        self.observe(&daemon.volume);
        self.sync(daemon)?;
        self.check_data(daemon)?;
        self.audit_status(daemon)?;
        self.start_afresh(daemon);
        self.note("the pool has recovered", "");
        Ok(())
    }

    fn is_member(&self, daemon: &Daemon, disk: &Disk) -> bool {
        disk.in_status(&daemon.volume.status()).is_some()
    }

    /// Forgets the troubles of a pool that is healthy, and takes out the disks that it does not use.
    fn start_afresh(&mut self, daemon: &Daemon) {
        let (members, others): (Vec<_>, Vec<_>) =
            self.disks.iter().cloned().partition(|disk| self.is_member(daemon, disk));
        others.iter().for_each(|disk| _ = self.machine.world().pull(&disk.path));
        self.options.disks = members.iter().map(|disk| disk.path.clone()).collect();
        let sound = |disk: Disk| Disk { evidence: disk.evidence, images: disk.images, ..Disk::new(disk.path) };
        self.disks = members.into_iter().map(sound).collect();
        self.parity = self.label().code.r();
    }
}
