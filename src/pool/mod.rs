//! Owns the set of disks: their labels, who is a member, who is healthy, whether the pool may take
//! writes, and which disks a segment goes to.

mod capacity;
mod discover;
mod label;
mod label_writer;
mod member;
mod members;
mod membership;
mod options;
mod probe;
mod reserves;
mod warnings;

use std::sync::Arc;

use parking_lot::Mutex;

pub use capacity::Capacity;
pub use discover::assemble::identify;
use discover::assemble::{FoundLabel, assemble};
pub use discover::create::{create, is_blank};
pub use discover::forget::forget;
pub use discover::prospect::Prospect;
pub use label::{DEFAULT_SHARD, DiskId, Entry, Feature, Label, PoolId, Position, Role, check_width, quorum};
use label_writer::LabelWriter;
pub use label_writer::{Override, Scrubbed};
pub use member::Member;
pub use member::files::{CONSENT, looks_like_a_disk};
pub use member::state::{MemberStatus, Presence};
use members::Members;
pub use membership::{Checks, Delays, HistoryCheck, Occupancy, RoundOutcome, Successor};
use membership::{Membership, Rejoiner};
pub use options::{Mode, Options};
use probe::Prober;
use reserves::Reserves;
use warnings::Warnings;
pub use warnings::shared_devices;

use crate::disk::Host;
use crate::error::Result;

/// An open set of disks. Each field owns one part of the work, and the methods answer the common questions.
pub struct Pool {
    pub members: Arc<Members>,
    pub labels: Arc<LabelWriter>,
    pub membership: Membership,
    pub rejoiner: Arc<Rejoiner>,
    pub prober: Prober,
    pub reserves: Reserves,
    pub warnings: Arc<Warnings>,
    host: Arc<dyn Host>,
    found_labels: Mutex<Vec<FoundLabel>>,
}

impl Pool {
    /// Writes nothing. Whether the pool may be used, and written to, is for the metadata's choice of
    /// history to say.
    pub fn open(host: &Arc<dyn Host>, options: &Options) -> Result<Arc<Self>> {
        let assembled = assemble(host, options)?;
        let members = Arc::new(Members::new(options.clone(), assembled.current, assembled.members));
        let labels = Arc::new(LabelWriter::new(members.clone(), assembled.found));
        let warnings = Arc::new(Warnings::default());
        assembled.unused.iter().for_each(|(path, predicate)| warnings.add_about(path, predicate));
        let rejoiner = Arc::new(Rejoiner::new(host.clone(), members.clone(), labels.clone(), warnings.clone()));
        rejoiner.note_empty(&assembled.empty);
        Ok(Arc::new(Self {
            membership: Membership::new(
                host.clone(),
                members.clone(),
                labels.clone(),
                warnings.clone(),
                rejoiner.clone(),
            ),
            prober: Prober::new(members.clone()),
            reserves: Reserves::new(members.clone()),
            members,
            labels,
            rejoiner,
            warnings,
            host: host.clone(),
            found_labels: Mutex::new(assembled.own_labels),
        }))
    }

    pub fn options(&self) -> &Options {
        self.members.options()
    }

    /// The last label that was committed.
    pub fn label(&self) -> Arc<Label> {
        self.members.label()
    }

    pub fn read_only(&self) -> bool {
        self.members.read_only()
    }

    /// Fails, with the reason, unless writes can be made durable now.
    pub fn check_writable(&self) -> Result<()> {
        self.members.check_writable()
    }

    pub fn is_writable(&self) -> bool {
        self.check_writable().is_ok()
    }

    /// The member, if it can be read.
    pub fn member(&self, id: DiskId) -> Option<Member> {
        self.members.get(id)
    }

    /// The status of every member, in the order of the label.
    pub fn roster(&self) -> Vec<MemberStatus> {
        self.members.roster()
    }

    /// Whether enough disks work for a new segment to get all its shards.
    pub fn writes_whole_stripes(&self) -> bool {
        self.members.active().len() >= self.label().code.n()
    }

    /// The room on the disks that take new data, if each keeps `margin` bytes free.
    pub fn capacity(&self, margin: u64) -> Capacity {
        Capacity::of(&self.members.active(), margin)
    }

    /// Checks that every member is still at its path, and refreshes free space. Never waits long.
    pub fn probe(&self) {
        self.prober.probe();
    }

    pub fn list_warnings(&self) -> Vec<String> {
        self.warnings.list(&self.members.active())
    }

    /// The labels that the disks had when the pool was opened. They can be taken once.
    pub fn take_found_labels(&self) -> Vec<FoundLabel> {
        std::mem::take(&mut self.found_labels.lock())
    }

    /// Whether all work happens on the caller's thread.
    pub fn inline(&self) -> bool {
        self.host.inline()
    }

    /// Lets go of every disk. Nothing is written.
    pub fn close(&self) {
        self.rejoiner.stop_watching();
        self.members.close();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.close();
    }
}
