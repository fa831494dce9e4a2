//! Owns the metadata: one ordered table of keys, changed in memory by transactions, made durable
//! by the journal, and folded into a B-tree that is mirrored on at least r + 1 disks. It keeps the extents
//! and the segment table itself; the records of inodes and directories are `fs`'s.

mod activity;
mod admit;
mod commit;
mod deletion;
mod history;
mod keeper;
mod keys;
mod mirror;
mod records;
pub mod recount;
mod space;
mod store;
mod table;
mod tree;
mod unsurveyed;

pub use activity::Reading;
pub use admit::Need;
pub use history::{Obstacle, ObstacleKind};
#[cfg(test)]
pub use keys::Value;
pub use keys::{Ino, Key, Tag};
pub use mirror::{MirrorHealth, Shortfall};
pub use records::extents::Extent;
pub use records::plan::ReadPlan;
pub use records::usage::Candidate;
pub use recount::Recount;
#[cfg(test)]
pub use space::Totals;
pub use space::{CLEANER_SEGMENTS, LIVE_PER_DEAD};
pub use store::Store;
pub use table::{Txn, View};
pub use unsurveyed::Unsurveyed;
