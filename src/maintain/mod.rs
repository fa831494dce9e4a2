//! Owns a running pool and its background work: repair, scrub, cleaning, reconciling and rebalancing.
//!
//! Each kind of work is a type that owns its state. It works in bounded steps that are safe to stop after,
//! and finds its work again in the segment table after a restart. The `Scheduler` picks the next step of
//! all but cleaning, [`duty`] runs the steps on threads, and `status` reads what the owners publish.

mod clean;
mod departures;
mod disk_records;
pub mod duty;
mod fit;
mod rebalance;
mod reconcile;
mod repair;
mod rest;
mod scheduler;
mod scrub;
mod status;
mod support;
mod task;
mod threads;
mod volume;

pub use task::{Achieved, Task};
pub use volume::Volume;
