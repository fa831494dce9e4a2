//! Tells how much deleted space the disks' filesystems have yet to show as free. Some take their
//! time: btrfs, for one, shows it with its next commit.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::clock::Instant;
use crate::pool::{DiskId, Member};

/// Space that has not shown by then is not coming: a snapshot may be keeping it. It is longer than
/// the 30 seconds between two commits of btrfs.
const PATIENCE: Duration = Duration::from_secs(40);

/// By device number, since disks on one filesystem share their free space.
#[derive(Default)]
pub struct Lag(BTreeMap<u64, Filesystem>);

#[derive(Default)]
struct Filesystem {
    /// The last reading.
    free: u64,
    /// The bytes still to show of each deletion, oldest first, and until when they are expected.
    owed: VecDeque<(u64, Instant)>,
    /// The size of the latest deletion, and how far the readings have risen since it began.
    deleted: u64,
    risen: u64,
    /// Whether that deletion is still under way.
    is_deleting: bool,
    /// Whether a deletion has been seen to show at once. On such a filesystem, one that seems not to
    /// was only hidden by writes.
    prompt: bool,
}

impl Filesystem {
    /// Takes a new reading, and returns how much is still to show.
    fn observe(&mut self, free: u64) -> u64 {
        let rise = free.saturating_sub(std::mem::replace(&mut self.free, free));
        self.risen = self.risen.saturating_add(rise);
        let mut left = rise;
        self.owed.retain_mut(|(bytes, until)| {
            let shown = left.min(*bytes);
            (left, *bytes) = (left - shown, *bytes - shown);
            *bytes > 0 && Instant::now() < *until
        });
        let owed = self.owed.iter().map(|(bytes, _)| bytes).sum();
        // A rise that falls just short was the whole of it, less what was written meanwhile.
        if owed <= rise / 8 && !self.is_deleting {
            self.owed.clear();
            return 0;
        }
        owed
    }

    fn begin_deletion(&mut self, free: u64, bytes: u64) {
        self.observe(free);
        self.owed.push_back((bytes, Instant::now() + PATIENCE));
        (self.deleted, self.risen, self.is_deleting) = (bytes, 0, true);
    }

    fn end_deletion(&mut self, free: u64) {
        self.is_deleting = false;
        self.observe(free);
        self.prompt |= self.deleted > 0 && self.risen.abs_diff(self.deleted) <= self.deleted / 4;
        if self.prompt {
            self.owed.pop_back();
        }
    }
}

fn by_device(members: &[Member]) -> BTreeMap<u64, Vec<&Member>> {
    let mut devices = BTreeMap::<_, Vec<_>>::new();
    members.iter().for_each(|member| devices.entry(member.place().filesystem).or_default().push(member));
    devices
}

impl Lag {
    pub fn begin_deletion(&mut self, members: &[Member], bytes: &BTreeMap<DiskId, u64>) {
        for (device, sharers) in by_device(members) {
            let bytes = sharers.iter().filter_map(|member| bytes.get(&member.id())).sum();
            self.0.entry(device).or_default().begin_deletion(sharers[0].space().free, bytes);
        }
    }

    pub fn end_deletion(&mut self, members: &[Member]) {
        for (device, sharers) in by_device(members) {
            self.0.entry(device).or_default().end_deletion(sharers[0].space().free);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.values().all(|filesystem| filesystem.owed.is_empty())
    }

    /// Each disk's share of what is still to show.
    pub fn owed(&mut self, members: &[Member]) -> BTreeMap<DiskId, u64> {
        let (devices, mut shares) = (by_device(members), BTreeMap::new());
        self.0.retain(|device, _| devices.contains_key(device));
        for (device, sharers) in devices {
            let owed = self.0.get_mut(&device).map_or(0, |filesystem| filesystem.observe(sharers[0].space().free));
            shares.extend(sharers.iter().map(|member| (member.id(), owed / sharers.len() as u64)));
        }
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::simulated;

    #[test]
    fn the_last_part_of_a_deletion_is_still_expected_while_it_is_under_way() {
        simulated::start();
        let mut filesystem = Filesystem::default();
        filesystem.begin_deletion(0, 1000);
        assert_eq!(filesystem.observe(950), 50);
        filesystem.end_deletion(990);
        assert_eq!(filesystem.observe(990), 0);
    }

    fn after_deleting(bytes: u64, before: u64, after: u64) -> Filesystem {
        simulated::start();
        let mut filesystem = Filesystem::default();
        filesystem.begin_deletion(before, bytes);
        filesystem.end_deletion(after);
        filesystem
    }

    #[test]
    fn deleted_space_is_owed_until_it_shows_whatever_is_written_meanwhile() {
        let mut filesystem = after_deleting(1000, 500, 500);
        let readings = [500, 300, 700, 600, 1190];
        assert_eq!(readings.map(|free| filesystem.observe(free)), [1000, 1000, 600, 600, 0]);
    }

    #[test]
    fn space_that_never_shows_is_given_up_deletion_by_deletion() {
        let mut filesystem = after_deleting(1000, 500, 500);
        simulated::advance(PATIENCE / 2);
        filesystem.begin_deletion(500, 30);
        filesystem.end_deletion(500);
        for owed in [1030, 30, 0] {
            assert_eq!(filesystem.observe(500), owed);
            simulated::advance(PATIENCE / 2);
        }
    }

    #[test]
    fn a_deletion_that_shows_at_once_does_not_write_off_an_earlier_one() {
        let mut filesystem = after_deleting(1000, 500, 500);
        filesystem.begin_deletion(500, 10);
        filesystem.end_deletion(510);
        assert_eq!(filesystem.observe(510), 990);
    }

    #[test]
    fn a_filesystem_that_frees_at_once_owes_nothing_when_writes_hide_a_deletion() {
        let mut filesystem = after_deleting(1000, 500, 1500);
        filesystem.begin_deletion(1500, 1000);
        filesystem.end_deletion(1500);
        assert_eq!(filesystem.observe(1500), 0);
    }
}
