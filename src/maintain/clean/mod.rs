//! Moves live data out of segments: to return their dead space, or to give the data a new code.

mod cleaner;
mod evacuate;
mod recode;

pub use cleaner::{Cleaner, Load};
pub use evacuate::evacuate;
pub use recode::Recoder;
