//! Wildcards, for the places where no shell expands them.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub fn has_wildcard(word: &[u8]) -> bool {
    word.iter().any(|byte| b"*?[".contains(byte))
}

/// What matches, with d2 before d10. Only the directories above a wildcard are listed. So `/srv/d*/pbfs` never waits
/// for a disk, and also names those that are not mounted yet.
pub fn expand(pattern: &[u8]) -> Vec<Vec<u8>> {
    let mut paths = vec![PathBuf::new()];
    for part in Path::new(OsStr::from_bytes(pattern)) {
        let exists_as_written = |dir: &PathBuf| dir.join(part).symlink_metadata().is_ok();
        if has_wildcard(part.as_bytes()) && !paths.iter().any(exists_as_written) {
            paths = paths.iter().flat_map(|dir| matches_in(dir, part)).collect();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
        }
    }
    paths.into_iter().map(|path| path.into_os_string().into_vec()).collect()
}

/// Plain files are left out, since the image or the notes of a disk often lie beside it.
fn matches_in(dir: &Path, pattern: &OsStr) -> Vec<PathBuf> {
    let entries = Path::new(".").join(dir).read_dir().into_iter().flatten().flatten();
    let names =
        entries.filter(|entry| !entry.file_type().is_ok_and(|kind| kind.is_file())).map(|entry| entry.file_name());
    let mut names: Vec<_> = names.filter(|name| is_match(pattern, name)).collect();
    names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    names.into_iter().map(|name| dir.join(name)).collect()
}

/// The crates for this take names for text, and they are bytes.
fn is_match(pattern: &OsStr, name: &OsStr) -> bool {
    let (Ok(pattern), Ok(name)) = (CString::new(pattern.as_bytes()), CString::new(name.as_bytes())) else {
        return false;
    };
    // SAFETY: both are C strings that outlive the call.
    unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), libc::FNM_PERIOD) == 0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn directories_match_in_the_order_of_their_numbers() {
        let temp = tempfile::tempdir().unwrap();
        ["d1", "d2", "d10", "e1", ".d3"].iter().for_each(|name| std::fs::create_dir(temp.path().join(name)).unwrap());
        std::fs::write(temp.path().join("d1.img"), "").unwrap();
        let top = format!("{}/", temp.path().display());
        let matches = |pattern: &str| {
            let paths = expand(format!("{top}{pattern}").as_bytes());
            String::from_utf8(paths.join(&b' ')).unwrap().replace(&top, "")
        };
        assert_eq!(matches("d*"), "d1 d2 d10");
        assert_eq!(matches("[de]?/pbfs"), "d1/pbfs d2/pbfs e1/pbfs");
        assert_eq!(matches("*3"), "");
    }
}
