//! `pbfs create`, which is also what `pbfs mount` does with empty disks.

use std::sync::Arc;

use super::args::{CreateArgs, Layout};
use super::output::{count, note};
use super::{Exit, Result, disks, host};
use crate::control::overlap;
use crate::disk::Host;
use crate::maintain::Volume;
use crate::pool::{self, Options, Pool};

pub fn run(args: &CreateArgs) -> Result {
    let options = Options { spares: disks::expand(&args.spare)?, ..Options::new(disks::expand(&args.disks.disks)?) };
    overlap::check(&[], &[&options.disks[..], &options.spares[..]].concat())?;
    let host = host();
    label_disks(&host, &options, args.layout)?;
    let pool = Pool::open(&host, &options)?;
    pool.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
    // Opening it writes the first metadata.
    Volume::open(pool)?.close()?;
    Ok(Exit::Success)
}

pub fn label_disks(host: &Arc<dyn Host>, options: &Options, layout: Layout) -> Result<()> {
    let code = layout.choose(options.disks.len())?;
    pool::create(host, options, code, layout.shard_size.map(|size| size.try_into().unwrap_or(u32::MAX)))?;
    let (disks, parity) = (count(options.disks.len(), "disk"), code.r());
    note(format_args!("created a new pool on {disks} with {code}; any {parity} may be lost"));
    Ok(())
}
