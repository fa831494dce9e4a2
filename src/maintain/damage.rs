//! Deals with what the code could not mend: saves the rest of the segment, and names the files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::Volume;
use super::report::Damage;
use super::work::Work;
use crate::clock::Instant;
use crate::error::Result;
use crate::meta::Ino;
use crate::segment::SegmentId;
use crate::text;

/// `status` lists this many ranges at most.
const LISTED: usize = 10_000;
/// Finding paths can mean reading every directory, so it is done this seldom.
const RELIST_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Listing {
    /// The version of the store that was last looked at, and when.
    seen: Option<(u64, Instant)>,
    ranges: Vec<(Ino, Range<u64>)>,
    /// The damaged segments that have been checked again and emptied of what is readable.
    treated: BTreeSet<SegmentId>,
}

impl Listing {
    /// A disk that has come back may hold what was missing.
    pub fn recheck(&mut self) {
        self.seen = None;
        self.treated.clear();
    }

    pub fn look_again(&mut self) {
        self.seen = None;
    }
}

impl Volume {
    /// Keeps the list of damaged files current; true if it did any work.
    pub(super) fn list_damage(&self, work: &mut Work) -> Result<bool> {
        let (version, listing) = (self.store.version(), &mut work.listing);
        let recent = |at: Instant| !listing.ranges.is_empty() && at.elapsed() < RELIST_AFTER;
        let has_news = self.board.lock().unlisted_damage;
        if !has_news && listing.seen.is_some_and(|(seen, at)| seen == version || recent(at)) {
            return Ok(false);
        }
        let damaged = self.store.view()?.damaged_segments()?.take(LISTED).collect::<Result<Vec<_>>>()?;
        if self.pool().check_writable().is_ok()
            && let Some((id, _)) = damaged.iter().find(|(id, _)| !listing.treated.contains(id))
        {
            listing.treated.insert(*id);
            self.check(work, *id);
            if !self.store.view()?.damage(*id)?.is_empty()
                && let Err(error) = self.evacuate(*id)
            {
                work.give_up(*id, Some(error));
            }
            work.outdate_survey();
            return Ok(true);
        }

        let mut ranges = Vec::new();
        for (id, lost) in &damaged {
            for user in self.store.view()?.users(*id, (Ino(0), 0))?.take(LISTED.saturating_sub(ranges.len())) {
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
        let changed = ranges != listing.ranges;
        if changed || (listing.seen.is_none() && !ranges.is_empty()) {
            let inos: BTreeSet<_> = ranges.iter().map(|(ino, _)| *ino).collect();
            let paths = if inos.is_empty() { BTreeMap::new() } else { self.fs().paths_of(&inos)? };
            let describe = |(ino, range): &(Ino, Range<u64>)| Damage {
                path: paths.get(ino).map_or_else(|| format!("(deleted file {ino})"), |path| text::escape(path)),
                offset: range.start,
                length: range.end - range.start,
            };
            self.board.lock().damaged = ranges.iter().map(describe).collect();
        }
        self.board.lock().unlisted_damage = false;
        (listing.seen, listing.ranges) = (Some((version, Instant::now())), ranges);
        if changed {
            work.outdate_survey();
        }
        Ok(changed)
    }
}
