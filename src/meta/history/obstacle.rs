//! Why a pool is not opened for writing, and the way out.

use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObstacleKind {
    /// Some disks have taken writes that the others lack.
    Diverged,
    TooFewDisks,
    /// No listed mirror can be read.
    NoMetadata,
    /// A disk was written to later than any label says.
    StaleLabel,
    /// The mirrors that are here are, or may be, older than the last commit.
    StaleMirror,
    /// Their journals are, or may be, cut short.
    ShortJournal,
    /// The only one of them lacks pages.
    LostPages,
    /// The disks that are missing may have gone on without those that are here.
    NoMajority,
}

impl ObstacleKind {
    /// Whether the pool can be mounted read-only, and for writing with `--force`.
    pub fn can_be_forced(self) -> bool {
        !matches!(self, Self::Diverged | Self::TooFewDisks | Self::NoMetadata)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub kind: ObstacleKind,
    pub reason: String,
    pub way_out: String,
}

impl Obstacle {
    /// `missing` names the disks that may put it right, if there are any.
    pub(super) fn new(kind: ObstacleKind, reason: String, missing: &str) -> Self {
        let way_out = match (kind, missing) {
            (ObstacleKind::Diverged, _) => {
                "detach or empty the disks of the side that you do not want. `pbfs extract` \
                                            saves the files of the side whose disk is named first"
                    .into()
            }
            (ObstacleKind::TooFewDisks | ObstacleKind::NoMetadata, "") => {
                "save what is left with `pbfs extract`".into()
            }
            (ObstacleKind::TooFewDisks | ObstacleKind::NoMetadata, _) => {
                format!("bring back {missing}, or save what is left with `pbfs extract`")
            }
            (_, "") => "check the files; only mounting with --force lets the pool carry on from this state".into(),
            (_, _) => format!(
                "bring back {missing} and mount again; if that cannot be done, only mounting with --force lets the \
                 pool carry on from this state"
            ),
        };
        Self { kind, reason, way_out }
    }

    pub fn to_error(&self) -> Error {
        let errno = if self.kind == ObstacleKind::Diverged { libc::EINVAL } else { libc::ENODEV };
        Error::new(errno, self.to_string())
    }
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}; {}", self.reason, self.way_out)
    }
}
