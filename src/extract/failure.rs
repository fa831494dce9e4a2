//! The errors of the target, in words.

use std::fmt::Display;
use std::io;

use crate::error::Error;

pub(super) fn failed<E: Into<io::Error>>(what: impl Display) -> impl FnOnce(E) -> Error {
    move |error| match Error::from(error.into()) {
        error if error.errno() == libc::EEXIST => taken(),
        error => error.context(format!("cannot {what}")),
    }
}

pub(super) fn taken() -> Error {
    Error::new(
        libc::EEXIST,
        "the target has it already, and that one is different; nothing is overwritten, so move it away and run this again",
    )
}

/// Whether the target can take no more.
pub(super) fn is_final(error: &Error) -> bool {
    matches!(error.errno(), libc::ENOSPC | libc::EDQUOT | libc::EROFS)
}
