//! `pbfs mount`: turns the arguments into a request for the daemon.

mod new_pool;
mod stored;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use self::stored::{Doubts, Stored};
use super::create;
use crate::cli::args::{MountArgs, ShapeArgs};
use crate::cli::disks;
use crate::cli::exit::{Exit, Failure, Result};
use crate::cli::options::{Listed, WAIT_AT_BOOT};
use crate::control::Rates;
use crate::daemon::{self, Request};
use crate::error::Error;
use crate::memory::{self, Budget};
use crate::mount::{MountOptions, bare};
use crate::output::note;
use crate::pool::{Mode, Options};
use crate::text::{escape, size};

pub fn run(args: MountArgs) -> Result {
    let mount_point = disks::absolute(args.mountpoint.as_deref().ok_or_else(|| mount_point_missing(&args.disks))?)?;
    let defaults = if args.boot { boot_defaults() } else { Listed::default() };
    let (disks, listed, stored_shape) = if args.disks.is_empty() {
        let mut stored = Stored::find(&mount_point, defaults, if args.boot { Doubts::Warn } else { Doubts::Refuse })?;
        set_environment(&stored.environment, args.boot);
        (stored.resolve_paths()?, stored.listed, stored.shape)
    } else {
        (disks::expand(&args.disks)?, defaults, ShapeArgs::default())
    };
    let listed = listed.overlay(&args.options, false)?.with_flags(args.tuning);
    let mut request = Request { foreground: args.foreground, ..request(&mount_point, disks, listed)? };
    let has_pattern = args.disks.iter().any(|word| disks::has_wildcard(word.as_bytes()));
    // `--no-create` is in the unit of the first release, where nobody can correct the list.
    request.pool.refuses_strangers = !(args.disks.is_empty() || args.boot || args.no_create || has_pattern);
    let may_create = !(args.disks.is_empty() || args.boot || args.no_create || request.kernel.read_only);
    let stored_disks = may_create.then(|| new_pool::stored_disks(&mount_point)).flatten();
    daemon::run::<Failure>(request, |host, options| {
        if may_create && new_pool::stays_blank(host, options)? {
            new_pool::refuse_slips(&mount_point, &options.disks, stored_disks.as_deref())?;
            create::label_disks(host, options, args.shape)?;
        }
        let pool = daemon::open_pool(host, options)?;
        args.shape.check(&pool.label())?;
        stored_shape.check(&pool.label())?;
        Ok(pool)
    })?;
    Ok(Exit::Success)
}

/// `--disks` takes every word that follows it, and it would be a guess to make a disk or a mount point of the last.
fn mount_point_missing(disks: &[OsString]) -> Failure {
    let words: Vec<_> = disks.iter().map(|word| escape(word.as_bytes())).collect();
    let (mount_point, disks) = match &words[..] {
        [disks @ .., last] if !disks.is_empty() => (last.as_str(), disks),
        disks => ("MOUNTPOINT", disks),
    };
    Failure::Usage(format!(
        "the mount point has to come before --disks, which takes all the words after it, as in \
         `pbfs mount {mount_point} --disks {}`",
        disks.join(" ")
    ))
}

fn boot_defaults() -> Listed {
    let mut listed = Listed { nonempty: true, ..Listed::default() };
    listed.kernel.blkdev = true;
    listed.tuning.wait = Some(WAIT_AT_BOOT);
    listed
}

/// For the daemon and its hook. The file's variables win over inherited ones, except over a `RUST_LOG` given by hand.
fn set_environment(variables: &[(String, OsString)], at_boot: bool) {
    let keeps_log_level = !at_boot && std::env::var_os("RUST_LOG").is_some();
    for (name, value) in variables.iter().filter(|(name, _)| !(keeps_log_level && name == "RUST_LOG")) {
        // SAFETY: no other thread has been started yet.
        unsafe { std::env::set_var(name, value) };
    }
}

/// One that cannot be added must not keep the data from being mounted. The pool finds those that it has already.
fn usable_spares(words: &[OsString], mode: Mode) -> Result<Vec<PathBuf>> {
    let (mut spares, listed) = (disks::expand(words)?, bare::listed_in_fstab());
    if mode == Mode::ReadOnly && !spares.is_empty() {
        note("warning: a read-only mount adds no spare");
    }
    let warn = |error: &Error| note(format_args!("warning: a spare is left out: {error}"));
    spares.retain(|spare| disks::refuse_unmounted(spare, &listed).inspect_err(warn).is_ok());
    Ok(spares)
}

/// A request to mount in the background.
pub fn request(mount_point: &Path, disks: Vec<PathBuf>, listed: Listed) -> Result<Request> {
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
    let defaults = Options::new(disks);
    let pool = Options {
        spares: usable_spares(&tuning.spare, mode)?,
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
