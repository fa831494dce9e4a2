//! Makes changes durable. `committer` does it, `policy` decides when, and `compact` gives back the
//! space of deleted records.

mod committer;
mod compact;
pub mod journal;
mod policy;

pub use committer::Committer;
pub use compact::Compactor;
pub use policy::CommitPolicy;
