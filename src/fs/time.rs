//! Timestamps, over the whole range of a 64-bit `timespec`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};
use rustix::time::{ClockId, clock_gettime};

use crate::error::{Error, Result};

const NANOS: u32 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    seconds: i64,
    nanos: u32,
}

#[cfg(test)]
thread_local! {
    /// Stands in for the clock on this thread, so that a simulation can be repeated.
    pub static FIXED_TIME: std::cell::Cell<Option<Time>> = const { std::cell::Cell::new(None) };
}

impl Time {
    /// By the clock that the kernel stamps writes with, so that `make` can compare the two.
    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(fixed) = FIXED_TIME.get() {
            return fixed;
        }
        let now = clock_gettime(ClockId::RealtimeCoarse);
        Self { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
    }

    pub(super) fn from_nanos(nanos: i128) -> Self {
        let seconds = nanos.div_euclid(NANOS.into()).clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        Self { seconds, nanos: nanos.rem_euclid(NANOS.into()) as u32 }
    }

    pub(super) fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * i128::from(NANOS) + i128::from(self.nanos)
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.put_i64(self.seconds);
        out.put_u32(self.nanos);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Result<Self> {
        let time = Self { seconds: input.try_get_i64()?, nanos: input.try_get_u32()? };
        if time.nanos < NANOS { Ok(time) } else { Err(Error::malformed("timestamp")) }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_nanos(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole + Duration::from_nanos(time.nanos.into())
    }
}

impl From<Time> for rustix::time::Timespec {
    fn from(time: Time) -> Self {
        Self { tv_sec: time.seconds, tv_nsec: time.nanos.into() }
    }
}
