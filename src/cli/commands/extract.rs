//! `pbfs extract`.

use std::time::Instant;

use crate::cli::args::ExtractArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Failure, Result};
use crate::cli::progress::Progress;
use crate::daemon::{local_host, open_pool};
use crate::error::Error;
use crate::extract::{Loss, Observer, Selection, extract};
use crate::maintain::Volume;
use crate::meta::ObstacleKind;
use crate::mount::overlap;
use crate::output::{self, count, note};
use crate::pool::{Mode, Options};
use crate::status::text;
use crate::text::{show, size};

pub fn run(args: &ExtractArgs) -> Result {
    let options = Options { mode: Mode::Salvage, ..Options::new(disks::expand(&args.disks.disks)?) };
    let selection = Selection::new(&args.paths).map_err(|error| Failure::Usage(error.to_string()))?;
    let to = disks::absolute(&args.to)?;
    let pool = open_pool(&local_host(), &options)?;
    let members = pool.roster().into_iter().map(|member| member.path);
    overlap::check(&[("target", &to)], &members.chain(options.disks).collect::<Vec<_>>())?;

    let volume = Volume::open(pool)?;
    let doubt = volume.fs().store().opening.doubt.clone();
    if let Some(doubt) = &doubt {
        note(format_args!("warning: this may be an older state of the pool: {}", doubt.reason));
    }
    let totals =
        extract(volume.fs(), &selection, &to, &mut Reporter { progress: Progress::new(), began: Instant::now() })?;
    output::print(&format!("extracted {} ({}) to {}\n", count(totals.files, "file"), size(totals.bytes), show(&to)))?;
    if totals.losses > 0 {
        let losses = count(totals.losses, "item");
        return Err(Error::io(format!(
            "{losses} could not be saved, as listed; if disks are missing, bring them back and extract to a new directory"
        ))
        .into());
    }
    match doubt {
        None => Ok(Exit::Success),
        Some(doubt) if doubt.kind == ObstacleKind::Diverged => Err(Error::io(
            "these are the files of the side whose disk was named first; name a disk of the other side first to get its files",
        )
        .into()),
        Some(_) => Err(Error::io(
            "the files may be out of date, and newer ones missing; if disks are missing, bring them back and extract to a \
             new directory",
        )
        .into()),
    }
}

struct Reporter {
    progress: Progress,
    began: Instant,
}

impl Observer for Reporter {
    fn copied(&mut self, bytes: u64, of: u64) {
        let spent = self.began.elapsed().as_secs_f64();
        let left = (spent >= 1.0).then(|| (spent * (of - bytes) as f64 / bytes as f64).ceil() as u64);
        self.progress.show("extract", bytes, of, text::portion(bytes, of, left));
    }

    fn lost(&mut self, loss: Loss) {
        let line = match loss {
            Loss::Range(path, range) => {
                format!("lost {}: {} bytes at offset {}\n", show(&path), range.end - range.start, range.start)
            }
            Loss::Other(path, error) => format!("lost {}: {error}\n", show(&path)),
        };
        // Saving the files matters more than listing them, and the last line reports a failure.
        let _ = self.progress.aside(|| output::print(&line));
    }
}
