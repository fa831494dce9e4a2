//! Owns a running pool and its background work: repair, scrub, cleaning and rebalancing.

pub mod report;
mod task;

pub use task::Task;
