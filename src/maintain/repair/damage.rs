//! Deals with what the code could not mend: saves the rest of the segment, and names the files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::losses::Losses;
use super::verify::Verifier;
use crate::clock::Instant;
use crate::error::Result;
use crate::fs::Fs;
use crate::maintain::clean::evacuate;
use crate::maintain::support::{Shutdown, WorkQueue};
use crate::meta::Ino;
use crate::segment::SegmentId;
use crate::status::Damage;
use crate::step::Step;
use crate::text;

/// `status` lists this many ranges at most.
const LISTED: usize = 10_000;
/// Finding paths can mean reading every directory, so it is done this seldom.
const RELIST_AFTER: Duration = Duration::from_secs(1);

/// A damaged segment, with the ranges of its data that cannot be read.
type Damaged = (SegmentId, Vec<Range<usize>>);
/// A range of a file that cannot be read.
type LostRange = (Ino, Range<u64>);

pub struct DamageLister {
    fs: Arc<Fs>,
    losses: Arc<Losses>,
    shutdown: Arc<Shutdown>,
    /// The version of the store that was last looked at, and when.
    seen: Option<(u64, Instant)>,
    ranges: Vec<LostRange>,
    /// The damaged segments that have been checked again and emptied of what is readable.
    evacuated: BTreeSet<SegmentId>,
}

impl DamageLister {
    pub fn new(fs: Arc<Fs>, losses: Arc<Losses>, shutdown: Arc<Shutdown>) -> Self {
        Self { fs, losses, shutdown, seen: None, ranges: Vec::new(), evacuated: BTreeSet::new() }
    }

    /// Has every damaged segment checked again, since a disk that has come back may hold what was missing.
    pub fn retry(&mut self) {
        self.seen = None;
        self.evacuated.clear();
    }

    pub fn look_again(&mut self) {
        self.seen = None;
    }

    /// Evacuates one damaged segment, or else brings the list of damaged files up to date.
    pub fn step(&mut self, queue: &mut WorkQueue, verifier: &mut Verifier) -> Result<Step> {
        let store = self.fs.store().clone();
        let version = store.version();
        if self.is_current(version) {
            return Ok(Step::Idle);
        }
        let damaged = store.view()?.damaged_segments()?.take(LISTED).collect::<Result<Vec<_>>>()?;
        if store.pool().is_writable()
            && let Some(&(id, _)) = damaged.iter().find(|(id, _)| !self.evacuated.contains(id))
        {
            self.evacuated.insert(id);
            verifier.check(queue, id);
            let is_still_damaged = !store.view()?.damage(id)?.is_empty();
            if is_still_damaged && let Err(error) = evacuate(&store, &self.shutdown, id) {
                queue.give_up(id, Some(error));
            }
            queue.request_survey();
            return Ok(Step::Worked);
        }

        let ranges = self.ranges_in_files(&damaged)?;
        let has_changed = ranges != self.ranges;
        // A damaged file may have been renamed.
        let needs_new_paths = self.seen.is_none() && !ranges.is_empty();
        let listed = if has_changed || needs_new_paths { Some(self.describe(&ranges)?) } else { None };
        self.losses.mark_current(listed);
        (self.seen, self.ranges) = (Some((version, Instant::now())), ranges);
        if has_changed {
            queue.request_survey();
        }
        Ok(Step::worked_if(has_changed))
    }

    fn is_current(&self, version: u64) -> bool {
        let Some((seen, at)) = self.seen else { return false };
        let was_just_listed = !self.ranges.is_empty() && at.elapsed() < RELIST_AFTER;
        !self.losses.has_unlisted() && (seen == version || was_just_listed)
    }

    /// In order, with the ranges that touch joined.
    fn ranges_in_files(&self, damaged: &[Damaged]) -> Result<Vec<LostRange>> {
        let mut ranges = Vec::new();
        for (id, lost) in damaged {
            for user in self.fs.store().view()?.users(*id, (Ino(0), 0))?.take(LISTED.saturating_sub(ranges.len())) {
                let (ino, extent) = user?;
                let span = extent.span.range();
                let in_file = |offset: usize| extent.offset + (offset.clamp(span.start, span.end) - span.start) as u64;
                ranges.extend(
                    lost.iter()
                        .map(|lost| (ino, in_file(lost.start)..in_file(lost.end)))
                        .filter(|(_, range)| !range.is_empty()),
                );
            }
        }
        ranges.sort_unstable_by_key(|(ino, range)| (*ino, range.start));
        ranges.dedup_by(|(ino, next), (same, last)| {
            let joins = ino == same && next.start <= last.end;
            last.end = if joins { last.end.max(next.end) } else { last.end };
            joins
        });
        ranges.truncate(LISTED);
        Ok(ranges)
    }

    fn describe(&self, ranges: &[LostRange]) -> Result<Vec<Damage>> {
        let inos: BTreeSet<_> = ranges.iter().map(|(ino, _)| *ino).collect();
        let paths = if inos.is_empty() { BTreeMap::new() } else { self.fs.paths_of(&inos)? };
        let describe = |(ino, range): &LostRange| Damage {
            path: paths.get(ino).map_or_else(|| format!("(deleted file {ino})"), |path| text::escape(path)),
            offset: range.start,
            length: range.end - range.start,
        };
        Ok(ranges.iter().map(describe).collect())
    }
}
