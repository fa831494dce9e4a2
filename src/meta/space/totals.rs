//! The bytes that are in use and those that are dead, over all segments or in one.

/// A segment is worth moving if it has a dead byte for this many live ones.
pub const LIVE_PER_DEAD: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// Bytes in use, each once however many extents share it.
    pub live: u64,
    /// Bytes of closed segments that are not in use.
    pub dead: u64,
}

impl Totals {
    /// What cleaning is sure to give back. Segments that are all but full are not worth moving.
    pub(in crate::meta) fn gain(self) -> u64 {
        self.dead.saturating_sub(self.live / LIVE_PER_DEAD)
    }
}
