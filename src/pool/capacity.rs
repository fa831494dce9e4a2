//! How much the disks can hold, and which of them get the next segment.

use std::collections::BTreeMap;

use super::label::{DiskId, Label};
use super::member::Member;
use crate::code::Params;
use crate::disk::BLOCK;

/// Each working disk's share of its filesystem's free space, less the margin kept for metadata.
#[derive(Clone)]
pub struct Capacity {
    pub rooms: Vec<(Member, u64)>,
    /// The same shares, with their margins.
    shares: Vec<(DiskId, u64)>,
}

impl Capacity {
    /// The room on these disks if each keeps `margin` bytes free.
    pub(super) fn of(members: &[Member], margin: u64) -> Self {
        let mut devices: BTreeMap<u64, (u64, u64)> = BTreeMap::new();
        for member in members {
            let (sharers, reserved) = devices.entry(member.place().filesystem).or_default();
            (*sharers, *reserved) = (*sharers + 1, *reserved + member.reserved());
        }
        let share = |member: &Member| {
            let (sharers, reserved) = devices[&member.place().filesystem];
            (member.space().free + reserved) / sharers
        };
        let shares = members.iter().map(|member| (member.id(), share(member))).collect();
        let room = |member: &Member| Self::room_in(share(member), margin);
        Self { rooms: members.iter().map(|member| (member.clone(), room(member))).collect(), shares }
    }

    /// The shards that fit in so many free bytes. The filesystem's own blocks take under 1% on top of them.
    pub fn room_in(free: u64, margin: u64) -> u64 {
        free.saturating_sub(margin) / 128 * 127 / BLOCK as u64 * BLOCK as u64
    }

    /// How many disks have so many bytes free, their margins included.
    pub fn count_with_free(&self, bytes: u64) -> usize {
        self.shares.iter().filter(|(_, share)| *share >= bytes).count()
    }

    /// How far metadata of `size` bytes can grow on r + 1 disks. One that is no mirror needs a copy first.
    pub fn headroom(&self, label: &Label, size: u64) -> u64 {
        let left =
            |(id, share): &(DiskId, u64)| share.saturating_sub(if label.mirrors.contains(id) { 0 } else { size });
        let mut left: Vec<_> = self.shares.iter().map(left).collect();
        left.sort_unstable();
        left.into_iter().rev().take(label.code.r() + 1).min().unwrap_or(0)
    }

    /// The data that fits in stripes of this code.
    pub fn usable(&self, code: Params) -> u64 {
        Self::usable_in(&self.rooms.iter().map(|(_, room)| *room).collect::<Vec<_>>(), code)
    }

    /// The same for any disks with these rooms.
    pub fn usable_in(rooms: &[u64], code: Params) -> u64 {
        // With disks missing, a stripe goes on those that are there.
        level(rooms, code.n().min(rooms.len()).max(code.k())).saturating_mul(code.k() as u64)
    }

    /// Picks up to `count` disks with room for `bytes`, in the order of the label. A disk's chance
    /// follows its room, so that all fill up together whatever their sizes.
    pub fn choose(&self, count: usize, bytes: u64, except: &[DiskId]) -> Vec<Member> {
        let fits = |(member, _): &&(Member, u64)| {
            !except.contains(&member.id()) && member.space().free + member.reserved() >= bytes
        };
        let candidates: Vec<_> = self.rooms.iter().filter(fits).collect();
        // Whole shards only, but never zero: a disk that is down to its margin is the last resort.
        let weights: Vec<_> = candidates.iter().map(|(_, room)| room.saturating_sub(bytes) + 1).collect();
        sample(&weights, count).into_iter().map(|index| candidates[index].0.clone()).collect()
    }
}

/// The most that each of `width` shard positions can hold when no disk may take two of a stripe:
/// the largest x with `sum(min(room, x)) >= width * x`.
fn level(rooms: &[u64], width: usize) -> u64 {
    let mut rooms = rooms.to_vec();
    rooms.sort_unstable();
    let mut rest: u128 = rooms.iter().map(|&room| u128::from(room)).sum();
    for places in (1..=width as u128).rev() {
        match rooms.pop() {
            Some(largest) if u128::from(largest) > rest / places => rest -= u128::from(largest),
            Some(_) => return (rest / places) as u64,
            None => break,
        }
    }
    0
}

/// `count` distinct indices in rising order, each with a chance in proportion to its weight, as far
/// as that stays below one. Weights are at least one.
fn sample(weights: &[u64], count: usize) -> Vec<usize> {
    let mut order: Vec<_> = (0..weights.len()).collect();
    if count == 0 || count >= weights.len() {
        order.truncate(count);
        return order;
    }
    fastrand::shuffle(&mut order);
    // Lay the capped weights end to end, and take the one under every `step`-th point.
    let step = level(weights, count).max(1);
    let mut to_next = fastrand::u64(..step);
    order.retain(|&index| {
        let weight = weights[index].min(step);
        let hit = to_next < weight;
        to_next = to_next + if hit { step } else { 0 } - weight;
        hit
    });
    order.truncate(count);
    order.sort_unstable();
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_disk_is_used_only_as_far_as_others_can_match_it() {
        assert_eq!(level(&[100, 100, 100], 3), 100);
        assert_eq!(level(&[1000, 100, 100], 3), 100);
        assert_eq!(level(&[1000, 100, 100, 100], 3), 150);
        assert_eq!(level(&[90, 90, 90, 90], 3), 120);
        assert_eq!(level(&[100, 100], 3), 0);
        assert_eq!(level(&[100, 100, 0], 3), 0);
    }

    #[test]
    fn placement_fills_mixed_disks_to_the_promised_level() {
        fastrand::seed(3);
        let mut rooms = vec![4000, 2000, 1000, 1000, 500, 500, 300];
        let promised = level(&rooms, 4);
        let mut stripes = 0;
        loop {
            let chosen = sample(&rooms.iter().map(|room| room * 1000 + 1).collect::<Vec<_>>(), 4);
            assert!(chosen.len() == 4 && chosen.is_sorted_by(|a, b| a < b), "{chosen:?}");
            if chosen.iter().any(|&disk| rooms[disk] == 0) {
                break;
            }
            chosen.iter().for_each(|&disk| rooms[disk] -= 1);
            stripes += 1;
        }
        assert!(stripes * 100 >= promised * 99, "{stripes} of {promised}");
    }
}
