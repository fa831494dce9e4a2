//! How long a disk takes over a read, without the time for which the read waits behind other requests.
//!
//! A disk that is busy is not slow. So a read is timed from when it began or from when the disk
//! finished the last request that was ahead of it, and long reads are allowed more time than short ones.

use std::collections::VecDeque;
use std::time::Duration;

use super::Stopwatch;

/// A hard disk transfers about this much in the time of one seek.
const BYTES_PER_SEEK: f64 = 1.5 * (1 << 20) as f64;
/// More than the requests that a disk has in progress at once.
const REMEMBERED: usize = 32;
const SAMPLES: usize = 8;
const FEWEST_SAMPLES: usize = 3;

#[derive(Default)]
pub(super) struct ServiceTimes {
    /// When the latest requests began and ended. In both lists, the latest comes first.
    finished: VecDeque<(Stopwatch, Stopwatch)>,
    samples: VecDeque<Duration>,
}

impl ServiceTimes {
    /// A request that started at `began` has just ended.
    pub fn note_progress(&mut self, began: Stopwatch) {
        self.finished.truncate(REMEMBERED - 1);
        self.finished.push_front((began, Stopwatch::start()));
    }

    /// For how long a request that started at `began` has had nothing ahead of it. Those that have overtaken it
    /// are no excuse: a dying disk can take writes into its cache while it retries a read.
    pub fn without_progress(&self, began: Stopwatch) -> Duration {
        let last_ahead = self.finished.iter().find(|(other, _)| *other <= began);
        last_ahead.map_or(began, |(_, ended)| began.max(*ended)).elapsed()
    }

    pub fn add_sample(&mut self, time: Duration, bytes: usize) {
        self.samples.truncate(SAMPLES - 1);
        self.samples.push_front(time.div_f64(1.0 + bytes as f64 / BYTES_PER_SEEK));
    }

    pub fn forget_samples(&mut self) {
        self.samples.clear();
    }

    /// The mean time of a short read. The longest sample is left out, so that one hiccup counts for nothing.
    pub fn typical(&self) -> Option<Duration> {
        let longest = self.samples.iter().max().filter(|_| self.samples.len() >= FEWEST_SAMPLES)?;
        Some((self.samples.iter().sum::<Duration>() - *longest) / (self.samples.len() as u32 - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_requests_that_were_ahead_of_a_read_excuse_its_wait() {
        let tick = || {
            std::thread::sleep(Duration::from_millis(2));
            Stopwatch::start()
        };
        let (mut times, ahead, read, overtaking) = (ServiceTimes::default(), tick(), tick(), tick());
        let now = tick();
        times.note_progress(overtaking);
        assert!(overtaking.elapsed() < times.without_progress(read));
        times.note_progress(ahead);
        assert!(times.without_progress(read) <= now.elapsed());
    }

    #[test]
    fn neither_a_long_read_nor_one_hiccup_makes_a_disk_look_slow() {
        let (mut times, seek) = (ServiceTimes::default(), Duration::from_millis(8));
        times.add_sample(Duration::from_secs(9), 0);
        times.add_sample(seek, 0);
        assert_eq!(times.typical(), None);
        times.add_sample(3 * seek, 3 << 20);
        assert_eq!(times.typical().map(|time| time.as_micros().abs_diff(8000) <= 1), Some(true));
        (0..SAMPLES).for_each(|_| times.add_sample(100 * seek, 0));
        assert_eq!(times.typical(), Some(100 * seek));
    }
}
