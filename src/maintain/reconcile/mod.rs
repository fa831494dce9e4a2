//! Brings the shard files on the disks and the segment table into agreement.

mod kept;
mod listing;
mod reconciler;

pub use kept::KeptShards;
pub use reconciler::{Reconciled, Reconciler};
