//! Changes who is a member: `operator` does so on request, and `rejoin` when disks come and go.

mod enrol;
mod operator;
mod path_watch;
mod rejoin;

pub use operator::{Membership, Occupancy};
pub use rejoin::{Haste, Rejoined, Rejoiner, Returner};
