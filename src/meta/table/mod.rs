//! One ordered table of records, read through views and changed in memory by transactions.

mod layers;
mod reference;
mod view;

pub use layers::{Layer, Layers, Table};
pub use reference::{BEFORE_ALL_USERS, Event, Reference, User};
pub use view::{Txn, View};
