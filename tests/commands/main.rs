//! The `pbfs` command, as users and scripts meet it.

#[path = "../common/mod.rs"]
mod common;

mod boot;
mod changes;
mod daemon;
mod defrag;
mod end_to_end;
mod extract;
mod forcing;
mod monitoring;
mod refusals;
mod stored;
mod systemd;
