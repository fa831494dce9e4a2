//! Tests what the status claims, on copies of the machine.

use std::sync::Arc;
use std::time::Duration;

use super::daemon::{self, Daemon};
use super::files;
use super::mishaps::is_metadata;
use super::site::{Disk, Secret, Site};
use super::violation::{Invariant, Verdict};
use crate::error::Result;
use crate::maintain::Volume;
use crate::meta::Key;
use crate::pool::{Mode, Options};
use crate::sim::machine::{Machine, World};
use crate::sim::{one_in, pick_some};
use crate::status::{Health, Status};

impl Disk {
    /// Whether it has damage that the pool need not know of.
    fn keeps_a_secret(&self, status: &Status) -> bool {
        match self.secret {
            Secret::None => false,
            Secret::UntilErrorsExceed(before) => self.errors(status).is_none_or(|errors| errors <= before),
            Secret::UntilScrub => true,
        }
    }

    pub fn errors(&self, status: &Status) -> Option<u64> {
        self.in_status(status).map(|shown| shown.read_errors + shown.checksum_errors)
    }
}

impl Site {
    pub fn audit_status(&self, daemon: &Daemon) -> Verdict {
        // The status may lag by one round of the watch.
        daemon.volume.pool().probe();
        let status = daemon.volume.status();
        let (secretive, open): (Vec<_>, Vec<_>) = self.at_hand().partition(|disk| disk.keeps_a_secret(&status));
        // Each disk with such damage counts as one of those taken.
        let Some(spare) = status.can_lose.checked_sub(secretive.len()).filter(|_| status.can_lose > 0) else {
            return Ok(());
        };
        self.note("the status is audited", format_args!("{:?}, can lose {}", status.health, status.can_lose));
        let mirrors = open.iter().copied().filter(|disk| disk.working(&status).is_some_and(|shown| shown.mirror));
        let mirrors: Vec<_> = mirrors.collect();
        // A read-only mount cannot bring a surplus mirror up to date, and does not count on it.
        let vouches_for_all = status.health == Health::Healthy && status.writable;
        let counted = if vouches_for_all { mirrors.len() } else { spare + 1 };
        self.audit_mirrors(&mirrors, counted)?;

        let mut taken = pick_some(open, usize::MAX);
        // Losing sound disks is the hardest case, unless the hurt ones have been mended.
        if !one_in(4) {
            taken.sort_by_key(|disk| disk.hurt);
        }
        taken.truncate(spare);
        let paths: Vec<_> = taken.iter().map(|disk| &disk.path).collect();
        match self.find_everything_after(|world| paths.iter().for_each(|path| _ = world.pull(path)))? {
            Ok(()) => Ok(()),
            Err(error) => Invariant::CanLose
                .broken(format_args!("{:?}, can lose {}; without {paths:?}: {error}", status.health, status.can_lose)),
        }
    }

    /// At least `counted` of the mirrors have to hold all of the metadata, each by itself.
    fn audit_mirrors(&self, mirrors: &[&Disk], counted: usize) -> Verdict {
        let mut flaws = Vec::new();
        for mirror in mirrors {
            let mut world = self.machine.now().world;
            world.cut_power();
            for other in self.at_hand().filter(|other| other.path != mirror.path) {
                let tree = world[&other.path].tree_mut();
                tree.paths().iter().filter(|path| is_metadata(path)).for_each(|path| tree.remove(path).unwrap());
            }
            let position = self.inspect(world).and_then(|volume| {
                volume.fs().store().view()?.scan(&Key::from(&[][..]), 0)?.try_for_each(|record| record.map(drop))?;
                files::list(volume.fs()).map(|found| self.ledger.position(&found))
            });
            match position {
                Ok(position) if position >= self.ledger.durable() => {}
                Ok(position) => flaws.push(format!("{:?} is in the old state {position}", mirror.path)),
                Err(error) => flaws.push(format!("{:?}: {error}", mirror.path)),
            }
        }
        let whole = mirrors.len() - flaws.len();
        Invariant::MirrorsWhole.require(whole >= counted, format_args!("{whole} of {counted} are whole: {flaws:?}"))
    }

    fn inspect(&self, world: World) -> Result<Arc<Volume>> {
        let options = Options { check_at_open: Duration::ZERO, ..self.options.clone() };
        daemon::open(&Machine::boot(world), &options, Mode::ReadOnly)
    }

    fn find_everything_after(&self, loss: impl FnOnce(&mut World)) -> Verdict<Result<()>> {
        let mut world = self.machine.now().world;
        world.cut_power();
        loss(&mut world);
        match self.inspect(world) {
            Ok(volume) => self.ledger.find_everything(volume.fs()),
            Err(error) => Ok(Err(error)),
        }
    }
}
