//! Decides when a pool that has fallen idle comes to rest.
//!
//! That writes to every disk, and takes over a megabyte however little has changed. So after a small change,
//! which is safe in the journal, it is put off, and at most the labels are told how far the pool has got.

use std::time::Duration;

use super::volume::Volume;
use crate::clock::Instant;
use crate::error::Result;

/// After this long without changes, the pool counts as idle.
pub const IDLE: Duration = Duration::from_secs(10);
/// After this long without changes, it comes to rest in any case. Disks are seldom put to sleep sooner.
const LONG_IDLE: Duration = Duration::from_secs(5 * 60);
/// A trickle of changes does not put the rest off for longer than this.
const LONGEST_WITHOUT_REST: Duration = Duration::from_secs(60 * 60);
/// Changes are small if they take fewer transactions than this, and less data.
const MANY_CHANGES: u64 = 1024;
const MUCH_DATA: u64 = 1 << 20;
/// A trickle has the labels written this often in a row, and from then on once in each period.
const LABELS_IN_A_ROW: u32 = 3;
const LABEL_PERIOD: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub struct Resting {
    /// When the pool last came to rest, and the store's version then.
    rested: Option<(Instant, u64)>,
    /// The store's version when the labels last recorded its position.
    recorded: Option<u64>,
    /// Each writing of the labels adds a period to this.
    labels_paid_until: Option<Instant>,
}

impl Resting {
    pub fn step(&mut self, volume: &Volume) -> Result<()> {
        let (version, idle_for) = (volume.store.version(), volume.store.activity().since_last_change());
        let is_at_rest = self.rested.is_some_and(|(_, rested)| rested == version);
        if is_at_rest || idle_for < IDLE || !volume.pool().is_writable() {
            return Ok(());
        }
        if idle_for >= LONG_IDLE || !self.is_trickle(volume) {
            volume.rest()?;
            self.rested = Some((Instant::now(), version));
        } else if self.recorded != Some(version) && self.may_write_labels() {
            volume.record_position()?;
            self.recorded = Some(version);
        }
        Ok(())
    }

    fn is_trickle(&self, volume: &Volume) -> bool {
        let Some((at, version)) = self.rested else { return false };
        // Resting makes changes of its own, and the disks must not be woken for those much later.
        let has_changed_since = at.elapsed() > volume.store.activity().since_last_change();
        has_changed_since
            && at.elapsed() < LONGEST_WITHOUT_REST
            && volume.store.version() - version < MANY_CHANGES
            && volume.store.segments().buffer.unsealed_bytes() < MUCH_DATA
    }

    fn may_write_labels(&mut self) -> bool {
        let now = Instant::now();
        let paid_until = self.labels_paid_until.map_or(now, |until| until.max(now)) + LABEL_PERIOD;
        let may = paid_until <= now + LABELS_IN_A_ROW * LABEL_PERIOD;
        if may {
            self.labels_paid_until = Some(paid_until);
        }
        may
    }
}
