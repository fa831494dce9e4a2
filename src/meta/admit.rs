//! Decides whether there is room for a change, and makes writers wait when the disks are behind.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::commit::CommitPolicy;
use super::space::Room;
use super::table::{Table, Txn};
use crate::clock;
use crate::error::{Error, Result};
use crate::step::Step;

/// How often a writer looks whether deleted space has shown up.
const LAG_POLL: Duration = Duration::from_millis(100);
/// On full disks, deletions are committed in steps that fit the space the journal already has.
const KEYS_PER_STEP: usize = 1024;

/// What a transaction asks of the disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Stores this much file data.
    Data(usize),
    /// Adds records: a name, an inode, an attribute, an extent.
    Records,
    /// Only changes or removes records. It is never refused for lack of space.
    Nothing,
    /// Moves this much data, for the cleaner.
    Moving(usize),
}

/// Frees space for a writer that has run out.
pub type Reclaimer = Box<dyn Fn() -> Step + Send + Sync>;

pub struct Admission {
    table: Arc<Table>,
    policy: Arc<CommitPolicy>,
    reclaimer: OnceLock<Reclaimer>,
}

impl Admission {
    pub(super) fn new(table: Arc<Table>, policy: Arc<CommitPolicy>) -> Self {
        Self { table, policy, reclaimer: OnceLock::new() }
    }

    pub fn on_pressure(&self, reclaimer: Reclaimer) {
        let _ = self.reclaimer.set(reclaimer);
    }

    pub(super) fn begin(&self, need: Need) -> Result<Txn<'_>> {
        self.table.pool.check_writable()?;
        let is_for_program = !matches!(need, Need::Moving(_));
        if is_for_program {
            self.table.activity.note_request();
        }
        if !self.table.space.has_ample_room() {
            self.find_room(need)?;
        }
        if let Need::Data(len) | Need::Moving(len) = need {
            self.table.segments.sealer.make_room(len)?;
        }
        let txn = self.throttled()?;
        if is_for_program {
            self.table.activity.set_changed_by_programs(true);
        }
        Ok(txn)
    }

    pub(super) fn begin_background(&self) -> Result<Txn<'_>> {
        self.table.pool.check_writable()?;
        self.policy.checkpoint_while_it_fits();
        self.throttled()
    }

    fn find_room(&self, need: Need) -> Result<()> {
        self.policy.checkpoint_while_it_fits();
        let space = &self.table.space;
        if need == Need::Nothing
            && space.gauges().backlog.dirty_keys >= KEYS_PER_STEP
            && !space.room().fits_checkpoint()
        {
            self.reclaim_for_writer();
        }
        while need != Need::Nothing && !self.fits(need, space.room()) {
            if matches!(need, Need::Moving(_)) {
                return Err(Error::code(libc::ENOSPC));
            }
            // Even a round that frees nothing has settled the count of what is free.
            if self.reclaim_for_writer() == Step::Idle {
                self.await_deleted_space(need)?;
            }
        }
        if matches!(need, Need::Data(_) | Need::Moving(_)) {
            self.table.pool.reserves.hold();
        }
        Ok(())
    }

    fn fits(&self, need: Need, room: Room) -> bool {
        match need {
            Need::Data(len) => room.free >= len as u64 && !room.tight,
            Need::Records => {
                let unwritten = self.table.space.gauges().backlog.bytes as u64;
                room.headroom >= self.table.pool.label().margin() / 2 + unwritten
            }
            Need::Moving(len) => room.for_moving >= len as u64,
            Need::Nothing => true,
        }
    }

    fn reclaim_for_writer(&self) -> Step {
        self.reclaimer.get().map_or(Step::Idle, |reclaimer| reclaimer())
    }

    /// Waits for deleted space that `df` has promised and the disks do not show yet, and fails with
    /// `ENOSPC` unless the change then fits. The wait ends, since such space is not expected for ever.
    fn await_deleted_space(&self, need: Need) -> Result<()> {
        let len = if let Need::Data(len) = need { len as u64 } else { 1 };
        loop {
            let room = self.table.space.room();
            if self.fits(need, room) {
                return Ok(());
            }
            if room.lagging == 0 || room.available < len {
                return Err(Error::code(libc::ENOSPC));
            }
            clock::sleep(LAG_POLL);
            self.table.pool.probe();
            self.table.pool.check_writable()?;
        }
    }

    /// Starts a transaction once the changes in memory are within their bound.
    fn throttled(&self) -> Result<Txn<'_>> {
        self.policy.throttle()?;
        Txn::on(&self.table)
    }
}
