//! The files that make up one copy of the metadata.

use std::io;

use super::journal_file::JournalFile;
use super::log::read_limit;
use super::root::{MAX_ROOT, Root};
use crate::disk::{self, Lane, Pending, unless_damaged};
use crate::pool::{Label, Member};
use crate::wire;

pub const PAGES: &str = "pages";
pub const ROOTS: [&str; 2] = ["root.0", "root.1"];
pub const JOURNAL: &str = "journal";

/// What binds the checksums of the metadata to the pool.
pub fn seed(label: &Label) -> u64 {
    wire::checksum(0, &label.pool.0.to_be_bytes())
}

/// Reads the newer of a disk's roots, if it has a whole one, and its journal.
pub fn read_copy(label: &Label, member: &Member) -> Pending<(Option<Root>, JournalFile)> {
    let (roots, journal) = (ROOTS.map(|name| member.file(name)), member.file(JOURNAL));
    let (seed, limit) = (seed(label), read_limit(label));
    member.drive().submit(Lane::Scan, move |disk| {
        let mut whole = Vec::new();
        for name in &roots {
            let bytes = unless_damaged(disk::read_file(disk, name, MAX_ROOT))?;
            whole.extend(bytes.and_then(|bytes| Root::decode(seed, &bytes)));
        }
        io::Result::Ok((whole.into_iter().max_by_key(|root| root.number), JournalFile::read(disk, &journal, limit)?))
    })
}
