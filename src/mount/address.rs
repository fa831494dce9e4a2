//! The name of a daemon, which is both the source of its mount and the name of its socket.

use std::{fmt, io};

use rustix::rand::{GetRandomFlags, getrandom};

const SCHEME: &str = "pbfs:";
/// The digits in the token of a daemon that listens on an abstract socket.
const SHORT_TOKEN: usize = 12;

/// `pbfs:POOL-TOKEN`. The socket is bound before the mount publishes the random token, so nobody can take
/// the name first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(String);

impl Address {
    pub fn random(pool: impl fmt::Display) -> io::Result<Self> {
        let mut token = [0; 8];
        getrandom(&mut token, GetRandomFlags::empty())?;
        Ok(Self(format!("{}{:016x}", prefix(pool), u64::from_be_bytes(token))))
    }

    pub fn from_source(source: &str) -> Option<Self> {
        (source.starts_with(SCHEME) && !source.contains('/')).then(|| Self(source.to_owned()))
    }

    pub fn serves(&self, pool: impl fmt::Display) -> bool {
        self.0.starts_with(&prefix(pool))
    }

    /// Whether the daemon is of the first release, whose socket is abstract.
    pub fn is_abstract(&self) -> bool {
        self.0.rsplit_once('-').is_some_and(|(_, token)| token.len() == SHORT_TOKEN)
    }
}

fn prefix(pool: impl fmt::Display) -> String {
    format!("{SCHEME}{:.8}-", pool.to_string())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
