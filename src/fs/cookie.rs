//! The numbers by which a listing of a directory resumes.

/// An entry's place in its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cookie(pub u64);

impl Cookie {
    /// Lower ones are left for `.` and `..`.
    pub const FIRST: Self = Self(3);
    pub const END: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}
