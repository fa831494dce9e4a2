//! The generator that systemd runs at boot and at each reload; see systemd.generator(7).
//!
//! It orders each pool after the mounts that its disks lie in. systemd then mounts those first and unmounts them
//! last, and requires none of them.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Parser;

use crate::cli::commands::mount::{Doubts, Stored};
use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::cli::options::Listed;
use crate::config::{self, unit_name};
use crate::error::Error;
use crate::mount::MountTable;
use crate::mount::fstab::{self, Line};
use crate::output::note;
use crate::text::show;

const DROP_IN: &str = "pbfs-disks.conf";
const LONGEST_UNIT_NAME: usize = 255;
/// systemd stands still while a generator runs, and following the path of a disk can hang.
const PATIENCE: Duration = Duration::from_secs(5);

/// Order pools after the mounts of their disks. Run by systemd; see pbfs(8).
#[derive(Parser)]
pub struct Generator {
    /// Where to write the drop-ins
    directory: PathBuf,
    #[arg(hide = true)]
    _other_directories: Vec<PathBuf>,
}

/// A pool that is described wrongly does not hold up the others.
pub fn run(Generator { directory, .. }: &Generator) -> Result {
    let lines = or_warn(fstab::read().map_err(Into::into));
    let in_fstab = lines.iter().filter(|line| line.is_pool());
    let with_files = or_warn(config::mount_points().map_err(Into::into));
    for mount_point in with_files.iter().chain(in_fstab.clone().map(|line| &line.mount_point)).collect::<BTreeSet<_>>()
    {
        or_warn(order_service(directory, mount_point, &lines));
    }
    // Of two lines for one mount point systemd takes the first, so that one is written last.
    for line in in_fstab.rev() {
        or_warn(order_mount(directory, line, &lines));
    }
    Ok(Exit::Success)
}

fn or_warn<T: Default>(result: Result<T>) -> T {
    result.inspect_err(|failure| note(format_args!("warning: {failure}"))).unwrap_or_default()
}

fn order_service(directory: &Path, mount_point: &Path, lines: &[Line]) -> Result<()> {
    let stored = Stored::find(mount_point, Listed::default(), Doubts::Warn)?;
    let mut mounts = mounts_of_disks(&stored, mount_point, lines);
    // A mount unit waits for these by itself.
    mounts.extend(mount_point.ancestors().skip(1).map(Path::to_owned));
    write_drop_in(directory, &format!("pbfs@{}.service", unit_name::escape(mount_point)), &after(&mounts))
}

fn order_mount(directory: &Path, pool: &Line, lines: &[Line]) -> Result<()> {
    let mount_point = MountTable::read()?.resolve(&pool.mount_point);
    let mut mounts = mounts_of_disks(&Stored::from_fstab(pool, Listed::default())?, &mount_point, lines);
    if !pool.has_option("nofail") && !pool.has_option("_netdev") {
        // The network and the services wait for such a pool, and systemd would break the circle at any point.
        for late in lines.iter().filter(|line| line.may_need_services() && mounts.remove(&line.mount_point)) {
            let (disk, at) = (show(&late.mount_point), show(&mount_point));
            note(format_args!("warning: {at} cannot wait for {disk}; add nofail to the pool's options in fstab"));
        }
    }
    let text = after(&mounts) + &source_without_path(pool);
    write_drop_in(directory, &format!("{}.mount", unit_name::escape(&mount_point)), &text)
}

/// Every directory that is a disk or a spare, or lies above one. To be ordered after one that is no mount is harmless.
fn mounts_of_disks(stored: &Stored, mount_point: &Path, lines: &[Line]) -> BTreeSet<PathBuf> {
    let words = [&stored.disks[..], &stored.listed.tuning.spare[..]].concat();
    let (sender, answers) = std::sync::mpsc::channel();
    for word in words.iter().cloned() {
        let sender = sender.clone();
        // A word that gets no thread is treated like one that gets no answer.
        let _ = std::thread::Builder::new().spawn(move || sender.send((paths_of(&word), word)));
    }
    drop(sender);
    let (mut paths, mut unanswered) = (Vec::new(), BTreeSet::from_iter(words));
    while let Ok((found, word)) = answers.recv_timeout(PATIENCE) {
        if let Ok(found) = found {
            paths.extend(found);
            unanswered.remove(&word);
        }
    }
    paths.extend(unanswered.iter().flat_map(|word| candidates_in_fstab(word, lines)));
    let mounts = paths.iter().flat_map(|path| path.ancestors());
    mounts.filter(|mount| !mount.starts_with(mount_point)).map(Path::to_owned).collect()
}

/// The disks that a word names, and where their links lead.
fn paths_of(word: &OsStr) -> Result<Vec<PathBuf>> {
    // In `d1, d2` the comma only leads on to the next word.
    let word = word.as_bytes().strip_suffix(b",").map_or(word, OsStr::from_bytes);
    let (table, disks) = (MountTable::read()?, disks::expand(&[word.into()])?);
    Ok(disks.into_iter().flat_map(|disk| [table.resolve(&disk), disk]).collect())
}

/// For a word that cannot be expanded now, such as a wildcard in a filesystem that is not mounted yet: the mount
/// points that begin as one of its items does, up to the first wildcard or number.
fn candidates_in_fstab(word: &OsStr, lines: &[Line]) -> Vec<PathBuf> {
    let items = word.as_bytes().split(|&byte| byte == b',');
    let stems = items.filter_map(|item| item.split(|byte| b"*?[{".contains(byte) || byte.is_ascii_digit()).next());
    let stems: Vec<_> = stems.filter(|stem| stem.len() > 1).collect();
    let is_candidate = |line: &&Line| {
        let path = line.mount_point.as_os_str().as_bytes();
        !line.is_pool() && !line.is_bind() && stems.iter().any(|stem| path.starts_with(stem) || stem.starts_with(path))
    };
    lines.iter().filter(is_candidate).map(|line| line.mount_point.clone()).collect()
}

fn after(mounts: &BTreeSet<PathBuf>) -> String {
    let units = mounts.iter().map(|mount| unit_name::escape(mount) + ".mount");
    let lines = units.filter(|unit| unit.len() <= LONGEST_UNIT_NAME).map(|unit| format!("After={unit}\n"));
    format!("[Unit]\n{}", lines.collect::<String>())
}

/// systemd takes `/srv/d1/pbfs,/srv/d2/pbfs` for one path, and requires the mounts that it lies in.
fn source_without_path(pool: &Line) -> String {
    let is_plain = |source: &&str| !source.contains(char::is_control) && !source.ends_with(['\\', ' ']);
    let source = pool.source.to_str().filter(|source| source.starts_with('/')).filter(is_plain);
    let section = |source: &str| format!("\n[Mount]\nWhat={}{}\n", fstab::DISKS_PREFIX, source.replace('%', "%%"));
    source.map(section).unwrap_or_default()
}

fn write_drop_in(directory: &Path, unit: &str, text: &str) -> Result<()> {
    let directory = directory.join(format!("{unit}.d"));
    let text = format!("# Written by pbfs-generator; see pbfs(8).\n{text}");
    let written = std::fs::create_dir_all(&directory).and_then(|()| std::fs::write(directory.join(DROP_IN), text));
    Ok(written.map_err(|error| Error::from(error).context(format!("cannot write to {}", show(&directory))))?)
}
