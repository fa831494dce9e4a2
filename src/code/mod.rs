//! The erasure codes: Reed-Solomon and three piggybacking codes. No I/O happens here.
//!
//! A stripe is an array of `n` nodes by `m` columns. Nodes `0..k` hold data and the other `r` hold
//! parity. Each [`Cell`] holds a symbol of any number of bytes. Any `r` nodes may be lost, and under
//! a piggybacking code one lost node is rebuilt from much less than the `k` whole nodes that
//! Reed-Solomon reads. `docs/codes.md` gives the constructions.
//!
//! [`Params`] names a code. [`Code`] turns it into a [`Schedule`] for each job, which says what
//! cells it needs and computes the others from them.
//!
//! ```
//! use pbfs::code::{Cell, Code, Params, Schedule};
//! use std::collections::HashMap;
//!
//! type Stripe = HashMap<Cell, Vec<u8>>;
//!
//! fn run(schedule: &Schedule, stripe: &Stripe) -> Stripe {
//!     let inputs: Vec<&[u8]> = schedule.inputs().iter().map(|cell| &stripe[cell][..]).collect();
//!     let mut symbols = vec![vec![0; inputs[0].len()]; schedule.outputs().len()];
//!     let mut outputs: Vec<&mut [u8]> = symbols.iter_mut().map(|s| &mut s[..]).collect();
//!     schedule.run(&inputs, &mut outputs);
//!     schedule.outputs().iter().copied().zip(symbols).collect()
//! }
//!
//! let params = Params::choose(8, 4, None, None, None)?;
//! assert_eq!(params.to_string(), "c2-aligned 8+4 (m=16, L=3)");
//! let code = Code::new(params);
//!
//! // Cut the data into 8 * 16 symbols and add the parity.
//! let data: Vec<u8> = (0..128_000).map(|i| (i % 251) as u8).collect();
//! let encoder = code.encoder();
//! let symbols = data.chunks(1000).map(Vec::from);
//! let mut stripe: Stripe = encoder.inputs().iter().copied().zip(symbols).collect();
//! stripe.extend(run(&encoder, &stripe));
//!
//! // Lose node 2, and rebuild it from 68 symbols where Reed-Solomon reads 128.
//! let (lost, left): (Stripe, Stripe) = stripe.into_iter().partition(|(cell, _)| cell.node == 2);
//! let repairer = code.repairer(2);
//! assert_eq!(repairer.inputs().len(), 68);
//! assert_eq!(run(&repairer, &left), lost);
//! # Ok::<(), pbfs::code::ParamError>(())
//! ```

// From the description of a code down to something that runs:
// params -> layout -> encode, decode, repair (through solver) -> graph -> batch -> compile -> schedule.
mod base;
mod batch;
mod cache;
mod cell;
mod choose;
mod codec;
mod compile;
mod decode;
mod encode;
mod graph;
mod layout;
mod params;
mod repair;
mod schedule;
mod solver;

pub use cell::Cell;
pub use codec::{Code, TooManyLost};
pub use params::{Family, ParamError, Params};
pub use repair::RepairCost;
pub use schedule::Schedule;
