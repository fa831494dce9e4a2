//! Decides when a read is not worth waiting for, so that its bytes are decoded from the other disks instead.
//!
//! Decoding costs k reads, which slow the other disks down in turn. So a disk is judged against the
//! others, by times that leave out pbfs's own queueing, and a passing stall is only sometimes gone round.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::disk::ReadDelay;

/// A disk is slow if it takes this many times as long as the others, and this long at least.
const SLOW_TIMES_OTHERS: u32 = 6;
pub const LEAST_SLOW: Duration = Duration::from_millis(50);
/// A disk is stalled if it finishes nothing for this many times the usual, and for this long at least.
const STALL_TIMES_OTHERS: u32 = 16;
const LEAST_STALL: Duration = Duration::from_millis(100);
/// A read that runs for four times a stall, and for this long at least, shows that its disk is slow.
const LEAST_STUCK: Duration = Duration::from_secs(1);
/// What is assumed of the other disks until they have been read.
const UNKNOWN_SERVICE_TIME: Duration = Duration::from_millis(30);
/// Going round stalls may add one read to every so many.
const READS_PER_EXTRA_READ: usize = 20;
/// The extra reads that can be saved up.
const MOST_EXTRA_READS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Normal,
    /// The reads that wait for it now may be decoded, as far as the budget goes.
    Stalled,
    /// All reads go round it for a while.
    Slow,
}

/// Judges a disk by its own service time and delay, against the service times of the `others`.
pub fn judge(service_time: Option<Duration>, delay: ReadDelay, mut others: Vec<Duration>) -> Verdict {
    others.sort_unstable();
    let usual = others.get(others.len() / 2).copied().unwrap_or(UNKNOWN_SERVICE_TIME);
    let stall = (usual * STALL_TIMES_OTHERS).max(LEAST_STALL);
    let is_always_late = service_time > Some((usual * SLOW_TIMES_OTHERS).max(LEAST_SLOW));
    if is_always_late || delay.running >= (4 * stall).max(LEAST_STUCK) {
        Verdict::Slow
    } else if delay.stalled >= stall {
        Verdict::Stalled
    } else {
        Verdict::Normal
    }
}

/// What may be spent on going round stalls. Ordinary reads pay into it.
pub struct HedgeBudget(AtomicUsize);

impl HedgeBudget {
    const FULL: usize = MOST_EXTRA_READS * READS_PER_EXTRA_READ;

    pub fn new() -> Self {
        Self(AtomicUsize::new(Self::FULL))
    }

    pub fn note_read(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |saved| (saved < Self::FULL).then_some(saved + 1));
    }

    /// Takes this many extra reads out of the budget, if it has them.
    pub fn try_spend(&self, reads: usize) -> bool {
        let cost = (reads * READS_PER_EXTRA_READ).min(Self::FULL);
        self.0.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(cost)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_judged_against_the_others() {
        let ms = Duration::from_millis;
        for (own, running, stalled, others, verdict) in [
            (Some(9), 400, 20, vec![8, 8, 900], Verdict::Normal),
            (Some(300), 3000, 300, vec![280, 300], Verdict::Normal),
            (Some(8), 8, 8, vec![0, 0], Verdict::Normal),
            (None, 300, 300, vec![], Verdict::Normal),
            (Some(8), 200, 200, vec![8, 8], Verdict::Stalled),
            (Some(60), 0, 0, vec![8, 8, 900], Verdict::Slow),
            (Some(8), 1000, 5, vec![8, 8], Verdict::Slow),
            (None, 2000, 2000, vec![], Verdict::Slow),
        ] {
            let delay = ReadDelay { running: ms(running), stalled: ms(stalled) };
            assert_eq!(
                judge(own.map(ms), delay, others.iter().copied().map(ms).collect()),
                verdict,
                "{own:?} {delay:?}"
            );
        }
    }

    #[test]
    fn hedging_adds_a_twentieth_to_the_reads() {
        let budget = HedgeBudget::new();
        let hedged = (0..16_000).filter(|_| {
            budget.note_read();
            budget.try_spend(8)
        });
        assert_eq!(hedged.count(), (MOST_EXTRA_READS + 16_000 / 20) / 8 - 1);
    }
}
