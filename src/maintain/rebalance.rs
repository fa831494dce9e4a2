//! After disks are added, moves shards from the fullest disks to the emptiest. One pass does it, and
//! a pass over a balanced pool moves nothing, so after a restart it simply starts again.

use std::collections::BTreeMap;

use super::Volume;
use super::report::ActivityKind;
use super::work::Work;
use crate::error::Result;
use crate::meta::{Key, Tag};
use crate::pool::{DiskId, Member};
use crate::segment::{Segment, SegmentId, ShardName, margin};

/// Segments looked at per step.
const BATCH: usize = 256;

#[derive(Default)]
pub(super) enum Rebalance {
    /// The bookmark has to be read.
    #[default]
    Unknown,
    Idle,
    Running(Pass),
}

pub(super) struct Pass {
    next: SegmentId,
    disks: BTreeMap<DiskId, Load>,
}

struct Load {
    member: Member,
    stored: u64,
    /// What it stores and what it could.
    size: u64,
}

impl Load {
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
        let (size, mut disks, mut plan) = (segment.layout.file_len() as i64, segment.disks(), BTreeMap::new());
        loop {
            let fill = |id: &DiskId, extra| self.disks[id].fill(extra);
            let sources =
                disks.iter().enumerate().filter(|(node, id)| self.disks.contains_key(id) && !plan.contains_key(node));
            let source = sources.max_by(|a, b| fill(a.1, -size).total_cmp(&fill(b.1, -size)));
            let targets = self.disks.keys().filter(|id| !disks.contains(id) && !segment.disks().contains(id));
            let target = targets.min_by(|a, b| fill(a, size).total_cmp(&fill(b, size)));
            let (Some((node, &from)), Some(&to)) = (source, target) else { return plan };
            // Sizes are estimates, so a move has to gain half a shard to be made.
            if fill(&to, size) >= fill(&from, -size / 2) {
                return plan;
            }
            self.disks.entry(from).and_modify(|load| load.stored = load.stored.saturating_sub(size as u64));
            self.disks.entry(to).and_modify(|load| load.stored += size as u64);
            plan.insert(node, self.disks[&to].member.clone());
            disks[node] = to;
        }
    }
}

impl Volume {
    pub(super) fn want_rebalance(&self, work: &mut Work, wanted: bool) -> Result<()> {
        let mut txn = self.store.begin_upkeep()?;
        if wanted {
            txn.put(bookmark(), &[])
        } else {
            txn.delete(bookmark())
        }
        txn.commit()?;
        work.rebalance = Rebalance::Unknown;
        work.outdate_survey();
        self.store.sync()
    }

    pub(super) fn rebalance_step(&self, work: &mut Work) -> Result<bool> {
        let pass = match &mut work.rebalance {
            Rebalance::Idle => return Ok(false),
            Rebalance::Running(pass) if pass.disks.keys().eq(&self.active_ids()) => pass,
            _ => {
                let wanted = self.store.view()?.get(&bookmark())?.is_some();
                work.rebalance = if wanted { Rebalance::Running(self.start_pass()) } else { Rebalance::Idle };
                return Ok(wanted);
            }
        };
        self.board.lock().advance(ActivityKind::Rebalance, 0);
        if self.held_back(&self.repair_pace) {
            return Ok(true);
        }
        let pin = self.store.segments().pin();
        let rows = self.store.view()?.segments(pass.next)?.take(BATCH).collect::<Result<Vec<_>>>()?;
        if rows.is_empty() {
            self.board.lock().finish(&[ActivityKind::Rebalance]);
            return self.want_rebalance(work, false).map(|()| true);
        }
        let mut plans = rows.iter().map(|segment| {
            pass.next = segment.id.next();
            self.board.lock().advance(ActivityKind::Rebalance, segment.layout.file_len() * segment.shards.len() as u64);
            (segment, pass.plan(segment))
        });
        let Some((segment, plan)) = plans.find(|(_, plan)| !plan.is_empty()) else { return Ok(true) };
        let mut outcome = None;
        self.paced(&self.repair_pace, || {
            outcome.insert(self.relocate(segment, &plan, || ())).as_ref().map_or(0, |moved| moved.bytes_read)
        });
        drop(pin);
        let nodes = outcome.transpose()?.map(|moved| moved.nodes).unwrap_or_default();
        let old_files = nodes.iter().map(|&node| (segment.shards[node].disk, ShardName { segment: segment.id, node }));
        self.store.commit_and_delete_shards(old_files.collect())?;
        Ok(true)
    }

    fn active_ids(&self) -> std::collections::BTreeSet<DiskId> {
        self.pool().active().iter().map(Member::id).collect()
    }

    fn start_pass(&self) -> Pass {
        let (rooms, board) = (self.pool().capacity(margin(&self.pool().label())).rooms, self.board.lock());
        let load = |(member, room): (Member, u64)| {
            let stored = board.census.stored.get(&member.id()).copied().unwrap_or(0);
            (member.id(), Load { member, stored, size: stored + room })
        };
        Pass { next: SegmentId::MIN, disks: rooms.into_iter().map(load).collect() }
    }
}
