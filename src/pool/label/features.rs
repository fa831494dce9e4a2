//! The feature flags in the label. A pool gets one when it first stores something that earlier
//! releases would misread or leave stale, and those releases then refuse it.

/// The values are the bits in the label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Bytes that several extents share are counted once, with the help of coverage records.
    SharedCounts = 1,
    /// Inodes may be immutable or append-only.
    ProtectedFiles = 2,
}

/// A pool with any other flag needs a newer release.
pub(super) const KNOWN_FEATURES: u64 = Feature::SharedCounts as u64 | Feature::ProtectedFiles as u64;
