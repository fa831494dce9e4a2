//! The disks and options that are stored for a mount point, in its file in /etc/pbfs or in fstab.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use clap::{Args, Command, FromArgMatches};
use rustix::fs::{Mode, OFlags};

use crate::cli::args::{MountArgs, ShapeArgs};
use crate::cli::disks;
use crate::cli::exit::{Failure, Result};
use crate::cli::options::{Listed, reason};
use crate::config;
use crate::error::Error;
use crate::mount::{MountTable, fstab};
use crate::output::note;
use crate::text::show;

/// What to do about a line that systemd would let pass, but that hardly does what its author meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubts {
    Refuse,
    /// At boot nobody is there to mend the file, and the pool is needed.
    Warn,
}

pub struct Stored {
    /// As they are written, with their ranges and wildcards.
    pub disks: Vec<OsString>,
    pub listed: Listed,
    pub shape: ShapeArgs,
    pub environment: Vec<(String, OsString)>,
    /// Where the disks are named, for messages.
    place: String,
}

impl Stored {
    /// Takes an absolute path. Its options lie over `defaults`.
    pub fn find(mount_point: &Path, defaults: Listed, doubts: Doubts) -> Result<Self> {
        let table = MountTable::read()?;
        let real = table.resolve(mount_point);
        for name in [mount_point, &real] {
            if let Some(file) = read_file(name)? {
                return Self::from_file(file, defaults, doubts);
            }
        }
        let is_wanted = |line: &fstab::Line| line.is_pool() && table.resolve(&line.mount_point) == real;
        match fstab::read()?.into_iter().find(is_wanted) {
            Some(line) => Self::from_fstab(&line, defaults),
            None => Err(Failure::Usage(format!(
                "no disks are known for {at}; give them, as in `pbfs mount {at} --disks /srv/d1..d12`, or store them in \
                 {} or in a line of type pbfs in {}",
                config::show_file(&config::path_for(mount_point)),
                show(&fstab::path()),
                at = show(mount_point),
            ))),
        }
    }

    /// The file holds arguments of `pbfs mount`, which stand in the order `$OPTIONS --disks $DISKS`.
    pub fn from_file(file: config::File, defaults: Listed, doubts: Doubts) -> Result<Self> {
        let config::File { disks, options, environment, doubts: doubted } = file;
        if doubts == Doubts::Refuse && !doubted.is_empty() {
            return Err(Failure::Usage(doubted.join("\npbfs: ")));
        }
        doubted.iter().for_each(|doubt| note(format_args!("warning: {doubt}")));
        if disks.words.is_empty() {
            let cause = "no disks are named; write a line such as DISKS=\"/srv/d1..d12\"";
            return Err(Failure::Usage(format!("{}: {cause}", disks.place)));
        }
        // The options come alone first, so that a mistake is put down to the right line.
        parse_arguments(&options.words, Listed::default()).map_err(at(&options.place))?;
        let words = [options.words, vec!["--disks".into()], disks.words].concat();
        let (args, listed) = parse_arguments(&words, defaults).map_err(at(&disks.place))?;
        Ok(Self { disks: args.disks, listed, shape: args.shape, environment, place: disks.place })
    }

    pub fn from_fstab(line: &fstab::Line, mut defaults: Listed) -> Result<Self> {
        let place = format!("{}, line {}", show(&fstab::path()), line.number);
        defaults.kernel.blkdev |= line.kind == "fuseblk.pbfs";
        let listed = defaults.overlay(std::slice::from_ref(&line.options), false).map_err(at(&place))?;
        let disks = vec![fstab::disks_in(&line.source).into()];
        Ok(Self { disks, listed, shape: ShapeArgs::default(), environment: Vec::new(), place })
    }

    /// Returns the disks, and makes the other paths absolute. All start from `/`, as they do at boot.
    pub fn resolve_paths(&mut self) -> Result<Vec<PathBuf>> {
        let tuning = &mut self.listed.tuning;
        tuning.log_file = tuning.log_file.take().map(|path| Path::new("/").join(path));
        let (disks, spares) =
            from_root(|| Ok((disks::expand(&self.disks)?, disks::expand(&tuning.spare)?))).map_err(at(&self.place))?;
        tuning.spare = spares.into_iter().map(OsString::from).collect();
        Ok(disks)
    }
}

/// A file that is not text is wrong usage, after which systemd does not try again.
fn read_file(mount_point: &Path) -> Result<Option<config::File>> {
    config::File::read(mount_point).map_err(|error| match error.errno() {
        libc::EINVAL => Failure::Usage(error.to_string()),
        _ => error.into(),
    })
}

fn parse_arguments(words: &[OsString], defaults: Listed) -> Result<(MountArgs, Listed)> {
    let command = MountArgs::augment_args(Command::new("pbfs").no_binary_name(true).disable_help_flag(true));
    let words = [OsStr::new("MOUNTPOINT")].into_iter().chain(words.iter().map(OsString::as_os_str));
    let parsed = command.try_get_matches_from(words).and_then(|matches| MountArgs::from_arg_matches(&matches));
    let args = parsed.map_err(|error| Failure::Usage(format!("{}; see `pbfs help mount`", reason(&error))))?;
    let listed = defaults.overlay(&args.options, false)?.with_flags(args.tuning.clone());
    Ok((args, listed))
}

fn at(place: &str) -> impl Fn(Failure) -> Failure {
    move |failure| match failure {
        Failure::Usage(cause) => Failure::Usage(format!("{place}: {cause}")),
        Failure::Error(error) => error.context(place).into(),
    }
}

/// Runs `work` with `/` as the working directory.
fn from_root<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // A directory that cannot be opened is of no use to any relative path either.
    let previous = rustix::fs::open(".", OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    std::env::set_current_dir("/").map_err(Error::from)?;
    let result = work();
    if let Ok(previous) = previous {
        rustix::process::fchdir(previous).map_err(|errno| Error::from(std::io::Error::from(errno)))?;
    }
    result
}
