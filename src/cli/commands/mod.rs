//! One file for each command, or group of commands.

pub mod create;
pub mod defrag;
pub mod extract;
pub mod job;
pub mod mount;
pub mod plan;
pub mod status;
pub mod test_event;
pub mod unmount;
