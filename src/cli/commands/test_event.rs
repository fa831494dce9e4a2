//! `pbfs test-event`.

use std::path::Path;

use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::control::Daemon;
use crate::output;

pub fn run(mount_point: &Path) -> Result {
    Daemon::find(&disks::absolute(mount_point)?)?.test_event()?;
    output::print("the --on-event command ran and succeeded\n")?;
    Ok(Exit::Success)
}
