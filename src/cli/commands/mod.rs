//! One file for each command, or group of commands.

pub mod change;
pub mod create;
pub mod defrag;
pub mod extract;
pub mod forget;
pub mod job;
pub mod list;
pub mod mount;
pub mod plan;
pub mod status;
pub mod test_event;
pub mod unmount;
