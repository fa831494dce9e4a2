//! `pbfs extract`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::cli::args::ExtractArgs;
use crate::cli::disks;
use crate::cli::exit::{Exit, Failure, Result};
use crate::cli::progress::Progress;
use crate::daemon::{local_host, open_pool};
use crate::disk;
use crate::error::Error;
use crate::extract::{Loss, Observer, Selection, Totals, extract, is_in_pool};
use crate::maintain::Volume;
use crate::meta::ObstacleKind;
use crate::mount::overlap;
use crate::output::{self, count, note};
use crate::pool::{Mode, Options, Pool};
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
    refuse_swallowed_paths(&args.disks.disks, &volume)?;
    warn_about_disks(volume.pool());
    let doubt = volume.fs().store().opening.doubt.clone();
    if let Some(doubt) = &doubt {
        note(format_args!("warning: this may be an older state of the pool: {}", doubt.reason));
    }
    let totals =
        extract(volume.fs(), &selection, &to, &mut Reporter { progress: Progress::new(), began: Instant::now() })?;
    summarize(&totals, &to)?;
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

/// `--disks` takes every word up to the next option, so a PATH after it would pass for a missing disk, and
/// everything would be extracted.
fn refuse_swallowed_paths(words: &[OsString], volume: &Volume) -> Result<()> {
    let present = paths_of_present_disks(volume.pool());
    for word in words.iter().rev() {
        if disks::expand(std::slice::from_ref(word))?.iter().any(|path| present.contains(path)) {
            break;
        }
        if is_in_pool(volume.fs(), Path::new(word)) {
            let word = show(Path::new(word));
            return Err(Failure::Usage(format!(
                "{word} was taken for a disk, since it follows --disks, but it is a path in the pool; to extract it, \
                 put it before --disks or after `--`, and if it is a missing disk, leave it out"
            )));
        }
    }
    Ok(())
}

fn paths_of_present_disks(pool: &Pool) -> Vec<PathBuf> {
    pool.members.present().iter().map(|member| member.drive().path().to_owned()).collect()
}

/// Names each disk that was given and plays no part, and each that this user may not read.
fn warn_about_disks(pool: &Pool) {
    let (present, mut warnings) = (paths_of_present_disks(pool), pool.list_warnings());
    for path in pool.options().disks.iter().filter(|path| !present.contains(path)).map(|path| show(path)) {
        note(format_args!(
            "warning: {path} follows --disks, but no disk of this pool can be read there, so it is left out; a PATH \
             to extract goes before --disks or after `--`"
        ));
        let about_it = warnings.extract_if(.., |warning| warning.starts_with(&format!("{path} ")));
        about_it.for_each(|warning| note(format_args!("warning: {warning}")));
    }
    let denials = warnings.iter().filter(|warning| disk::tells_of_denial(warning));
    denials.for_each(|denial| note(format_args!("warning: {denial}")));
}

/// Fails if anything was not saved.
fn summarize(totals: &Totals, to: &Path) -> Result<()> {
    let (files, bytes) = (count(totals.files, "file"), size(totals.bytes));
    let earlier = match totals.there_already {
        0 => String::new(),
        number => format!(", which had {} already", count(number, "file")),
    };
    output::print(&format!("extracted {files} ({bytes}) to {}{earlier}\n", show(to)))?;
    if let Some(record) = &totals.record {
        note(format_args!(
            "not all that is in the target is complete; keep {} so that a later run can complete it",
            show(record)
        ));
    }
    let advice = match (totals.losses, totals.denied) {
        (0, _) => return Ok(()),
        (_, 0) => "if disks are missing, bring them back and run this again",
        _ => "run this again with sudo, or with the permissions put right",
    };
    Err(Error::io(format!("{} could not be saved, as listed; {advice}", count(totals.losses, "item"))).into())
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
            Loss::Denied(path, error) => format!("not read {}: {error}\n", show(&path)),
            Loss::Other(path, error) => format!("lost {}: {error}\n", show(&path)),
        };
        // Saving the files matters more than listing them, and the last line reports a failure.
        let _ = self.progress.aside(|| output::print(&line));
    }
}
