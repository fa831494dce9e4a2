//! `pbfs forget`.

use std::path::PathBuf;

use crate::cli::args::ForgetArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Result};
use crate::control::Daemon;
use crate::daemon::local_host;
use crate::output;
use crate::pool::{self, Mode, Options, PoolId};
use crate::text::show;

pub fn run(args: &ForgetArgs) -> Result {
    let mode = if args.force { Mode::Force } else { Mode::ReadWrite };
    let options = Options { mode, ..Options::new(disks::expand(&args.disks)?) };
    let pools = pool::forget(&local_host(), &options, &disks_of_mounted)?;
    let forgotten = options.disks.iter().map(|path| show(path)).zip(pools);
    let text = if args.json {
        let disk = |(path, pool): (_, Option<PoolId>)| serde_json::json!({"path": path, "pool": pool.map(|id| id.to_string())});
        output::json(&serde_json::json!({"disks": forgotten.map(disk).collect::<Vec<_>>()}), false)?
    } else {
        let line = |(path, pool)| match pool {
            Some(pool) => format!("deleted what the pool {pool} had on {path}\n"),
            None => format!("{path} was empty already\n"),
        };
        forgotten.map(line).collect()
    };
    output::print(&text)?;
    Ok(Exit::Success)
}

fn disks_of_mounted(pool: PoolId) -> Vec<PathBuf> {
    let status = Daemon::of_pool(pool).ok().flatten().and_then(|daemon| daemon.status().ok());
    status.into_iter().flat_map(|(status, _)| status.disks).map(|disk| disk.path.into()).collect()
}
