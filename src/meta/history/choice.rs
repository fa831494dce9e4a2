//! Chooses the state to open from everything that the disks show. No I/O.
//!
//! A listed mirror holds every acknowledged commit, unless its files have been damaged or put back to an
//! earlier state. So the newest state of the listed mirrors is chosen, and then everything that any disk
//! shows is searched for a sign that it is not the latest.

use super::evidence::Evidence;
use super::obstacle::{Obstacle, ObstacleKind};
use crate::meta::mirror::{self, Ending, Journal};
use crate::pool::{DiskId, Label, Mode, Override, Position, Role, quorum};
use crate::safeguard::Safeguard;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Open,
    /// Open for writing, in spite of an obstacle.
    Force(Override),
    /// The obstacle is `None` if the caller asked for read-only.
    ReadOnly(Option<Obstacle>),
    Refuse(Obstacle),
}

#[derive(Debug)]
pub struct Choice {
    pub verdict: Verdict,
    /// Why the state may be older than what fsync has acknowledged.
    pub doubt: Option<Obstacle>,
    /// The disk with the root; `None` for a new pool.
    pub root_from: Option<DiskId>,
    pub journal: Journal,
    pub position: Position,
    /// Whether the journal ends in a commit that was cut short.
    pub ends_unfinished: bool,
    /// The listed mirrors that hold just this state.
    pub current: Vec<DiskId>,
    /// The mirrors in `current`, and those that are a single commit behind.
    pub recent: Vec<DiskId>,
    /// The disks whose own labels say that the pool was idle and healthy in this state.
    pub at_rest: Vec<DiskId>,
}

/// A state of the metadata, as one or more disks have it.
#[derive(Default)]
struct State {
    root_from: Option<DiskId>,
    journal: Journal,
    position: Position,
    /// The chain of the commit that its checkpoint came after, if that is known.
    follows: Option<u64>,
}

impl State {
    /// The newest root on `disks`, with as much of its journal as they have between them. Of equal roots,
    /// the first is taken.
    fn of(label: &Label, disks: &[&Evidence]) -> Option<Self> {
        let roots = disks.iter().filter_map(|disk| {
            let root = disk.root.as_ref()?;
            Some((disk.id, root, *root.journal_id.as_ref().ok()?))
        });
        let (id, root, journal_id) = roots.rev().max_by_key(|(_, root, _)| root.number)?;
        let files: Vec<_> = disks.iter().map(|disk| &disk.journal).collect();
        // The first release has not recorded it, but no record from before a root has a later epoch than the root.
        let last_stamp = root.last_stamp.unwrap_or(root.number | u64::from(u32::MAX));
        let journal = Journal::load(mirror::seed(label), journal_id, &files).after_stamp(last_stamp);
        Some(Self { root_from: Some(id), position: journal.position(root.number), journal, follows: root.follows })
    }

    fn empty(label: &Label) -> Self {
        Self { journal: Journal::new(mirror::seed(label), 0), ..Self::default() }
    }

    /// Whether a single commit on top of `base` could have got this far. A checkpoint can fold in any
    /// number of commits, so its number alone does not tell.
    fn is_within_one_commit_of(&self, base: Position) -> bool {
        let has_later_checkpoint = self.position.root > base.root && !base.includes(self.position);
        let skips_commits = has_later_checkpoint && self.follows.is_some_and(|chain| chain != base.chain);
        self.position.is_within_one_commit_of(base) && !skips_commits
    }

    /// The epoch in which it was committed.
    fn epoch(&self) -> u64 {
        (self.position.root >> 32).max(self.journal.epoch())
    }
}

/// A disk, with the state that it has all by itself.
struct DiskView<'a> {
    disk: &'a Evidence,
    own: Option<State>,
}

impl<'a> DiskView<'a> {
    fn new(label: &Label, disk: &'a Evidence) -> Self {
        Self { disk, own: State::of(label, &[disk]) }
    }

    fn position(&self) -> Option<Position> {
        self.own.as_ref().map(|own| own.position)
    }

    /// The latest epoch in which anything but its label was written to it.
    fn last_written(&self) -> u64 {
        let root = self.disk.root.as_ref().map_or(0, |root| root.number >> 32);
        root.max(self.own.as_ref().map_or(0, State::epoch)).max(self.disk.later_shards.unwrap_or(0))
    }

    /// Whether `label` was written along with a later state of this same mirror. The disk is then an image,
    /// or the original of a clone, and being away cannot be why the pool went on without its last commit.
    fn is_old_image(&self, label: &Label) -> bool {
        let is_old = |own: &Label| own.epoch < label.history.mirrors_epoch;
        label.mirrors.contains(&self.disk.id) && self.disk.label.as_ref().is_some_and(is_old)
    }

    /// Where the next mounting began, if that mounting lost nothing by going on without this disk. Either
    /// the disk holds the same records under a later root, or it holds one more commit, and nothing
    /// speaks against that commit never having been acknowledged.
    fn start_that_covers_it(&self, label: &Label) -> Option<Position> {
        let own = self.own.as_ref()?;
        let next = label.history.starts_after(own.epoch()).next()?;
        let has_same_records = next.position.chain == own.position.chain;
        let is_one_ahead = !next.position.includes(own.position) && own.is_within_one_commit_of(next.position);
        let was_never_acknowledged = is_one_ahead && !next.forced && !self.is_old_image(label);
        (has_same_records || was_never_acknowledged).then_some(next.position)
    }

    /// Whether its copy is further past `position` than a commit that was never acknowledged explains.
    fn is_beyond(&self, label: &Label, position: Position) -> bool {
        let is_explained = self.start_that_covers_it(label).is_some_and(|start| position.includes(start));
        !is_explained && self.own.as_ref().is_some_and(|own| !own.is_within_one_commit_of(position))
    }

    /// Whether it shows commits that a later mounting of this history went on without.
    fn was_left_behind(&self, label: &Label) -> bool {
        let any_start_lacks = |epoch: u64, commit: Position| {
            label.history.starts_after(epoch).any(|start| !start.position.includes(commit))
        };
        let by_its_label = self.disk.label.as_ref().is_some_and(|own| any_start_lacks(own.epoch, own.history.floor));
        let by_its_copy = self
            .own
            .as_ref()
            .is_some_and(|own| any_start_lacks(own.epoch(), self.start_that_covers_it(label).unwrap_or(own.position)));
        by_its_label || by_its_copy || self.has_damaged_commits_left_behind(label)
    }

    /// Whether its journal goes on past damage, further than a mounting that it missed began from.
    fn has_damaged_commits_left_behind(&self, label: &Label) -> bool {
        let (Some(own), Some(own_label)) = (&self.own, &self.disk.label) else { return false };
        let (journal, file) = (&own.journal, &self.disk.journal);
        // Its label may be stale, and then only the records beyond the damage show which mountings it took part in.
        let last_epoch = own.epoch().max(own_label.epoch).max(journal.later_epoch_in(file));
        let acknowledged = journal.acknowledged_in(file);
        let lacks_some = |from: Position| from.root == own.position.root && u64::from(from.records) < acknowledged;
        label.history.starts_after(last_epoch).any(|start| lacks_some(start.position))
    }
}

/// Whether a disk shows writes that a running pool with this label, at this position, lacks.
pub fn is_ahead_of_running(label: &Label, position: Position, disk: &Evidence) -> bool {
    let view = DiskView::new(label, disk);
    let is_further_on = view.is_beyond(label, position);
    let is_ahead = view.was_left_behind(label) || view.last_written() > label.epoch || is_further_on;
    is_ahead && Safeguard::DoubtHistory.is_on()
}

/// Whether a disk is a listed mirror of that pool, with a copy that lacks a commit.
pub fn is_stale_mirror(label: &Label, position: Position, disk: &Evidence) -> bool {
    label.mirrors.contains(&disk.id) && DiskView::new(label, disk).position().is_some_and(|own| !own.includes(position))
}

/// At least one of `disks` must have a label.
pub fn choose(disks: &[Evidence], mode: Mode) -> Choice {
    let labels: Vec<_> = disks.iter().filter_map(|disk| Some((disk.id, disk.label.as_ref()?))).collect();
    let (newest_disk, label) = labels[quorum::newest(&labels)];
    let pool = PoolView { label, views: disks.iter().map(|disk| DiskView::new(label, disk)).collect() };

    let divergence = pool.divergence(newest_disk, &quorum::dissenters(&labels, label));
    let sources = pool.first_side().filter(|_| divergence.is_some()).unwrap_or_else(|| pool.sources());
    let found = State::of(label, &sources);
    let has_state = found.is_some() || label.mirrors.is_empty();
    let state = found.unwrap_or_else(|| State::empty(label));

    // Each list gives the obstacles in their order of precedence.
    let no_metadata = pool.no_metadata(&state);
    let fatal = first([divergence.clone(), pool.too_few_disks(), no_metadata.clone()]);
    let doubt = first([divergence, no_metadata, pool.staleness(&state), pool.others_may_have_written()]);
    let obstacle = first([fatal, doubt.clone(), pool.lost_pages(), pool.no_majority()]);
    let verdict = match (obstacle, mode) {
        (obstacle, Mode::Salvage) if has_state => Verdict::ReadOnly(obstacle),
        (Some(obstacle), _) if !obstacle.kind.can_be_forced() => Verdict::Refuse(obstacle),
        (obstacle, Mode::ReadOnly | Mode::Salvage) => Verdict::ReadOnly(obstacle),
        (None, _) => Verdict::Open,
        (Some(_), Mode::Force) if pool.working_voters() >= label.code.k() => Verdict::Force(pool.overriding(&sources)),
        (obstacle, _) => Verdict::ReadOnly(obstacle),
    };

    let mirrors_where = |test: &dyn Fn(Position) -> bool| {
        let holders = pool.current_mirrors().filter(|view| view.position().is_some_and(test));
        holders.map(|view| view.disk.id).collect()
    };
    let rests_here =
        |own: &Label| own.epoch == label.epoch && own.history.at_rest && own.history.floor == state.position;
    let ends_broken = |view: &DiskView<'_>| pool.ending(&state, view) == Ending::BrokenRecord;
    Choice {
        ends_unfinished: doubt.is_none() && pool.listed().any(ends_broken),
        verdict,
        doubt,
        current: mirrors_where(&|own| own == state.position),
        recent: mirrors_where(&|own| state.position.is_within_one_commit_of(own)),
        at_rest: labels.iter().filter(|(_, own)| rests_here(own)).map(|(id, _)| *id).collect(),
        root_from: state.root_from,
        position: state.position,
        journal: state.journal,
    }
}

fn first(obstacles: impl IntoIterator<Item = Option<Obstacle>>) -> Option<Obstacle> {
    obstacles.into_iter().flatten().next()
}

/// The disks, seen in the light of the newest label.
struct PoolView<'a> {
    label: &'a Label,
    views: Vec<DiskView<'a>>,
}

fn names<'a>(views: impl Iterator<Item = &'a DiskView<'a>>) -> String {
    views.map(|view| view.disk.name.as_str()).collect::<Vec<_>>().join(", ")
}

impl<'a> PoolView<'a> {
    fn is_here(&self, id: DiskId) -> bool {
        self.views.iter().any(|view| view.disk.id == id && view.disk.usable)
    }

    fn working_voters(&self) -> usize {
        self.label.voters().into_iter().filter(|&id| self.is_here(id)).count()
    }

    fn is_listed(&self, view: &DiskView<'_>) -> bool {
        view.disk.usable && self.label.mirrors.contains(&view.disk.id)
    }

    fn listed(&self) -> impl Iterator<Item = &DiskView<'a>> {
        self.views.iter().filter(|view| self.is_listed(view))
    }

    /// Whether it is a listed mirror whose own label is as recent as it has to be.
    fn is_current_mirror(&self, view: &DiskView<'_>) -> bool {
        let is_recent = |own: &Label| own.epoch >= self.label.history.mirrors_epoch;
        self.is_listed(view) && (view.disk.label.as_ref().is_some_and(is_recent) || !Safeguard::DoubtHistory.is_on())
    }

    fn current_mirrors(&self) -> impl Iterator<Item = &DiskView<'a>> {
        self.views.iter().filter(|view| self.is_current_mirror(view))
    }

    /// The state of the mirrors that nothing speaks against.
    fn current_state(&self) -> Option<State> {
        let disks: Vec<_> = self.current_mirrors().map(|view| view.disk).collect();
        State::of(self.label, &disks).or_else(|| self.label.mirrors.is_empty().then(|| State::empty(self.label)))
    }

    /// The disks to take the state from. A former mirror may hold one commit that was never acknowledged,
    /// which is passed over; if it holds more than that, it is the listed ones that are behind.
    fn sources(&self) -> Vec<&'a Evidence> {
        let current = self.current_state().map(|state| state.position);
        let adds_to_them = |view: &&DiskView<'_>| match (current, view.position()) {
            (_, None) => false,
            (None, Some(_)) => true,
            (Some(current), Some(own)) if self.is_listed(view) => !current.includes(own),
            (Some(current), Some(_)) => view.is_beyond(self.label, current) && Safeguard::DoubtHistory.is_on(),
        };
        let others = self.views.iter().filter(|view| !self.is_current_mirror(view)).filter(adds_to_them);
        self.current_mirrors().chain(others).map(|view| view.disk).collect()
    }

    /// The first disk that was given and that takes itself for a mirror.
    fn first_side(&self) -> Option<Vec<&'a Evidence>> {
        let is_mirror = |view: &&DiskView<'_>| {
            view.own.is_some() && view.disk.label.as_ref().is_none_or(|own| own.mirrors.contains(&view.disk.id))
        };
        self.views.iter().find(is_mirror).map(|view| vec![view.disk])
    }

    fn overriding(&self, sources: &[&Evidence]) -> Override {
        let epoch = self.views.iter().map(DiskView::last_written).max().unwrap_or(0);
        let mirrors = sources.iter().map(|disk| disk.id).collect();
        Override { epoch, mirrors }
    }

    fn obstacle(&self, kind: ObstacleKind, reason: String) -> Obstacle {
        let missing = match kind {
            ObstacleKind::NoMetadata
            | ObstacleKind::StaleMirror
            | ObstacleKind::ShortJournal
            | ObstacleKind::LostPages => {
                let absent = self.label.mirrors.iter().filter(|&&id| !self.is_here(id));
                absent.filter_map(|&id| Some(self.label.entry(id)?.name())).collect::<Vec<_>>().join(", ")
            }
            _ => self.label.missing(|id| self.is_here(id)),
        };
        Obstacle::new(kind, reason, &missing)
    }

    fn divergence(&self, newest_disk: DiskId, dissenters: &[DiskId]) -> Option<Obstacle> {
        let has_parted = |view: &&DiskView<'_>| {
            dissenters.contains(&view.disk.id) || (view.was_left_behind(self.label) && Safeguard::DoubtHistory.is_on())
        };
        self.views.iter().find(has_parted)?;
        let reason = format!(
            "{} and {} have taken different writes, so one side is from a copy of the pool, an old image or a forced mount",
            names(self.views.iter().filter(has_parted)),
            names(self.views.iter().filter(|view| view.disk.id == newest_disk))
        );
        Some(self.obstacle(ObstacleKind::Diverged, reason))
    }

    fn too_few_disks(&self) -> Option<Obstacle> {
        let (code, members) = (self.label.code, self.label.members.iter());
        let here = members.filter(|entry| entry.role != Role::Spare && self.is_here(entry.id)).count();
        let reason = || format!("too few disks: {here} are here, and {code} needs {}", code.k());
        (here < code.k()).then(|| self.obstacle(ObstacleKind::TooFewDisks, reason()))
    }

    fn no_metadata(&self, state: &State) -> Option<Obstacle> {
        let mut roots = self.listed().filter_map(|view| view.disk.root.as_ref());
        let unreadable =
            roots.find_map(|root| root.journal_id.as_ref().err().filter(|_| root.number >= state.position.root));
        let reason = if self.label.mirrors.is_empty() {
            return None;
        } else if self.listed().next().is_none() {
            "none of the disks with current metadata is here".into()
        } else if let Some(error) = unreadable {
            format!("the newest metadata cannot be read ({error})")
        } else if self.listed().all(|view| view.own.is_none()) {
            format!("there is no readable copy of the metadata on {}", names(self.listed()))
        } else {
            return None;
        };
        Some(self.obstacle(ObstacleKind::NoMetadata, reason))
    }

    /// A sign that `state` is not the last commit.
    fn staleness(&self, state: &State) -> Option<Obstacle> {
        let signs = [self.stale_label(), self.stale_mirror(state), self.short_journal(state)];
        first(signs).filter(|_| Safeguard::DoubtHistory.is_on())
    }

    fn stale_label(&self) -> Option<Obstacle> {
        let later = self.views.iter().find(|view| view.last_written() > self.label.epoch)?;
        let reason = format!(
            "{} was written to later than any label says, so labels are damaged, or disks are from an old image or a copy",
            later.disk.name
        );
        Some(self.obstacle(ObstacleKind::StaleLabel, reason))
    }

    fn stale_mirror(&self, state: &State) -> Option<Obstacle> {
        let reason = match self.current_state() {
            _ if !state.position.includes(self.label.history.floor) => {
                format!("the metadata on {} is older than the pool's last commit", names(self.listed()))
            }
            None => format!(
                "the metadata on {} may be out of date, since the label beside it is old or damaged",
                names(self.listed())
            ),
            Some(current) if !state.is_within_one_commit_of(current.position) => {
                let is_further =
                    |view: &&DiskView<'_>| view.position().is_some_and(|own| !current.position.includes(own));
                format!(
                    "{} has later metadata than the mirrors that the labels vouch for, so either those are out of date \
                     or it is from a copy of the pool",
                    names(self.views.iter().filter(is_further))
                )
            }
            Some(_) => return None,
        };
        Some(self.obstacle(ObstacleKind::StaleMirror, reason))
    }

    /// What a disk's journal shows beyond the chosen one.
    fn ending(&self, state: &State, view: &DiskView<'_>) -> Ending {
        let last_mount_was_by_first_release = self.label.history.starts.is_empty();
        state.journal.ending(&view.disk.journal, !last_mount_was_by_first_release)
    }

    /// An acknowledged record is on every mirror. So one mirror that ends cleanly shows that no more was
    /// acknowledged, and the last commit being unfinished on two of them is a power cut rather than damage.
    fn short_journal(&self, state: &State) -> Option<Obstacle> {
        let count = |wanted: Ending| self.current_mirrors().filter(|view| self.ending(state, view) == wanted).count();
        let broken = count(Ending::BrokenRecord);
        let shows_power_cut = broken > 0 && broken + count(Ending::OneBehind) > 1 && count(Ending::LaterHeader) == 0;
        let goes_on = |view: &&DiskView<'_>| self.ending(state, view) == Ending::LaterRecords;
        let reason = if self.listed().any(|view| goes_on(&view)) {
            format!(
                "the journal on {} is damaged, and the commits after that are missing",
                names(self.listed().filter(goes_on))
            )
        } else if self.label.mirrors.is_empty() || count(Ending::Clean) > 0 || shows_power_cut {
            return None;
        } else {
            format!(
                "the end of the journal on {} is damaged or unreadable, so commits may be missing",
                names(self.listed())
            )
        };
        Some(self.obstacle(ObstacleKind::ShortJournal, reason))
    }

    fn lost_pages(&self) -> Option<Obstacle> {
        let damaged = self.listed().find(|view| view.disk.has_lost_pages)?;
        let reason = format!("the metadata on {} is damaged, and it is the only copy here", damaged.disk.name);
        Some(self.obstacle(ObstacleKind::LostPages, reason))
    }

    /// A disk with damaged labels cannot say that it took no later one.
    fn others_may_have_written(&self) -> Option<Obstacle> {
        let has_label = |id| self.views.iter().any(|view| view.disk.id == id && view.disk.label.is_some());
        let some_missing = self.working_voters() < self.label.voters().len();
        let reason = || "the disks that are missing may have taken writes without those that are here".into();
        (some_missing && quorum::may_write(self.label, |id| !has_label(id)))
            .then(|| self.obstacle(ObstacleKind::NoMajority, reason()))
    }

    fn no_majority(&self) -> Option<Obstacle> {
        let reason = || "too few disks are here to write safely".into();
        (!quorum::may_write(self.label, |id| self.is_here(id)))
            .then(|| self.obstacle(ObstacleKind::NoMajority, reason()))
    }
}
