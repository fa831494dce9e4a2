//! Owns a running pool and its background work: repair, scrub, cleaning and rebalancing.
//!
//! All of it is done in bounded steps that are safe to stop after, and is worked out again from the
//! segment table after a restart. [`Volume::start`] runs the steps on threads.

mod check;
mod clean;
mod damage;
pub mod duty;
mod evacuate;
pub mod extract;
mod health;
mod kept;
mod pace;
mod rebalance;
mod repair;
pub mod report;
mod scrub;
mod status;
mod survey;
mod suspects;
mod sweep;
mod task;
#[cfg(test)]
mod tests;
mod threads;
mod volume;
mod work;

pub use task::Task;
pub use volume::Volume;
