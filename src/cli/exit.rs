//! How a command ends.

use crate::code::ParamError;
use crate::error::Error;
use crate::output;
use crate::status::Health;

/// The exit codes, as the manual lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Success = 0,
    Failure = 1,
    Usage = 2,
    Unhealthy = 3,
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        if health == Health::Healthy { Self::Success } else { Self::Unhealthy }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Error(#[from] Error),
}

impl From<ParamError> for Failure {
    fn from(error: ParamError) -> Self {
        Self::Usage(error.to_string())
    }
}

pub type Result<T = Exit, E = Failure> = std::result::Result<T, E>;

/// Prints a failure, and gives the exit code.
pub fn report(result: Result) -> Exit {
    result.unwrap_or_else(|failure| {
        let exit = match failure {
            Failure::Usage(_) => Exit::Usage,
            Failure::Error(_) => Exit::Failure,
        };
        output::note(failure);
        exit
    })
}
