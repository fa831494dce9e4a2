//! Looks at what lies at a path, without writing to it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{self, Disk, Drive, Host, Lane, LocalHost, Pending, Place, Space};
use crate::error::{Error, Result};
use crate::mount::backing::Mount;
use crate::pool::label::{DiskId, Entry, Label, MAX_LABEL, PoolId};
use crate::pool::member::ballast;
use crate::pool::member::files::{CONSENT, LABEL, home_name, label_names, parse_home};
use crate::text::show;

pub enum Contents {
    Empty,
    /// Somebody's files; this is one of them.
    Foreign(String),
    /// A label from a newer release.
    Newer(Error),
    Disk(Box<Identity>),
}

pub struct Identity {
    pub pool: PoolId,
    pub id: DiskId,
    /// The newer of its two copies, unless both are damaged.
    pub label: Option<Label>,
    /// Whether both label files exist. If not, somebody may be in the middle of emptying it.
    pub complete: bool,
    /// How many files it holds besides labels and ballast; counted only up to the first if it is complete.
    pub files: usize,
}

pub struct Inspection {
    pub drive: Arc<Drive>,
    pub place: Place,
    pub mount: Mount,
    pub space: Space,
    pub contents: Contents,
    /// Whether the operator has said that it is no bare mount point.
    pub consented: bool,
}

impl Inspection {
    pub fn path(&self) -> &Path {
        self.drive.path()
    }

    pub fn identity(&self) -> Option<&Identity> {
        match &self.contents {
            Contents::Disk(identity) => Some(identity),
            _ => None,
        }
    }

    /// Empty, or holding nothing but the labels that an unfinished adoption or removal has left.
    pub fn is_unused(&self, label: &Label) -> bool {
        match &self.contents {
            Contents::Empty => true,
            Contents::Disk(disk) => disk.pool == label.pool && disk.files == 0 && label.entry(disk.id).is_none(),
            _ => false,
        }
    }

    /// Claims the disk for this process.
    pub fn lock(&self) -> Result<()> {
        self.drive.submit(Lane::Probe, |disk| disk.lock()).wait().map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => {
                Error::new(libc::EBUSY, format!("{} is in use by another pbfs process", show(self.path())))
            }
            _ => Error::from(error).context(format!("cannot lock {}", show(self.path()))),
        })
    }

    /// Refuses a directory at the path of `member` that lies on another filesystem than its disk did.
    pub fn refuse_bare_mount_point(&self, member: &Entry) -> Result<()> {
        let Some(evidence) = self.evidence_of_bare_mount_point(member).filter(|_| !self.consented) else {
            return Ok(());
        };
        Err(Error::refused(format!(
            "{} {evidence}, so it is taken for a bare mount point; mount a disk there, or if this is the right \
             directory, create the empty file {}",
            show(self.path()),
            show(&self.path().join(CONSENT))
        )))
    }

    fn evidence_of_bare_mount_point(&self, member: &Entry) -> Option<String> {
        let (place, root) = (&self.place, &self.mount.root);
        if place.mount_point != member.mount_point {
            return Some(format!("lies on {}, not on {}", show(&place.mount_point), show(&member.mount_point)));
        }
        // A bind mount has the same mount point whatever is bound. But a bare mount point is a directory
        // inside the filesystem underneath, and not one that held the disk.
        let is_bound = root.parent().is_some() && self.mount.path.parent().is_some();
        if !is_bound || member.subtree.starts_with(root) {
            return None;
        }
        let before = if member.subtree.as_os_str().is_empty() {
            "the label does not say where the disk lay".to_owned()
        } else {
            format!("the disk lay at {}", show(&member.subtree))
        };
        Some(format!("is bound to {} within its filesystem, while {before}", show(&place.subtree)))
    }

    /// Why this cannot be a disk of `pool`, if it cannot.
    pub fn refuse_foreign(&self, pool: Option<PoolId>) -> Result<()> {
        let path = show(self.path());
        match &self.contents {
            Contents::Foreign(name) => Err(Error::refused(format!(
                "{path} holds files that are not pbfs's, such as \"{name}\"; give an empty directory, such as the \
                 new subdirectory {}",
                show(&self.path().join("pbfs"))
            ))),
            Contents::Newer(error) => Err(error.clone().context(path)),
            Contents::Disk(identity) if Some(identity.pool) != pool => Err(Error::refused(format!(
                "{path} is a disk of another pool ({}); leave it out, or empty it to reuse it",
                identity.pool
            ))),
            _ => Ok(()),
        }
    }
}

/// An inspection under way.
pub struct PendingInspection {
    drive: Arc<Drive>,
    result: Pending<DirectoryFacts>,
}

/// What a look brings back from the disk.
struct DirectoryFacts {
    place: Place,
    mount: Mount,
    space: Space,
    contents: Contents,
    consented: bool,
}

fn look_at(disk: &dyn Disk) -> io::Result<DirectoryFacts> {
    let (place, mount, space) = (disk.place()?, disk.mount(), disk.space()?);
    let mut names = disk.list("")?;
    let consented = names.iter().any(|name| name == CONSENT) && disk.len(CONSENT)? == 0;
    names.retain(|name| name != "lost+found" && !(consented && name == CONSENT));
    Ok(DirectoryFacts { place, mount, space, contents: contents(disk, names)?, consented })
}

impl PendingInspection {
    pub fn start(host: &Arc<dyn Host>, path: &Path, deadline: Duration) -> Self {
        let drive = Drive::new(host, path, deadline);
        let result = drive.submit(Lane::Probe, look_at);
        Self { drive, result }
    }

    /// `None` while the disk has not answered.
    pub fn poll(&self, patience: Duration) -> Option<io::Result<Inspection>> {
        let result = self.result.wait_for(patience)?;
        let result = result.map_err(|error| LocalHost::explain_denial(self.drive.path(), error));
        Some(result.map(|DirectoryFacts { place, mount, space, contents, consented }| Inspection {
            drive: self.drive.clone(),
            place,
            mount,
            space,
            contents,
            consented,
        }))
    }

    pub fn drive(&self) -> &Arc<Drive> {
        &self.drive
    }

    pub fn wait(self) -> Result<InspectedPath> {
        let outcome = loop {
            if let Some(outcome) = self.poll(Duration::from_millis(100)) {
                break outcome;
            }
        };
        let held = CloseOnDrop(self.drive);
        match outcome {
            Err(error) if disk::is_shortage(&error) => Err(Error::from(error).context(show(held.0.path()))),
            outcome => Ok(InspectedPath { outcome, held }),
        }
    }
}

/// Closes a drive unless a member has taken it over.
pub struct CloseOnDrop(pub Arc<Drive>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        if !self.0.claimed() {
            self.0.close();
        }
    }
}

/// A path and what was there.
pub struct InspectedPath {
    pub outcome: io::Result<Inspection>,
    held: CloseOnDrop,
}

impl InspectedPath {
    pub fn path(&self) -> &Path {
        self.held.0.path()
    }

    /// The inspection of a directory that has to be usable.
    pub fn require(&self) -> Result<&Inspection> {
        self.outcome.as_ref().map_err(|error| {
            Error::refused(format!(
                "cannot use {} as a disk: {error}; give a directory that you can write to",
                show(self.path())
            ))
        })
    }
}

/// Inspects all paths at once, and refuses a directory that is named twice.
pub fn inspect_all(host: &Arc<dyn Host>, paths: &[PathBuf], deadline: Duration) -> Result<Vec<InspectedPath>> {
    let looks: Vec<_> = paths.iter().map(|path| PendingInspection::start(host, path, deadline)).collect();
    let seen =
        looks.into_iter().map(PendingInspection::wait).collect::<Vec<_>>().into_iter().collect::<Result<Vec<_>>>()?;
    let place = |seen: &InspectedPath| seen.outcome.as_ref().ok().map(|found| (found.place.device, found.place.inode));
    for (index, a) in seen.iter().enumerate() {
        if let Some(b) =
            seen[..index].iter().find(|b| b.path() == a.path() || (place(a).is_some() && place(a) == place(b)))
        {
            let (a, b) = (show(a.path()), show(b.path()));
            let what =
                if a == b { format!("{a} is given twice") } else { format!("{b} and {a} are the same directory") };
            return Err(Error::refused(format!("{what}; name each disk once")));
        }
    }
    Ok(seen)
}

/// `names` are those at the top of the disk.
fn contents(disk: &dyn Disk, mut names: Vec<String>) -> io::Result<Contents> {
    names.sort();
    let homes: Vec<_> = names.iter().filter_map(|name| parse_home(name)).collect();
    let inner = homes.iter().map(|&(pool, id)| label_names(&home_name(pool, id))[0].clone());
    let (mut labels, mut label_files) = (Vec::new(), 0);
    for name in inner.chain([LABEL.to_owned()]) {
        let read = disk::read_file(disk, &name, MAX_LABEL);
        label_files += usize::from(!read.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound));
        match read.map(|bytes| Label::decode(&bytes)) {
            Ok(Ok(label)) => labels.extend(label),
            Ok(Err(newer)) => return Ok(Contents::Newer(newer)),
            Err(error) if disk::is_shortage(&error) || error.kind() == ErrorKind::PermissionDenied => {
                return Err(error);
            }
            // A label that cannot be read is damage; one that does not even open is a dead disk.
            Err(_) => disk::allow(ErrorKind::NotFound, disk.probe(&name))?,
        }
    }
    let (pool, id) = match (&homes[..], labels.last()) {
        (&[home], _) => home,
        (_, Some((id, label))) => (label.pool, *id),
        (_, None) => return Ok(names.into_iter().next().map_or(Contents::Empty, Contents::Foreign)),
    };
    labels.retain(|(disk, label)| (label.pool, *disk) == (pool, id));
    let label = labels.into_iter().map(|(_, label)| label).max_by_key(|label| label.epoch);
    let complete = label_files >= 2;
    let files = count_files(disk, &home_name(pool, id), if complete { 0 } else { 2 })?;
    Ok(Contents::Disk(Box::new(Identity { pool, id, label, complete, files })))
}

fn count_files(disk: &dyn Disk, dir: &str, depth: usize) -> io::Result<usize> {
    let names = match disk.list(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(0),
        // A disk that passes for having no files may be wiped, so a failure to list them is no answer.
        names => names?,
    };
    let below = |name: &String| if depth > 0 { count_files(disk, &format!("{dir}/{name}"), depth - 1) } else { Ok(0) };
    names.iter().filter(|&name| name != LABEL && !ballast::is_slice(name)).map(|name| Ok(1 + below(name)?)).sum()
}
