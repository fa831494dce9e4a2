//! Owns the copies of the metadata: the tree's pages and the journal, whole on each of at least r + 1 disks.
//!
//! A root holds the checksum of every table of page checksums. So the newest root alone says what is
//! right, and any disk's copy of a page can be tested against it, however stale or damaged the rest.

pub mod files;
pub mod findings;
pub mod heal;
mod journal_file;
mod log;
mod mirrors;
mod pages;
mod publish;
pub mod root;
pub mod set;
pub mod spread;

pub use files::{read_copy, seed};
pub use findings::{MirrorHealth, Shortfall};
#[cfg(test)]
pub use journal_file::STEP;
pub use journal_file::{Ending, Journal, JournalFile};
pub use mirrors::{Appended, Mirrors, SpareRoom};
pub use publish::PageWrites;
pub use root::Root;
