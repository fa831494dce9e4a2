//! Reading sealed segments. `reader` serves programs and `rebuild` serves repair and scrub. Both fall
//! back on `recover` when a read goes wrong.

mod allowance;
mod band;
mod cache;
mod cached;
pub mod fetch;
mod hedge;
mod quick;
pub mod reader;
pub mod rebuild;
mod recover;
mod runs;
mod scan;
