//! The name of a daemon, which is both the source of its mount and the name of its socket.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::{fmt, io};

use rustix::rand::{GetRandomFlags, getrandom};

const SCHEME: &str = "pbfs:";

/// `pbfs:POOL-TOKEN`. The socket is abstract, so a crash leaves nothing behind, and any mount
/// namespace that sees the mount can reach it. It is bound before the mount publishes the random
/// token, so nobody can take the name first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(String);

impl Address {
    pub fn random(pool: impl fmt::Display) -> io::Result<Self> {
        let mut token = [0; 8];
        getrandom(&mut token[2..], GetRandomFlags::empty())?;
        Ok(Self(format!("{}{:012x}", prefix(pool), u64::from_be_bytes(token))))
    }

    pub(super) fn from_source(source: &str) -> Option<Self> {
        source.starts_with(SCHEME).then(|| Self(source.to_owned()))
    }

    pub fn serves(&self, pool: impl fmt::Display) -> bool {
        self.0.starts_with(&prefix(pool))
    }

    pub fn socket(&self) -> io::Result<SocketAddr> {
        SocketAddr::from_abstract_name(&self.0)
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
