//! `pbfs mount`: turns the arguments into a request for the daemon.

use std::ffi::OsString;
use std::path::Path;

use super::create;
use crate::cli::args::MountArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Failure, Result};
use crate::cli::options::Listed;
use crate::control::Rates;
use crate::daemon::{self, Request};
use crate::memory::{self, Budget};
use crate::mount::MountOptions;
use crate::output::note;
use crate::pool::{self, Mode, Options};
use crate::text::size;

pub fn run(args: MountArgs) -> Result {
    let listed = Listed::parse(&args.options, false)?;
    let listed = Listed { tuning: args.tuning.or(listed.tuning), ..listed };
    let request = Request { foreground: args.foreground, ..request(&args.mountpoint, &args.disks.disks, listed)? };
    let may_create = !args.no_create && !request.kernel.read_only;
    let mount_point = request.mount_point.clone();
    daemon::run::<Failure>(request, |host, options| {
        if may_create && pool::is_blank(host, options)? {
            create::refuse_forgotten_mounts(&mount_point, &options.disks)?;
            create::label_disks(host, options, args.shape)?;
        }
        let pool = daemon::open_pool(host, options)?;
        args.shape.check(&pool.label())?;
        Ok(pool)
    })?;
    Ok(Exit::Success)
}

/// A request to mount in the background.
pub fn request(mount_point: &Path, disks: &[OsString], listed: Listed) -> Result<Request> {
    let Listed { kernel, nonempty, tuning } = listed;
    let mode = match (kernel.read_only, tuning.force) {
        (true, true) => return Err(Failure::Usage("force is for taking writes; give either force or ro".into())),
        (true, false) => Mode::ReadOnly,
        (false, true) => Mode::Force,
        (false, false) => Mode::ReadWrite,
    };
    if let Some(wanted) = tuning.memory.filter(|&wanted| wanted > memory::available()) {
        let (wanted, available) = (size(wanted as u64), size(memory::available() as u64));
        note(format_args!(
            "warning: --memory is {wanted}, but there is only {available}; lower it, or the daemon may be killed"
        ));
    }
    let defaults = Options::new(disks::expand(disks)?);
    let pool = Options {
        spares: disks::expand(&tuning.spare)?,
        mode,
        deadline: tuning.deadline.unwrap_or(defaults.deadline),
        grace: tuning.grace.unwrap_or(defaults.grace),
        wait_for_disks: tuning.wait.unwrap_or(defaults.wait_for_disks),
        memory: tuning.memory.map_or(defaults.memory, Budget::new),
        prefetch: tuning.readahead != Some(0),
        ..defaults
    };
    Ok(Request {
        mount_point: disks::absolute(mount_point)?,
        pool,
        kernel: MountOptions { readahead: tuning.readahead, ..kernel },
        rates: Rates { repair: tuning.repair_rate, scrub: tuning.scrub_rate },
        on_event: tuning.on_event,
        log_file: tuning.log_file.as_deref().map(disks::absolute).transpose()?,
        foreground: false,
        nonempty,
        lenient: false,
    })
}
