//! Finds paths for inode numbers. No record leads from a file to its names, so this scans.

use std::collections::{BTreeMap, BTreeSet};

use super::cookie::Cookie;
use super::dir::{self, Listed};
use super::filesystem::Fs;
use super::inode::ROOT;
use crate::error::Result;
use crate::meta::Ino;

const RECORDS_PER_VIEW: usize = 4096;

/// For each inode, a directory that it is in and its name there.
type Names = BTreeMap<Ino, (Ino, Vec<u8>)>;

impl Fs {
    /// One path, such as `/a/b`, for each of the inodes that has any.
    pub fn paths_of(&self, inos: &BTreeSet<Ino>) -> Result<BTreeMap<Ino, Vec<u8>>> {
        let mut names = Names::new();
        self.find_names(None, inos.iter().copied().filter(|&ino| ino != ROOT).collect(), &mut names)?;
        let mut asked = BTreeSet::from([ROOT]);
        loop {
            // A directory knows its parent, so only that has to be searched.
            let mut by_parent = BTreeMap::<Ino, BTreeSet<Ino>>::new();
            for &(dir, _) in names.values().filter(|(dir, _)| !names.contains_key(dir) && asked.insert(*dir)) {
                match self.getattr(dir) {
                    Err(error) if error.errno() == libc::ENOENT => {}
                    inode => _ = by_parent.entry(inode?.parent).or_default().insert(dir),
                }
            }
            if by_parent.is_empty() {
                return Ok(inos.iter().filter_map(|&ino| Some((ino, path(&names, ino)?))).collect());
            }
            by_parent.into_iter().try_for_each(|(parent, dirs)| self.find_names(Some(parent), dirs, &mut names))?;
        }
    }

    /// Searches one directory, or all of them.
    fn find_names(&self, within: Option<Ino>, mut wanted: BTreeSet<Ino>, names: &mut Names) -> Result<()> {
        let mut next = Some((within.unwrap_or(ROOT), Cookie::FIRST));
        while let Some((dir, cookie)) = next.take().filter(|_| !wanted.is_empty()) {
            let view = self.store.view()?;
            for listed in dir::list(&view, dir, cookie, within.is_none())?.take(RECORDS_PER_VIEW) {
                let Listed { dir, link, name } = listed?;
                next = (link.cookie < Cookie::END).then(|| (dir, link.cookie.next()));
                if wanted.remove(&link.ino) {
                    names.insert(link.ino, (dir, name));
                }
            }
        }
        Ok(())
    }
}

fn path(names: &Names, mut ino: Ino) -> Option<Vec<u8>> {
    let mut parts = Vec::new();
    while ino != ROOT {
        // Renames during the search can make a loop of what was found.
        let (dir, name) = names.get(&ino).filter(|_| parts.len() < names.len())?;
        parts.push(&name[..]);
        ino = *dir;
    }
    parts.reverse();
    Some([b"/", &parts.join(&b'/')[..]].concat())
}
