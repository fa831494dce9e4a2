//! What a transaction has done to the bytes of a segment.

use crate::meta::keys::Ino;
use crate::segment::Span;

/// An extent's inode and its end in the file, which is the order of a segment's users.
pub type User = (Ino, u64);

pub const BEFORE_ALL_USERS: User = (Ino(0), 0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The bytes were stored, and no extent points at them yet.
    Appended,
    Added(User),
    Removed(User),
}

#[derive(Clone, Copy, Debug)]
pub struct Reference {
    pub span: Span,
    pub event: Event,
}

impl Reference {
    /// What it does to the number of extents that cover its bytes.
    pub fn rise(&self) -> i64 {
        if matches!(self.event, Event::Added(_)) { 1 } else { -1 }
    }

    pub fn user(&self) -> Option<User> {
        match self.event {
            Event::Appended => None,
            Event::Added(user) | Event::Removed(user) => Some(user),
        }
    }

    /// What it does to the sum of the segment's extents.
    pub fn bytes(&self) -> i64 {
        self.user().map_or(0, |_| self.rise() * i64::from(self.span.len))
    }
}
