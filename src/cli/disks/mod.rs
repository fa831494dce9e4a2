//! Turns the disks that were typed into absolute paths.

mod glob;
mod list;
mod new;
mod range;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

pub use self::glob::has_wildcard;
use self::list::ListReader;
pub use self::new::{refuse_misplaced, refuse_unmounted};
use super::exit::{Failure, Result};
use crate::error::Error;
use crate::text::show;

pub fn expand(words: &[OsString]) -> Result<Vec<PathBuf>> {
    let exists = |word: &[u8]| Path::new(OsStr::from_bytes(word)).symlink_metadata().is_ok();
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    let reader = ListReader { exists: &exists, home: home.as_ref().map(|home| home.as_os_str().as_bytes()) };
    let paths = reader.read(&words.iter().map(|word| word.as_bytes()).collect::<Vec<_>>()).map_err(Failure::Usage)?;
    paths.into_iter().map(|path| absolute(Path::new(&OsString::from_vec(path)))).collect()
}

/// For an argument that names one disk.
pub fn single(word: &Path) -> Result<PathBuf> {
    let paths = expand(&[word.into()])?;
    let count = paths.len();
    let [path] = paths.try_into().map_err(|_| {
        Failure::Usage(format!("{} names {count} disks; run the command once for each of them", show(word)))
    })?;
    Ok(path)
}

/// Without `.`, `..` or a trailing slash. Links stay, since they may be what names a disk, unless
/// a `..` climbs out of one.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    let cannot = |error| Error::from(error).context(format!("cannot find \"{}\"", show(path)));
    let mut clean = PathBuf::new();
    for part in std::path::absolute(path).map_err(cannot)?.components() {
        if part == Component::ParentDir {
            if clean.read_link().is_ok() {
                clean = clean.canonicalize().map_err(cannot)?;
            }
            clean.pop();
        } else {
            clean.push(part);
        }
    }
    Ok(clean)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_cleaned_as_the_kernel_reads_them() {
        let temp = tempfile::tempdir().unwrap();
        let top = temp.path().canonicalize().unwrap();
        std::fs::create_dir_all(top.join("a/b")).unwrap();
        std::os::unix::fs::symlink("a/b", top.join("link")).unwrap();
        assert_eq!(absolute(&top.join("./a/b/../../link//")).unwrap().as_os_str(), top.join("link"));
        assert_eq!(absolute(&top.join("link/../d1")).unwrap(), top.join("a/d1"));
    }
}
