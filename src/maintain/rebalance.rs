//! After disks are added, moves shards from the fullest disks to the emptiest. One pass does it, and
//! a pass over a balanced pool moves nothing, so after a restart it simply starts again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::repair::{ShardMover, Survey};
use super::support::{Pace, Progress, WorkQueue};
use crate::error::Result;
use crate::meta::{Key, Store, Tag};
use crate::pool::{DiskId, Member};
use crate::segment::{Segment, SegmentId, ShardName};
use crate::status::ActivityKind;
use crate::step::Step;

/// Segments looked at per step.
const BATCH: usize = 256;

enum State {
    /// The bookmark has to be read.
    Unknown,
    Idle,
    Running(Pass),
}

struct Pass {
    next: SegmentId,
    disks: BTreeMap<DiskId, Fullness>,
}

struct Fullness {
    member: Member,
    stored: u64,
    /// What it stores and what it could.
    size: u64,
}

impl Fullness {
    fn fill(&self, extra: i64) -> f64 {
        (self.stored as f64 + extra as f64) / self.size.max(1) as f64
    }
}

fn bookmark() -> Key {
    Key::new(Tag::Bookmark).bytes(b"rebalance")
}

impl Pass {
    /// The moves that leave the disks more even, which are then counted as made.
    fn plan(&mut self, segment: &Segment) -> BTreeMap<usize, Member> {
        let (size, mut disks, mut plan) = (segment.geometry.file_len() as i64, segment.disks(), BTreeMap::new());
        loop {
            let mut sources: Vec<_> = disks.iter().copied().enumerate().collect();
            sources.retain(|(node, id)| self.disks.contains_key(id) && !plan.contains_key(node));
            let mut targets: Vec<_> = self.disks.keys().copied().collect();
            targets.retain(|id| !disks.contains(id) && !segment.disks().contains(id));

            let fill = |id: DiskId, extra| self.disks[&id].fill(extra);
            let fullest = sources.into_iter().max_by(|&(_, a), &(_, b)| fill(a, -size).total_cmp(&fill(b, -size)));
            let emptiest = targets.into_iter().min_by(|&a, &b| fill(a, size).total_cmp(&fill(b, size)));
            let (Some((node, from)), Some(to)) = (fullest, emptiest) else { return plan };
            // Sizes are estimates, so a move has to gain half a shard to be made.
            if fill(to, size) >= fill(from, -size / 2) {
                return plan;
            }
            self.disks.entry(from).and_modify(|disk| disk.stored = disk.stored.saturating_sub(size as u64));
            self.disks.entry(to).and_modify(|disk| disk.stored += size as u64);
            plan.insert(node, self.disks[&to].member.clone());
            disks[node] = to;
        }
    }
}

pub struct Rebalancer {
    store: Arc<Store>,
    mover: Arc<ShardMover>,
    pace: Arc<Pace>,
    progress: Arc<Progress>,
    state: State,
}

impl Rebalancer {
    pub fn new(store: Arc<Store>, mover: Arc<ShardMover>, pace: Arc<Pace>, progress: Arc<Progress>) -> Self {
        Self { store, mover, pace, progress, state: State::Unknown }
    }

    /// Asks for a pass, durably.
    pub fn request(&mut self, queue: &mut WorkQueue) -> Result<()> {
        self.set_bookmark(queue, true)
    }

    /// Says whether a pass had been asked for.
    pub fn cancel(&mut self, queue: &mut WorkQueue) -> Result<bool> {
        let is_wanted = self.store.view()?.get(&bookmark())?.is_some();
        if is_wanted {
            self.set_bookmark(queue, false)?;
        }
        Ok(is_wanted)
    }

    /// Moves the shards of one segment, or passes over a batch of segments that need no move.
    pub fn step(&mut self, queue: &mut WorkQueue, survey: &Survey) -> Result<Step> {
        let active = || self.store.pool().members.active().iter().map(Member::id).collect::<BTreeSet<_>>();
        let pass = match &mut self.state {
            State::Idle => return Ok(Step::Idle),
            State::Running(pass) if pass.disks.keys().eq(&active()) => pass,
            State::Running(_) | State::Unknown => return self.start_if_wanted(survey),
        };
        self.progress.show(ActivityKind::Rebalance, survey.bytes_stored(), 0);
        if self.pace.holds_back() {
            return Ok(Step::Worked);
        }
        let pin = self.store.segments().pins.pin();
        let rows = self.store.view()?.segments(pass.next)?.take(BATCH).collect::<Result<Vec<_>>>()?;
        if rows.is_empty() {
            self.progress.finish(&[ActivityKind::Rebalance]);
            self.set_bookmark(queue, false)?;
            return Ok(Step::Worked);
        }
        for segment in &rows {
            pass.next = segment.id.next();
            self.progress.add(segment.geometry.file_len() * segment.shards.len() as u64);
            let plan = pass.plan(segment);
            if plan.is_empty() {
                continue;
            }
            let relocate = || self.mover.relocate(segment, &plan);
            let moved = self.pace.charge(relocate, |moved| moved.as_ref().map_or(0, |moved| moved.bytes_read))?;
            // Deleting waits for every pin.
            drop(pin);
            let old_file = |&node: &usize| (segment.shards[node].disk, ShardName { segment: segment.id, node });
            self.store.deleter.commit_and_delete_shards(moved.nodes.iter().map(old_file).collect())?;
            break;
        }
        Ok(Step::Worked)
    }

    fn start_if_wanted(&mut self, survey: &Survey) -> Result<Step> {
        if self.store.view()?.get(&bookmark())?.is_none() {
            self.state = State::Idle;
            return Ok(Step::Idle);
        }
        let fullness = |(member, room): (Member, u64)| {
            let stored = survey.stored_on(member.id());
            (member.id(), Fullness { member, stored, size: stored + room })
        };
        let rooms = self.store.pool().capacity(self.store.pool().label().margin()).rooms;
        self.state = State::Running(Pass { next: SegmentId::MIN, disks: rooms.into_iter().map(fullness).collect() });
        Ok(Step::Worked)
    }

    fn set_bookmark(&mut self, queue: &mut WorkQueue, wanted: bool) -> Result<()> {
        let mut txn = self.store.begin_background()?;
        if wanted {
            txn.put(bookmark(), &[])
        } else {
            txn.delete(bookmark())
        }
        txn.apply()?;
        self.state = State::Unknown;
        queue.request_survey();
        self.store.sync()
    }
}
