//! Decides when to commit although nobody has asked: after a while, in a pause, when the changes take too
//! much memory, and before the disks are too full for them.

use std::sync::Arc;
use std::time::Duration;

use super::committer::{Committer, SHARE_OF_SHARD};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::meta::mirror::Mirrors;
use crate::meta::space::Backlog;
use crate::meta::table::Table;

/// Leaves time to have a change durable within five seconds. A commit closes the open segment, so from half
/// of this time on it is made as soon as that is all but full.
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// A pause in the changes after which they are committed, if that takes only a record in the journal.
/// Most kernels do not pass `sync` on, so this is what follows it.
const SHORT_PAUSE: Duration = Duration::from_millis(250);
/// The same for changes whose commit may seal the open segment before it is full.
const LONG_PAUSE: Duration = Duration::from_secs(1);
/// With less free space than this, an early checkpoint is as likely to fail as a late one.
const CHECKPOINT_ROOM: u64 = 512 << 10;
/// So few changes are not worth asking whether they fit.
const FEW_KEYS: usize = 64;
const FEW_BYTES: usize = 64 << 10;

pub struct CommitPolicy {
    table: Arc<Table>,
    mirrors: Arc<Mirrors>,
    committer: Arc<Committer>,
}

impl CommitPolicy {
    pub(in crate::meta) fn new(table: Arc<Table>, mirrors: Arc<Mirrors>, committer: Arc<Committer>) -> Self {
        Self { table, mirrors, committer }
    }

    /// Commits if changes have paused, have waited long enough, or take too much memory.
    pub fn commit_if_due(&self) -> Result<()> {
        let gauges = self.table.space.gauges();
        if gauges.backlog.bytes >= self.most_backlog() && !self.table.pool.read_only() {
            self.committer.checkpoint()
        } else if gauges.dirty_since.is_some_and(|since| self.is_commit_due(since.elapsed())) {
            self.committer.sync()
        } else {
            Ok(())
        }
    }

    /// The weight of changes in memory that calls for a checkpoint; writers wait at twice as much.
    fn most_backlog(&self) -> usize {
        self.table.pool.options().memory.backlog
    }

    fn is_commit_due(&self, oldest_change: Duration) -> bool {
        let is_good_moment =
            oldest_change >= COMMIT_AFTER / 2 && self.table.segments.buffer.is_open_segment_nearly_full();
        // Nobody waits for the changes of background work, and each commit costs every mirror two seeks.
        let may_be_awaited = self.table.activity.have_programs_changed_anything() && self.has_paused();
        oldest_change >= COMMIT_AFTER || is_good_moment || may_be_awaited
    }

    fn has_paused(&self) -> bool {
        let quiet = self.table.activity.since_last_change();
        // While a segment is being sealed, the writers may only be waiting for its memory.
        if quiet < SHORT_PAUSE || !self.table.segments.buffer.unsealed().is_empty() {
            return false;
        }
        let fits_journal = self.table.segments.buffer.unsealed_bytes() as usize
            <= self.table.pool.label().shard_size as usize / SHARE_OF_SHARD;
        fits_journal || quiet >= LONG_PAUSE
    }

    /// Makes a writer wait while the changes in memory are beyond their bound.
    pub(in crate::meta) fn throttle(&self) -> Result<()> {
        if self.table.space.gauges().backlog.bytes >= 2 * self.most_backlog() { self.commit_if_due() } else { Ok(()) }
    }

    /// A checkpoint that the disks have no room for holds up every later commit, even the deletions
    /// that would make room. So the fuller they are, the less may gather in memory.
    pub(in crate::meta) fn checkpoint_while_it_fits(&self) {
        let Backlog { keys, bytes, .. } = self.table.space.gauges().backlog;
        if keys < FEW_KEYS && bytes < FEW_BYTES {
            return;
        }
        // At worst each key has a page to itself that is copied, and new pages are half empty.
        let growth = ((keys * BLOCK) as u64).min(self.mirrors.pages.len()) + 2 * bytes as u64;
        let room = self.table.space.room();
        if room.can_seal && (CHECKPOINT_ROOM..2 * growth).contains(&room.headroom) {
            // The changes stay in memory if it fails, and fsync reports why.
            let _ = self.committer.checkpoint();
            // What it has taken has to count before the next change is let in.
            self.table.pool.probe();
        }
    }
}
