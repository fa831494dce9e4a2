//! Makes the status of a running pool: `gather` collects the facts, and `health` judges them.

mod gather;
mod health;

pub use gather::Sources;
