//! Refuses disks and other paths that lie inside one another.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::table::MountTable;
use crate::error::{Error, Result};
use crate::text::show;

/// A disk that takes longer to show its links is compared as its path is written.
const PATIENCE: Duration = Duration::from_secs(2);

/// A path that must lie outside every disk, and what to call it.
pub type Outsider<'a> = (&'a str, &'a Path);

/// Fails if any two of the paths are nested. A disk that is named twice is left to the pool.
pub fn check(outsiders: &[Outsider<'_>], disks: &[PathBuf]) -> Result<()> {
    let disks = disks.iter().filter(|disk| disk.is_absolute()).map(|disk| ("disk", disk.as_path()));
    let named: Vec<_> = outsiders.iter().copied().chain(disks).collect();
    let real = resolve_all(named.iter().map(|&(_, path)| path))?;
    for (outer, &(outer_role, outer_path)) in named.iter().enumerate() {
        for (inner, &(role, path)) in named.iter().enumerate() {
            let same = real[inner] == real[outer];
            if real[inner].starts_with(&real[outer]) && !(same && role == outer_role) {
                let relation = if same { "is also" } else { "lies inside" };
                return Err(Error::refused(format!(
                    "the {role} {} {relation} the {outer_role} {}; give paths that lie apart",
                    show(path),
                    show(outer_path)
                )));
            }
        }
    }
    Ok(())
}

/// Each on a thread of its own, since a path may lead through a disk that hangs.
fn resolve_all<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<Vec<PathBuf>> {
    let table = Arc::new(MountTable::read()?);
    let mut real: Vec<PathBuf> = paths.map(Path::to_owned).collect();
    let (sender, answers) = mpsc::channel();
    for (index, path) in real.iter().cloned().enumerate() {
        let (table, sender) = (table.clone(), sender.clone());
        std::thread::Builder::new().spawn(move || sender.send((index, first_view(&table, table.resolve(&path)))))?;
    }
    drop(sender);
    let deadline = Instant::now() + PATIENCE;
    while let Ok((index, path)) = answers.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
        real[index] = path;
    }
    Ok(real)
}

/// Gives a pool that bind mounts show in several places one name.
fn first_view(table: &MountTable, path: PathBuf) -> PathBuf {
    let renamed = table.pool_around(&path).and_then(|around| {
        let (first, _) = table.pools().find(|(entry, _)| entry.address == around.address)?;
        Some(first.path.join(path.strip_prefix(&around.path).ok()?))
    });
    renamed.unwrap_or(path)
}
