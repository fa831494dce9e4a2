//! The arguments that describe a pool: its disks and its code.

use std::ffi::OsString;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};

use crate::cli::options::parse_size;
use crate::code::Family;

#[derive(Debug, Args)]
pub struct Disks {
    /// The disks, one directory each
    ///
    /// Takes separate words, comma lists, braces, wildcards and ranges: d1..d12, /srv/disk01..disk12,
    /// /srv/d1..12 and /srv/d1../srv/d12. A path that exists is taken as it is.
    #[arg(long, required = true, num_args = 1.., value_name = "DISK", value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
}

/// Which construction, at a given width.
#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Construction {
    /// The erasure code [default: the one that reads least in a repair]
    #[arg(long, ignore_case = true, value_parser = family_parser())]
    pub code: Option<Family>,
    /// Symbols in a shard; more of them mean fewer bytes and more seeks in a repair
    #[arg(long, value_name = "M")]
    pub sub_packetization: Option<usize>,
    /// How many sets the code splits the disks into
    #[arg(long, value_name = "L")]
    pub subsets: Option<usize>,
}

fn family_parser() -> impl TypedValueParser<Value = Family> {
    PossibleValuesParser::new(["c1", "c2", "c2-aligned", "rs"]).try_map(|name| name.to_lowercase().parse::<Family>())
}

/// What is fixed when a pool is made.
#[derive(Clone, Copy, Debug, Default, Args)]
#[command(next_help_heading = "Code options")]
pub struct ShapeArgs {
    /// Data shards in a stripe [default: all disks, up to 16, less the parity]
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// Disks that may be lost [default: 1 for 2-4 disks, 2 for 5-7, 3 for 8-10, 4 from 11]
    #[arg(long, value_name = "R")]
    pub parity: Option<usize>,
    #[command(flatten)]
    pub construction: Construction,
    /// The size of a full shard file, as far as the memory and a stripe of 512M allow [default: 32M on hard disks, 8M on others, and less on small ones]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub shard_size: Option<u64>,
}
