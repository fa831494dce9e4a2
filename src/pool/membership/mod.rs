//! Changes who is a member: `operator` does so on request, and `rejoin` when disks come and go.

mod enrol;
mod operator;
mod path_watch;
mod rejoin;
mod replace;
mod roles;

pub use operator::{Membership, Occupancy};
pub use rejoin::{Checks, Delays, HistoryCheck, Rejoiner, RoundOutcome};
pub use replace::Successor;
