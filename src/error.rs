//! The one error type: an errno for programs and a sentence for people.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, io};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, carried up unchanged and logged once, at the edge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    errno: i32,
    cause: Option<String>,
}

impl Error {
    /// An ordinary POSIX answer, such as `ENOENT`, that needs no explanation and no log line.
    pub const fn code(errno: i32) -> Self {
        Self { errno, cause: None }
    }

    pub fn new(errno: i32, cause: impl Into<String>) -> Self {
        Self { errno, cause: Some(cause.into()) }
    }

    pub fn io(cause: impl Into<String>) -> Self {
        Self::new(libc::EIO, cause)
    }

    /// A request that cannot be carried out as it stands.
    pub fn refused(cause: impl Into<String>) -> Self {
        Self::new(libc::EINVAL, cause)
    }

    /// Stored bytes that do not parse as `what`.
    pub fn malformed(what: &str) -> Self {
        Self::io(format!("malformed {what}; run `pbfs scrub`"))
    }

    /// Says what was being done, or to which path.
    pub fn context(self, what: impl fmt::Display) -> Self {
        Self::new(self.errno, format!("{what}: {self}"))
    }

    pub fn errno(&self) -> i32 {
        self.errno
    }

    /// Whether it is an ordinary answer, such as `ENOENT`, as opposed to a failure of the pool.
    pub fn is_posix_answer(&self) -> bool {
        self.cause.is_none()
    }

    /// `None` for an ordinary POSIX answer.
    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref()
    }
}

/// An ordinary POSIX answer, as a result.
pub fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::code(errno))
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => f.write_str(cause),
            None => io::Error::from_raw_os_error(self.errno).fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error.to_string())
    }
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::malformed("record: it ends early")
    }
}

thread_local! {
    static CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Runs another crate's code that is known to panic on some input; `None` if it did.
pub fn contain_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outer = CONTAINED.replace(true);
    let result = catch_unwind(AssertUnwindSafe(work)).ok();
    CONTAINED.set(outer);
    result
}

/// Whether a panic on this thread now would be turned into an error.
pub fn panic_is_contained() -> bool {
    CONTAINED.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_is_contained_only_inside() {
        assert_eq!(contain_panic(panic_is_contained), Some(true));
        assert_eq!(contain_panic(|| panic!("expected")), None::<()>);
        assert!(!panic_is_contained());
    }
}
