//! A simulated directory tree, whose names are durable only once their directory is flushed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::errno;
use super::file::File;

const TOP: u64 = 0;

/// Names that change together; `None` removes.
type Change = Vec<(String, Option<u64>)>;

#[derive(Clone, Default)]
struct Folder {
    now: BTreeMap<String, u64>,
    durable: BTreeMap<String, u64>,
    unflushed: Vec<Change>,
}

fn apply(names: &mut BTreeMap<String, u64>, change: &Change) {
    for (name, node) in change {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}

/// Copies are cheap, and share whatever neither changes.
#[derive(Clone)]
pub struct Tree {
    folders: BTreeMap<u64, Arc<Folder>>,
    files: BTreeMap<u64, Arc<File>>,
    next: u64,
    used: u64,
}

impl Default for Tree {
    fn default() -> Self {
        Self { folders: [(TOP, Arc::default())].into(), files: BTreeMap::new(), next: TOP + 1, used: 0 }
    }
}

impl Tree {
    /// The space that files with a name take.
    pub fn used(&self) -> u64 {
        self.used
    }

    fn folder(&self, node: u64) -> io::Result<&Folder> {
        self.folders.get(&node).map(Arc::as_ref).ok_or_else(|| errno(libc::ENOTDIR))
    }

    pub fn find(&self, path: &str) -> io::Result<u64> {
        path.split('/')
            .filter(|part| !part.is_empty())
            .try_fold(TOP, |node, part| self.folder(node)?.now.get(part).copied().ok_or_else(|| errno(libc::ENOENT)))
    }

    pub fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        Ok(self.folder(self.find(dir)?)?.now.keys().cloned().collect())
    }

    /// The path of every file.
    pub fn paths(&self) -> Vec<String> {
        let (mut paths, mut todo) = (Vec::new(), vec![(String::new(), TOP)]);
        while let Some((path, node)) = todo.pop() {
            match self.folders.get(&node) {
                Some(folder) => todo.extend(folder.now.iter().map(|(name, &node)| (format!("{path}/{name}"), node))),
                None => paths.push(path[1..].to_owned()),
            }
        }
        paths
    }

    pub fn file(&self, path: &str) -> io::Result<&File> {
        self.files.get(&self.find(path)?).map(Arc::as_ref).ok_or_else(|| errno(libc::EISDIR))
    }

    pub fn edit<T>(&mut self, path: &str, edit: impl FnOnce(&mut File) -> T) -> io::Result<T> {
        let node = self.find(path)?;
        let file = Arc::make_mut(self.files.get_mut(&node).ok_or_else(|| errno(libc::EISDIR))?);
        self.used -= file.space();
        let result = edit(file);
        self.used += file.space();
        Ok(result)
    }

    /// The paths lie in one directory.
    fn change(&mut self, paths: &[(&str, Option<u64>)]) -> io::Result<()> {
        let parent = self.find(crate::disk::parent(paths[0].0))?;
        let leaf = |path: &str| path.rsplit('/').next().unwrap_or(path).to_owned();
        let change = paths.iter().map(|&(path, node)| (leaf(path), node)).collect();
        let folder = Arc::make_mut(self.folders.get_mut(&parent).ok_or_else(|| errno(libc::ENOTDIR))?);
        apply(&mut folder.now, &change);
        folder.unflushed.push(change);
        Ok(())
    }

    fn make(&mut self, path: &str) -> io::Result<u64> {
        if self.find(path).is_ok() {
            return Err(errno(libc::EEXIST));
        }
        self.next += 1;
        self.change(&[(path, Some(self.next))]).map(|()| self.next)
    }

    pub fn make_dir(&mut self, path: &str) -> io::Result<()> {
        self.make(path).map(|node| _ = self.folders.insert(node, Arc::default()))
    }

    pub fn create(&mut self, path: &str) -> io::Result<()> {
        if self.file(path).is_ok() {
            return Ok(());
        }
        self.make(path).map(|node| _ = self.files.insert(node, Arc::default()))
    }

    pub fn remove(&mut self, path: &str) -> io::Result<()> {
        self.used -= self.file(path)?.space();
        self.change(&[(path, None)])
    }

    pub fn remove_dir(&mut self, path: &str) -> io::Result<()> {
        if self.list(path)?.is_empty() { self.change(&[(path, None)]) } else { Err(errno(libc::ENOTEMPTY)) }
    }

    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        assert_eq!(crate::disk::parent(from), crate::disk::parent(to), "only such a rename is sure to be atomic");
        let node = self.find(from)?;
        self.used -= self.file(to).map_or(0, File::space);
        self.change(&[(from, None), (to, Some(node))])
    }

    pub fn flush_dir(&mut self, dir: &str) -> io::Result<()> {
        let node = self.find(dir)?;
        if !self.folder(node)?.unflushed.is_empty() {
            let folder = Arc::make_mut(self.folders.entry(node).or_default());
            let removes = folder.unflushed.drain(..).flatten().any(|(_, node)| node.is_none());
            folder.durable = folder.now.clone();
            if removes {
                self.drop_unreachable();
            }
        }
        Ok(())
    }

    fn drop_unreachable(&mut self) {
        let (mut reached, mut todo) = (BTreeSet::new(), vec![TOP]);
        while let Some(node) = todo.pop() {
            if let Some(folder) = self.folders.get(&node).filter(|_| !reached.contains(&node)) {
                todo.extend(folder.durable.values());
                todo.extend(folder.unflushed.iter().flatten().filter_map(|(_, node)| *node));
            }
            reached.insert(node);
        }
        self.folders.retain(|node, _| reached.contains(node));
        self.files.retain(|node, _| reached.contains(node));
    }

    /// Each unflushed change of a name survives, by itself, with the chance `luck`.
    pub fn cut_power(&mut self, luck: f32) {
        for folder in self.folders.values_mut().filter(|folder| !folder.unflushed.is_empty()).map(Arc::make_mut) {
            for change in folder.unflushed.drain(..).filter(|_| fastrand::f32() < luck) {
                apply(&mut folder.durable, &change);
            }
            folder.now = folder.durable.clone();
        }
        self.drop_unreachable();
        self.files.values_mut().filter(|file| !file.is_flushed()).for_each(|file| Arc::make_mut(file).cut_power(luck));
        self.used = self.files.values().map(|file| file.space()).sum();
    }

    /// A whole file, for a test to look at.
    pub fn get(&self, path: &str) -> Vec<u8> {
        let file = self.file(path).unwrap();
        let mut bytes = vec![0; file.len()];
        file.read(0, &mut bytes);
        bytes
    }

    /// `cp -a other/. .`, durably: files that `other` lacks stay as they are.
    pub fn copy_from(&mut self, other: &Self) {
        for path in other.paths() {
            for (end, _) in path.match_indices('/') {
                let _ = self.make_dir(&path[..end]);
                self.flush_dir(crate::disk::parent(&path[..end])).unwrap();
            }
            self.set(&path, &other.get(&path));
        }
    }

    /// Replaces a whole file, durably, behind the pool's back.
    pub fn set(&mut self, path: &str, bytes: &[u8]) {
        self.create(path).unwrap();
        self.flush_dir(crate::disk::parent(path)).unwrap();
        let replace = |file: &mut File| {
            file.set_len(0);
            file.write(0, bytes);
            file.flush();
        };
        self.edit(path, replace).unwrap();
    }
}
