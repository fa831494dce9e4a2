//! Programs that keep changing files, and know exactly what fsync has promised them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;

use fastrand::Rng;

use crate::common::{random_bytes, wait_until};

const WRITERS: u64 = 3;
const NAMES: usize = 12;
/// From a few bytes, which go in the journal, to several segments.
const SIZE_BITS: std::ops::Range<u32> = 4..21;

type Files = BTreeMap<String, Arc<Vec<u8>>>;

/// Has a directory to itself, and follows each change with an fsync.
struct Writer {
    dir: PathBuf,
    rng: Rng,
    acknowledged: Files,
    /// What the change in hand is to leave.
    intended: Files,
}

impl Writer {
    fn step(&mut self) -> io::Result<()> {
        let [name, other] = [(); 2].map(|()| format!("f{}", self.rng.usize(..NAMES)));
        let path = self.dir.join(&name);
        let mut content = self.intended.get(&name).map_or(Vec::new(), |content| content.to_vec());
        match self.rng.u8(..10) {
            0 if self.intended.remove(&name).is_some() => {
                fs::remove_file(path)?;
                File::open(&self.dir)?.sync_all()
            }
            1 if self.intended.remove(&name).is_some() => {
                self.intended.insert(other.clone(), content.into());
                fs::rename(path, self.dir.join(other))?;
                File::open(&self.dir)?.sync_all()
            }
            2 if !content.is_empty() => {
                content.truncate(self.rng.usize(..content.len()));
                let len = content.len() as u64;
                self.intended.insert(name, content.into());
                let file = OpenOptions::new().write(true).open(path)?;
                file.set_len(len).and_then(|()| file.sync_all())
            }
            _ => {
                let (offset, bits) = (self.rng.usize(..=content.len().min(1 << 20)), self.rng.u32(SIZE_BITS));
                let data = random_bytes(self.rng.u64(..), self.rng.usize(1..1 << bits));
                content.resize(content.len().max(offset + data.len()), 0);
                content[offset..][..data.len()].copy_from_slice(&data);
                self.intended.insert(name, content.into());
                let file = OpenOptions::new().write(true).create(true).truncate(false).open(path)?;
                file.write_all_at(&data, offset as u64).and_then(|()| file.sync_all())
            }
        }?;
        self.acknowledged = self.intended.clone();
        Ok(())
    }

    /// The change that was cut short may be there in part; everything else must be exact.
    fn verify(&mut self) {
        let read = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            let content = fs::read(entry.path()).unwrap_or_else(|error| panic!("{:?}: {error}", entry.path()));
            (entry.file_name().into_string().unwrap(), Arc::new(content))
        };
        let found: Files = fs::read_dir(&self.dir).unwrap().map(read).collect();
        let (old, new) = (&self.acknowledged, &self.intended);
        if found != *old && found != *new {
            let names: BTreeSet<_> = found.keys().chain(old.keys()).chain(new.keys()).collect();
            let changing = names.iter().filter(|&&name| old.get(name) != new.get(name)).count();
            for name in names {
                let [found, old, new] = [&found, old, new].map(|files| files.get(name).map(|content| &content[..]));
                let lens = [found, old, new].map(|content| content.map(<[u8]>::len));
                let torn = changing == 1 && found.zip(new).is_some_and(|(found, new)| is_between(found, old, new));
                assert!(found == old && found == new || torn, "{:?}: found, old, new: {lens:?}", self.dir.join(name));
            }
        }
        (self.acknowledged, self.intended) = (found.clone(), found);
    }
}

/// Whether every byte is the old one or the new one. A file can grow before its data arrives.
fn is_between(found: &[u8], old: Option<&[u8]>, new: &[u8]) -> bool {
    let old = old.unwrap_or_default();
    (old.len()..=new.len()).contains(&found.len())
        && found.iter().enumerate().all(|(at, byte)| *byte == new[at] || byte == old.get(at).unwrap_or(&0))
}

pub struct Load(Vec<Writer>);

impl Load {
    pub fn new(mount: &Path, seed: u64) -> Self {
        let writer = |number| {
            let dir = mount.join(format!("writer{number}"));
            fs::create_dir(&dir).and_then(|()| File::open(&dir)?.sync_all()).unwrap();
            let rng = Rng::with_seed(seed * WRITERS + number);
            Writer { dir, rng, acknowledged: Files::new(), intended: Files::new() }
        };
        Self((0..WRITERS).map(writer).collect())
    }

    /// Each writer goes on until it is stopped or gets an error.
    pub fn start(self) -> Running {
        let progress = Arc::new(Progress::default());
        let start = |mut writer: Writer| {
            let progress = progress.clone();
            std::thread::spawn(move || {
                while !progress.stop.load(SeqCst) {
                    if let Err(error) = writer.step() {
                        return (writer, Some(error));
                    }
                    progress.fsyncs.fetch_add(1, SeqCst);
                }
                (writer, None)
            })
        };
        Running { threads: self.0.into_iter().map(start).collect(), progress }
    }

    /// Call after a remount, so that the bytes come from the disks.
    pub fn verify(&mut self) {
        self.0.iter_mut().for_each(Writer::verify);
    }
}

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    fsyncs: AtomicUsize,
}

pub struct Running {
    threads: Vec<JoinHandle<(Writer, Option<io::Error>)>>,
    progress: Arc<Progress>,
}

impl Running {
    /// Waits for so many more fsyncs to be acknowledged.
    pub fn advance(&mut self, fsyncs: usize) {
        let goal = self.progress.fsyncs.load(SeqCst) + fsyncs;
        wait_until("the writers get on", || {
            self.progress.fsyncs.load(SeqCst) >= goal || self.threads.iter().any(JoinHandle::is_finished)
        });
        if self.threads.iter().any(JoinHandle::is_finished) {
            panic!("a writer failed: {:?}", self.join().1);
        }
    }

    /// Stops writers that must not have noticed anything.
    pub fn finish(mut self) -> Load {
        let (load, errors) = self.join();
        assert!(errors.is_empty(), "{errors:?}");
        load
    }

    /// Waits until every writer has got an error.
    pub fn await_errors(mut self) -> (Load, Vec<io::Error>) {
        wait_until("every writer fails", || self.threads.iter().all(JoinHandle::is_finished));
        self.join()
    }

    fn join(&mut self) -> (Load, Vec<io::Error>) {
        self.progress.stop.store(true, SeqCst);
        wait_until("the writers stop", || self.threads.iter().all(JoinHandle::is_finished));
        let (writers, errors): (_, Vec<_>) = self.threads.drain(..).map(|thread| thread.join().unwrap()).unzip();
        (Load(writers), errors.into_iter().flatten().collect())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.progress.stop.store(true, SeqCst);
    }
}
