//! Turns the extents that a transaction has added and removed into changes of the segments' counts.

use smallvec::SmallVec;

use super::coverage::LevelChange;
use super::usage::{Count, Usage};
use crate::error::{Error, Result};
use crate::meta::table::{Event, Reference, Txn};
use crate::pool::Feature;
use crate::segment::{SegmentId, Span};

/// The net effect on the levels, in order. An extent that is only split or grown cancels out.
pub fn net_steps<'a>(references: impl IntoIterator<Item = &'a Reference>) -> SmallVec<[LevelChange; 8]> {
    let mut steps = SmallVec::<[LevelChange; 8]>::new();
    for reference in references {
        let (Span { offset, len, .. }, rise) = (reference.span, reference.rise());
        steps.extend([LevelChange { offset, rise }, LevelChange { offset: offset.saturating_add(len), rise: -rise }]);
    }
    steps.sort_unstable_by_key(|step| step.offset);
    let sum =
        |same: &[LevelChange]| LevelChange { offset: same[0].offset, rise: same.iter().map(|step| step.rise).sum() };
    steps.chunk_by(|a, b| a.offset == b.offset).map(sum).filter(|step| step.rise != 0).collect()
}

/// Whether any byte gains an extent besides the one that it was stored for.
fn shares(steps: &[LevelChange]) -> bool {
    let mut level = 0;
    steps.iter().any(|step| {
        level += step.rise;
        level > 0
    })
}

impl Txn<'_> {
    pub(in crate::meta) fn refer(&mut self, span: Span, event: Event) {
        self.references.push(Reference { span, event });
    }

    pub(in crate::meta) fn settle_references(&mut self) -> Result<()> {
        let mut references = std::mem::take(&mut self.references);
        references.sort_unstable_by_key(|reference| reference.span.segment);
        references
            .chunk_by(|a, b| a.span.segment == b.span.segment)
            .try_for_each(|same| self.settle_segment(same[0].span.segment, same))
    }

    fn settle_segment(&mut self, id: SegmentId, references: &[Reference]) -> Result<()> {
        let old = self.usage(id)?;
        let stored = references.iter().filter(|reference| reference.event == Event::Appended);
        let appended: u64 = stored.map(|reference| u64::from(reference.span.len)).sum();
        let referenced = old.referenced.checked_add_signed(references.iter().map(Reference::bytes).sum());
        let count = self.count_after(id, old, references, appended)?;
        let counted = referenced.zip(count).map(|(referenced, count)| Usage { referenced, count, ..old });
        let new = counted.filter(|usage| usage.is_plausible()).unwrap_or_else(|| self.doubt(id, old));
        self.set_usage(id, old, new);
        if new.len == 0 && old.is_exact() && new.is_exact() {
            self.space_changes.died_while_open(id, (old.live() + appended).saturating_sub(new.live()));
        }
        Ok(())
    }

    /// `None` if the count turns out to be wrong.
    fn count_after(
        &mut self,
        id: SegmentId,
        old: Usage,
        references: &[Reference],
        appended: u64,
    ) -> Result<Option<Count>> {
        if let Count::Recounting { after, referenced, live } = old.count {
            let counted = references.iter().filter(|reference| reference.user().is_some_and(|user| user <= after));
            let referenced = referenced.checked_add_signed(counted.clone().map(Reference::bytes).sum());
            let steps = net_steps(counted);
            if self.gives_up_count(id, &steps) {
                return Ok(Some(Count::RECOUNT_FROM_START));
            }
            let live = self.cover(id, &steps)?.and_then(|died| live.checked_add_signed(-died));
            return Ok(referenced.zip(live).map(|(referenced, live)| Count::Recounting { after, referenced, live }));
        }
        let steps = net_steps(references);
        if matches!(old.count, Count::Unshared | Count::Estimated) {
            if !shares(&steps) {
                return Ok(Some(old.count));
            }
            if !self.table.pool.label().has_feature(Feature::SharedCounts) {
                return Err(Error::io("bytes were shared before the pool was marked for it; please report this"));
            }
        }
        if old.count == Count::Estimated || self.gives_up_count(id, &steps) {
            return Ok(Some(Count::RECOUNT_FROM_START));
        }
        let live = self.cover(id, &steps)?.and_then(|died| (old.live() + appended).checked_add_signed(-died));
        Ok(live.map(|live| Count::Shared { live }))
    }

    /// Even removing an extent can add coverage records, and that must work on full disks. There the
    /// segment makes do with an estimate, and is counted again when there is room.
    fn gives_up_count(&mut self, id: SegmentId, steps: &[LevelChange]) -> bool {
        let gives_up = !steps.is_empty() && self.table.space.is_tight();
        if gives_up {
            self.space_changes.needs_recount(id);
        }
        gives_up
    }
}
