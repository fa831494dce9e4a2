//! Refuses paths that are unlikely to be meant for new disks. The same paths are accepted for disks that a pool has.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::mount::bare;
use crate::pool::{self, CONSENT};
use crate::text::show;

pub fn refuse_misplaced(new_disks: &[PathBuf]) -> Result<()> {
    let listed = bare::listed_in_fstab();
    for disk in new_disks {
        refuse_unmounted(disk, &listed)?;
        let to_be_made: Vec<_> = disk.ancestors().take_while(|dir| !dir.exists()).collect();
        to_be_made.iter().try_for_each(|dir| refuse_odd_name(dir))?;
        if let Some(outer) = to_be_made.last().and_then(|dir| dir.parent()).filter(|dir| pool::looks_like_a_disk(dir)) {
            let (disk, outer) = (show(disk), show(outer));
            return Err(Error::refused(format!("{disk} lies inside the disk {outer}; check the path")));
        }
    }
    Ok(())
}

fn refuse_odd_name(dir: &Path) -> Result<()> {
    let name = dir.file_name().unwrap_or_default().as_bytes();
    let has_any = |bytes: &[u8]| name.iter().any(|byte| bytes.contains(byte));
    let likeness = match name {
        [b'#', ..] => "a comment",
        _ if has_any(b"[?{") => "a pattern that matches nothing",
        _ if has_any(b";\t") => "a list without commas",
        _ if has_any(b"=") => "an option",
        _ => return Ok(()),
    };
    Err(Error::refused(format!(
        "{} does not exist, and looks like {likeness}; if that name is meant, make it first",
        show(dir)
    )))
}

/// `listed` has the mount points in fstab. It does not wait for a disk that is mounted.
pub fn refuse_unmounted(disk: &Path, listed: &[PathBuf]) -> Result<()> {
    match bare::unmounted_above(disk, listed)? {
        Some(mount) if !disk.join(CONSENT).exists() => Err(Error::refused(format!(
            "fstab lists {}, but nothing is mounted there; mount it, or if the bare directory is meant, create the \
             empty file {}",
            show(mount),
            show(&disk.join(CONSENT))
        ))),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_odd_name_is_refused_unless_it_exists() {
        let temp = tempfile::tempdir().unwrap();
        for (name, likeness) in [("#d3", "comment"), ("d[4-6]", "pattern"), ("d1;d2", "list"), ("parity=2", "option")] {
            let disk = [temp.path().join(name).join("pbfs")];
            assert!(refuse_misplaced(&disk).unwrap_err().to_string().contains(likeness));
            std::fs::create_dir(temp.path().join(name)).unwrap();
            assert_eq!(refuse_misplaced(&disk), Ok(()));
        }
    }
}
