//! How many mirrors a pool has, and on which disks. No I/O.
//!
//! Disks that fail together, in one enclosure or on one controller, tend to be neighbours in the list
//! that the pool was made from. So the mirrors keep their distance in that list, taken as a ring.

use std::cmp::Reverse;

use crate::code::Params;

/// A pool that is no wider than its stripes loses all data with r + 1 disks, so r + 1 mirrors will do.
/// A wider one keeps most stripes through such a loss, and gets up to twice as many.
pub fn wanted(code: Params, disks: usize) -> usize {
    let least = code.r() + 1;
    least + (least * disks.saturating_sub(code.n())).div_ceil(code.n()).min(least)
}

/// An active disk that works.
#[derive(Clone, Copy, Debug)]
pub struct Site {
    pub is_mirror: bool,
    /// Whether it could be made one.
    pub eligible: bool,
    pub slow: bool,
    pub hardware: u64,
    pub free: u64,
}

/// How far the nearest other mirror is.
fn distance(ring: &[Site], index: usize) -> usize {
    let others = (0..ring.len()).filter(|&other| other != index && ring[other].is_mirror);
    others.map(|other| index.abs_diff(other).min(ring.len() - index.abs_diff(other))).min().unwrap_or(ring.len())
}

fn shares_hardware(ring: &[Site], index: usize) -> bool {
    (0..ring.len()).any(|other| other != index && ring[other].is_mirror && ring[other].hardware == ring[index].hardware)
}

fn candidates(ring: &[Site]) -> impl Iterator<Item = usize> {
    (0..ring.len()).filter(|&index| ring[index].eligible && !ring[index].is_mirror)
}

/// The best place for one more mirror. In a pool that is not `wide`, the stripes cannot use what a
/// large disk has over the others, so room counts for more than distance.
pub fn best_site(ring: &[Site], wide: bool) -> Option<usize> {
    candidates(ring).min_by_key(|&index| {
        let (site, distance) = (ring[index], distance(ring, index) as u64);
        let preference = if wide { (distance, site.free) } else { (site.free, distance) };
        (site.slow, shares_hardware(ring, index), Reverse(preference))
    })
}

/// A disk that is more than twice as far from any mirror as `count` evenly spread ones would leave it.
pub fn uncovered_site(ring: &[Site], count: usize) -> Option<usize> {
    let suitable = candidates(ring).filter(|&index| !ring[index].slow);
    let farthest = suitable.max_by_key(|&index| distance(ring, index))?;
    (distance(ring, farthest) > ring.len().div_ceil(count)).then_some(farthest)
}

/// The mirror that adds the least.
pub fn most_crowded(ring: &[Site]) -> Option<usize> {
    let mirrors = (0..ring.len()).filter(|&index| ring[index].is_mirror);
    mirrors.min_by_key(|&index| (distance(ring, index), ring[index].free))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(disks: u64, mirrors: u64) -> Vec<Site> {
        let site = |index| Site { is_mirror: index < mirrors, eligible: true, slow: false, hardware: index, free: 1 };
        (0..disks).map(site).collect()
    }

    fn longest_run_without_a_mirror(ring: &[Site]) -> usize {
        [ring, ring].concat().split(|site| site.is_mirror).map(<[Site]>::len).max().unwrap()
    }

    #[test]
    fn wider_pools_get_more_mirrors() {
        let code = Params::choose(8, 4, None, None, None).unwrap();
        assert_eq!([11, 12, 13, 18, 24, 60].map(|disks| wanted(code, disks)), [5, 5, 6, 8, 10, 10]);
    }

    #[test]
    fn new_mirrors_keep_their_distance_and_avoid_shared_drives() {
        let mut ring = ring(60, 0);
        ring.iter_mut().take(31).for_each(|site| site.hardware = 0);
        let first = best_site(&ring, true).unwrap();
        ring[first].is_mirror = true;
        assert_eq!((first, best_site(&ring, true)), (0, Some(31)));

        let mut ring = self::ring(60, 0);
        for _ in 0..10 {
            let site = best_site(&ring, true).unwrap();
            ring[site].is_mirror = true;
        }
        assert_eq!((longest_run_without_a_mirror(&ring), uncovered_site(&ring, 10)), (7, None));
    }

    #[test]
    fn mirrors_that_lie_together_spread_out_in_a_few_moves() {
        let (mut ring, mut moves) = (ring(60, 10), 0);
        while let Some(site) = uncovered_site(&ring, 10) {
            ring[site].is_mirror = true;
            let dropped = most_crowded(&ring).unwrap();
            ring[dropped].is_mirror = false;
            moves += 1;
            assert!(moves < 10);
        }
        assert!(longest_run_without_a_mirror(&ring) <= 12);
    }
}
