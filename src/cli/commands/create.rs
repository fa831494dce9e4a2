//! `pbfs create`, which is also what `pbfs mount` does with empty disks.

use std::sync::Arc;

use crate::cli::args::{CreateArgs, ShapeArgs};
use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::daemon::local_host;
use crate::disk::Host;
use crate::maintain::Volume;
use crate::mount::overlap;
use crate::output::{count, note};
use crate::pool::{self, Options, Pool};

pub fn run(args: &CreateArgs) -> Result {
    let options = Options { spares: disks::expand(&args.spare)?, ..Options::new(disks::expand(&args.disks.disks)?) };
    overlap::check(&[], &[&options.disks[..], &options.spares[..]].concat())?;
    let host = local_host();
    label_disks(&host, &options, args.shape)?;
    let pool = Pool::open(&host, &options)?;
    pool.list_warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
    // Opening it writes the first metadata.
    Volume::open(pool)?.close()?;
    Ok(Exit::Success)
}

pub fn label_disks(host: &Arc<dyn Host>, options: &Options, shape: ShapeArgs) -> Result<()> {
    let code = shape.choose(options.disks.len())?;
    disks::refuse_misplaced(&[&options.disks[..], &options.spares[..]].concat())?;
    pool::create(host, options, code, shape.shard_size.map(|size| size.try_into().unwrap_or(u32::MAX)))?;
    let (disks, parity) = (count(options.disks.len(), "disk"), code.r());
    note(format_args!("created a new pool on {disks} with {code}; any {parity} may be lost"));
    Ok(())
}
