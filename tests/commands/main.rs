//! The `pbfs` command, as users and scripts meet it.

#[path = "../common/mod.rs"]
mod common;

mod end_to_end;
