//! Owns the process that serves a mount: starting it, its log, its hook, and how it ends.

mod background;
mod ending;
mod hook;
mod io_flusher;
pub mod logging;
mod open;
mod request;
mod serve;
mod start;
mod underneath;

pub use open::{local_host, open_pool, serving};
pub use request::Request;
pub use start::run;
