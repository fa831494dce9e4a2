//! Turns the kernel's FUSE requests into calls on `Fs`, and nothing else.

mod adapter;
mod caller;
mod closing;
mod destroy;
mod drain;
mod ioctl;
mod kernel;
mod limits;
mod listing;
mod lost_writes;
mod page_cache;
mod protection;
mod reply;
mod service;
mod session;
mod writers;

pub use destroy::after_read;
pub use session::{CachedWrites, Disconnect, Session};
