//! Gives segments back their shards: rebuilt where they are lost, copied where their disk is leaving.

use std::collections::BTreeMap;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::Volume;
use super::report::ActivityKind;
use super::survey::Fate;
use super::work::{Work, same_members};
use crate::clock::Instant;
use crate::error::{Error, Result};
use crate::pool::{Member, Standing};
use crate::segment::{Rebuilt, Segment, SegmentId, ShardName, Verdict, margin};

/// How long one step keeps its threads going.
const SLICE: Duration = Duration::from_secs(10);
/// Segments are repaired side by side, so that reading, decoding and writing overlap and every disk
/// has work: as many as fit in this much memory.
const MEMORY: usize = 288 << 20;
const MAX_READERS: usize = 8;

/// Lets a limited number of threads in.
struct Gate(Sender<()>, Receiver<()>);

struct Turn<'a>(&'a Gate);

impl Gate {
    fn new(width: usize) -> Self {
        let (entries, exits) = bounded(width);
        Self(entries, exits)
    }

    fn enter(&self) -> Turn<'_> {
        let _ = self.0.send(());
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = self.0.1.recv();
    }
}

/// What moving some of a segment's shards came to.
#[derive(Default)]
pub(super) struct Moved {
    pub bytes_read: u64,
    /// The nodes that are in their new places.
    pub nodes: Vec<usize>,
    /// Why the others are not; `None` if the code could not make them.
    pub error: Option<Error>,
}

impl Volume {
    pub(super) fn repair_step(&self, work: &mut Work) -> Result<bool> {
        let busy = self.lately_busy(&mut work.demand);
        if work.repairs.is_empty() {
            return Ok(false);
        }
        work.outdate_survey();
        work.sweeps.note_new_shards();
        let census = self.board.lock().census.clone();
        let kind = if census.repairable > 0 { ActivityKind::Repair } else { ActivityKind::Drain };
        self.board.lock().advance(kind, 0);
        if self.held_back(&self.repair_pace) {
            return Ok(true);
        }
        let alone = self.repair_pace.limited() || busy;
        let (readers, parallel) = if alone { (1, 1) } else { self.parallel_repairs(census.least_spare) };
        let gate = Gate::new(readers);
        let (began, work) = (Instant::now(), Mutex::new(work));
        let one = || {
            let Some(id) = work.lock().repairs.pop_front() else { return false };
            let contended = self.paced(&self.repair_pace, || match self.repair(id, &census.roster, kind, &gate) {
                Ok((moved, complete)) => {
                    if !complete {
                        let mut work = work.lock();
                        if moved.error.is_none() {
                            // Finds all of the damage that stood in the way.
                            self.check(&mut work, id);
                        }
                        work.give_up(id, moved.error);
                    }
                    moved.bytes_read
                }
                Err(error) => {
                    work.lock().give_up(id, Some(error));
                    0
                }
            });
            !contended
                && began.elapsed() < SLICE
                && !self.repair_pace.limited()
                && !self.threads.stopping()
                && same_members(&census.roster, &self.pool().roster())
        };
        if alone {
            one();
            return Ok(true);
        }
        // No program is busy, and a full cache on top of these repairs would be too much.
        self.store.segments().release_memory();
        let more_threads = if self.pool().inline() { 0 } else { parallel - 1 };
        std::thread::scope(|scope| {
            for _ in 0..more_threads {
                let _ = std::thread::Builder::new().name("pbfs-repair".into()).spawn_scoped(scope, || while one() {});
            }
            while one() {}
        });
        Ok(true)
    }

    /// How many repairs may read at once, and how many there may be in all. One that only has a single
    /// shard left to write takes little memory.
    fn parallel_repairs(&self, least_spare: Option<i64>) -> (usize, usize) {
        let (code, data) = (self.pool().label().code, self.store.segments().capacity() as f64);
        let (k, r) = (code.k() as f64, code.r() as f64);
        let single = least_spare >= Some(code.r() as i64 - 1);
        let each = data * if single { code.repair_cost().mean_ratio + 1.0 / k } else { 1.0 + r / k };
        let readers = ((MEMORY as f64 / each) as usize).clamp(2, MAX_READERS);
        (readers, if single { 2 * readers } else { readers })
    }

    /// Also says whether every shard that had somewhere to go got there.
    fn repair(&self, id: SegmentId, roster: &[Standing], kind: ActivityKind, gate: &Gate) -> Result<(Moved, bool)> {
        let (turn, _pin) = (gate.enter(), self.store.segments().pin());
        let Some(segment) = self.live_segment(id)? else { return Ok((Moved::default(), true)) };
        let fates = segment.shards.iter().map(|shard| Fate::of(roster, shard.disk));
        let mut nodes: Vec<_> = fates.zip(0..).filter(|(fate, _)| fate.moves()).collect();
        nodes.sort_unstable();
        let (size, mut capacity) = (segment.layout.file_len(), self.pool().capacity(margin(&self.pool().label())));
        capacity.rooms.retain(|(_, room)| *room >= size);
        let targets = capacity.choose(nodes.len(), size, &segment.disks());
        let plan: BTreeMap<_, _> = nodes.iter().map(|(_, node)| *node).zip(targets).collect();
        let moved = self.relocate(&segment, &plan, || drop(turn))?;
        self.board.lock().advance(kind, moved.nodes.len() as u64 * size);
        let complete = moved.nodes.len() == plan.len();
        Ok((moved, complete))
    }

    /// The segment, unless nothing points into it any more.
    pub(super) fn live_segment(&self, id: SegmentId) -> Result<Option<Segment>> {
        let view = self.store.view()?;
        if view.in_use(id)? { view.segment(id) } else { Ok(None) }
    }

    /// Rebuilds shards, and adds that to the totals.
    pub(super) fn rebuild(&self, segment: &Segment, nodes: &[usize], into: &mut Rebuilt) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        let (rebuilt, body) = (self.store.segments().rebuild(segment, nodes)?, segment.layout.body_len() as u64);
        let totals = &mut self.board.lock().repair;
        totals.bytes_read += rebuilt.bytes_read;
        totals.bytes_rebuilt += rebuilt.images.len() as u64 * body;
        totals.rs_bytes += if rebuilt.images.is_empty() { 0 } else { segment.layout.code.k() as u64 * body };
        into.absorb(rebuilt);
        Ok(())
    }

    /// Puts each node's shard on the given disk, by copying it if it can be read and else by
    /// rebuilding it. The old files stay. The caller holds a pin, and is told when the reading is done.
    pub(super) fn relocate(
        &self,
        segment: &Segment,
        plan: &BTreeMap<usize, Member>,
        has_read: impl FnOnce(),
    ) -> Result<Moved> {
        let (segments, mut whole, mut lost) = (self.store.segments(), Rebuilt::default(), Vec::new());
        let absent = segments.absent(segment);
        segments.examine(segment, &Vec::from_iter(plan.keys().copied()), |node, verdict| {
            match verdict {
                Verdict::Sound(image) => _ = whole.images.insert(node, image),
                Verdict::Patched(patched) => whole.absorb(patched),
                Verdict::Ruined | Verdict::Absent => lost.push(node),
            }
            whole.bytes_read += if absent.contains(&node) { 0 } else { segment.layout.file_len() };
            Ok(())
        })?;
        self.rebuild(segment, &lost, &mut whole)?;
        has_read();
        // A disk may come back, or a sector read another time, with what could not be rebuilt. So the row
        // keeps naming that disk.
        let label = self.pool().label();
        let awaited = |node: &usize| label.entry(segment.shards[*node].disk).is_some();
        whole.images.retain(|node, image| image.whole || !awaited(node));

        let writes: Vec<_> = whole
            .images
            .iter()
            .map(|(&node, image)| (node, segments.write_shard(&plan[&node], image, false)))
            .collect();
        let mut moved = Moved { bytes_read: whole.bytes_read, ..Moved::default() };
        for (node, write) in writes {
            match write.wait() {
                Ok(()) => moved.nodes.push(node),
                Err(error) => moved.error = Some(plan[&node].blame(error)),
            }
        }
        let mut txn = self.store.begin_upkeep()?;
        let Some(mut row) = txn.segment(segment.id)? else {
            drop(txn);
            let names = moved.nodes.iter().map(|&node| (plan[&node].id(), ShardName { segment: segment.id, node }));
            segments.delete_shards(names.collect());
            return Ok(moved);
        };
        moved.nodes.iter().for_each(|node| row.shards[*node].disk = plan[node].id());
        txn.put_segment(&row);
        moved.nodes.iter().filter(|node| !whole.images[node].whole).for_each(|&node| segments.suspect(&row, node));
        whole.lost.extend(txn.damage(segment.id)?);
        self.board.lock().unlisted_damage |= !whole.lost.is_empty();
        txn.set_damage(segment.id, &whole.lost_ranges())?;
        txn.commit().map(|()| moved)
    }
}
