//! Owns the requests from the command line to a running daemon: how a daemon is found from its mount
//! point, who may talk to it, and what is said.
//!
//! Finding a daemon touches neither its mount nor its disks, so it works when they hang.

mod client;
mod protocol;
mod server;

pub use client::{Daemon, Outcome};
pub use protocol::{Job, Rates};
pub use server::Listener;
