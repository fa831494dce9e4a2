//! Moves live data out of segments: to return their dead space, to give the data a new code, or to put a
//! file's pieces side by side.

mod cleaner;
mod defrag;
mod evacuate;
mod pieces;
mod recode;
mod sharing;

pub use cleaner::{Cleaner, Load};
pub use defrag::Defragmenter;
pub use evacuate::evacuate;
pub use recode::Recoder;
