//! Owns the files in /etc/pbfs: their names, which are systemd's for the mount points, and their syntax.

mod file;
pub mod unit_name;
mod variables;
mod words;

pub use file::{File, mount_points, path_for, show_file};
