//! Owns the requests from the command line to a running daemon: how a daemon is found from its mount
//! point, who may talk to it, and what is said.
//!
//! Finding a daemon touches neither its mount nor its disks, so it works when they hang.

mod client;
mod listener;
mod protocol;
mod server;
mod socket;

pub use client::{Daemon, Outcome};
pub use listener::Listener;
pub use protocol::{Job, Rates};
