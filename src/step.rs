//! The outcome of one bounded step of background work.

use crate::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It did something, or is waiting to. The caller should step it again.
    Worked,
    /// It found nothing to do.
    Idle,
}

impl Step {
    pub fn worked_if(worked: bool) -> Self {
        if worked { Self::Worked } else { Self::Idle }
    }

    pub fn worked(self) -> bool {
        self == Self::Worked
    }

    /// Runs the next step only if this one found nothing to do.
    pub fn or_try(self, next: impl FnOnce() -> Result<Self>) -> Result<Self> {
        match self {
            Self::Worked => Ok(self),
            Self::Idle => next(),
        }
    }
}
