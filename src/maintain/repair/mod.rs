//! Finds and mends the segments that lack shards or have damaged ones.
//!
//! `survey` finds the work, and `repairer` does it for lost shards. `verify` does it for damaged ones,
//! which `suspects` lists. `damage` deals with what is past mending.

mod damage;
mod losses;
mod mover;
mod recode_record;
mod repairer;
mod survey;
mod suspects;
mod verify;

pub use damage::DamageLister;
pub use losses::Losses;
pub use mover::ShardMover;
pub use recode_record::RecodeRecord;
pub use repairer::Repairer;
pub use survey::{Survey, Surveyor};
pub use suspects::SuspectRecords;
pub use verify::Verifier;
