//! Follows a pool that is writing and may have left the true history: because it was forced, or
//! because nothing at hand could tell it better. It must still do no harm that cannot be undone.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use super::daemon::Daemon;
use super::files::{self, File, Files, Sort};
use super::mishaps::is_metadata;
use super::site::{Site, live_segments};
use super::violation::{Invariant, Verdict};
use crate::clock::simulated;
use crate::maintain::Task;
use crate::pool::Mode;
use crate::sim::damage::is_shard;
use crate::sim::one_in;

const A_WHILE: Duration = Duration::from_secs(4);
const TWO_DAYS: Duration = Duration::from_secs(2 * 24 * 60 * 60);

/// A file of the true history: its disk, its path there, and its bytes.
type Keepsake = (PathBuf, String, Vec<u8>);

impl Site {
    /// `before` is the site as it was before the mount, which `found` these files.
    pub fn follow_stray(self, before: &Self, daemon: Daemon, found: &Files) -> Verdict {
        // The days that pass here must not age what the true history keeps.
        simulated::aside(|| self.live_astray(before, daemon, found))
    }

    fn live_astray(mut self, before: &Self, mut daemon: Daemon, found: &Files) -> Verdict {
        let keepsakes = before.keepsakes(&daemon, found);
        let rolled_back = self.ledger.position(found) < self.ledger.durable();
        self.note(if rolled_back { "a rolled back pool is followed" } else { "a doubtful mount is followed" }, "");

        self.write_foreign_files(&daemon);
        daemon.run_for(A_WHILE);
        self.bring_all_back();
        daemon.run_for(A_WHILE);
        if one_in(2) {
            let _ = daemon.volume.close();
            drop(daemon);
            let Ok(again) = Daemon::start(&self.machine, &self.options, Mode::ReadWrite) else {
                return self.check_kept(&keepsakes);
            };
            daemon = again;
            self.write_foreign_files(&daemon);
        }
        simulated::advance(TWO_DAYS);
        daemon.run_for(A_WHILE);
        let _ = daemon.volume.run(Task::Scrub);

        if let Ok(now) = files::list(daemon.fs()) {
            let _ = files::read(daemon.fs(), &now)?;
        }
        // A pool that still has every file was free to move their bytes.
        let owed = if rolled_back { self.ledger.durable_files() } else { found };
        if files::read(daemon.fs(), owed)?.is_ok() {
            return Ok(());
        }
        self.check_kept(&keepsakes)
    }

    fn write_foreign_files(&self, daemon: &Daemon) {
        for _ in 0..fastrand::u32(..4) {
            let _ = File::new(Sort::Foreign, self.file_len()).write(daemon.fs()).and_then(|()| daemon.fs().sync());
        }
    }

    /// The shards that the mounted history knows nothing of, and the late mirrors that are well ahead of it.
    fn keepsakes(&self, daemon: &Daemon, found: &Files) -> Vec<Keepsake> {
        if self.has_full_disk() {
            return Vec::new();
        }
        let store = daemon.fs().store();
        let explained =
            |id| store.segments().buffer.holds(id) || store.view().and_then(|view| view.segment(id)) != Ok(None);
        let unknown = self.segments.difference(&live_segments(&daemon.volume)).copied().collect::<Vec<_>>();
        let unknown: BTreeSet<_> = unknown.into_iter().filter(|&id| !explained(id)).map(|id| id.to_string()).collect();
        let is_unknown = |path: &str| is_shard(path) && path.split(['/', '.']).any(|part| unknown.contains(part));

        let (mut world, mut keepsakes) = (self.machine.now().world, Vec::new());
        for disk in self.disks.iter().filter(|disk| !disk.tampered) {
            disk.away.inspect(|&slot| world.put_back(slot, &disk.path));
            let lead = self.ledger.syncs_between(self.ledger.position(found), disk.evidence.mirror);
            let (tree, ahead) = (world[&disk.path].tree(), !disk.at_hand() && lead > 1);
            for path in tree.paths().into_iter().filter(|path| is_unknown(path) || (ahead && is_metadata(path))) {
                keepsakes.push((disk.path.clone(), path.clone(), tree.get(&path)));
            }
        }
        keepsakes
    }

    fn check_kept(&self, keepsakes: &[Keepsake]) -> Verdict {
        for (disk, path, bytes) in keepsakes {
            let tree = self.machine.world()[disk].tree().clone();
            let fate = if tree.file(path).is_ok() { "overwritten" } else { "deleted" };
            let kept = tree.file(path).is_ok() && tree.get(path) == *bytes;
            Invariant::OtherHistoryKept.require(kept, format_args!("{path} on {disk:?} was {fate}"))?;
        }
        if !keepsakes.is_empty() {
            self.note("files of another history were kept", keepsakes.len());
        }
        Ok(())
    }
}
