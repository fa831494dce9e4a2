//! What the kinds of background work have in common.

mod pace;
mod progress;
mod published;
mod queue;
mod shutdown;

pub use pace::{Courtesy, Pace};
pub use progress::Progress;
pub use published::{Published, Subscription};
pub use queue::WorkQueue;
pub use shutdown::{Shutdown, Stage};
