//! The feature flags in the label. A pool gets one when it first stores something that earlier
//! releases would misread or leave stale, and those releases then refuse it.

use super::Pool;
use crate::error::Result;

/// The values are the bits in the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Bytes that several extents share are counted once, with the help of coverage records.
    SharedCounts = 1,
}

/// A pool with any other flag needs a newer release.
pub(super) const KNOWN_FEATURES: u64 = Feature::SharedCounts as u64;

impl Pool {
    pub fn has_feature(&self, feature: Feature) -> bool {
        self.label().features & feature as u64 != 0
    }

    /// Returns once a label that counts has the flag. Call it before making the first record that
    /// needs it, and with no view held, since it may wait for the disks.
    pub fn enable_feature(&self, feature: Feature) -> Result<()> {
        if self.has_feature(feature) {
            return Ok(());
        }
        self.change(|label| {
            label.features |= feature as u64;
            Ok(())
        })
    }

    /// Lets a test make a pool as an earlier release would have left it.
    #[cfg(test)]
    pub fn disable_feature(&self, feature: Feature) -> Result<()> {
        self.change(|label| {
            label.features &= !(feature as u64);
            Ok(())
        })
    }
}
