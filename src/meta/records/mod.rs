//! The records that `meta` keeps itself. Each file adds the reads of one kind of record to `View`, and
//! the changes to `Txn`. docs/format.md gives the bytes.

mod coverage;
mod damage;
pub mod extents;
mod forward;
pub mod plan;
pub mod references;
mod renumber;
pub mod segments;
pub mod usage;
