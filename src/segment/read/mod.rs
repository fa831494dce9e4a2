//! Reading sealed segments. `reader` serves programs and `rebuild` serves repair and scrub. Both fall
//! back on `recover` when a read goes wrong.

mod cache;
pub mod fetch;
pub mod reader;
pub mod rebuild;
mod recover;
mod scan;
