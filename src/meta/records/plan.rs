//! Reads a file's bytes: looked up under a view, fetched after it has been let go.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::keys::Ino;
use crate::meta::table::View;
use crate::segment::{Pin, Segment, SegmentId, SegmentRange, Segments, Source, Span};

/// Extents read at once. It bounds the memory that a range of tiny extents takes.
const IN_FLIGHT: usize = 256;

/// The rows that have been looked up so far, which neighbouring extents tend to share.
type KnownSegments = BTreeMap<SegmentId, Arc<Segment>>;

/// Where the bytes of a range are. They stay there for as long as the plan exists.
pub struct ReadPlan<'a> {
    segments: &'a Segments,
    len: usize,
    /// In order, each with its offset in the range.
    parts: Vec<(usize, Span, Source)>,
    _pin: Pin,
}

impl<'a> View<'a> {
    /// Holes, and anything past the last extent, read as zeros.
    pub fn plan(&self, ino: Ino, offset: u64, len: usize) -> Result<ReadPlan<'a>> {
        self.table.activity.note_request();
        let range = offset..offset.saturating_add(len as u64);
        let spans =
            self.extents(ino, range.clone())?.filter_map(|extent| extent.map(|extent| extent.clip(&range)).transpose());
        self.plan_spans(len, spans.map(|extent| extent.map(|extent| ((extent.offset - offset) as usize, extent.span))))
    }

    pub fn plan_span(&self, span: Span) -> Result<ReadPlan<'a>> {
        self.plan_spans(span.len as usize, [Ok((0, span))].into_iter())
    }

    fn plan_spans(&self, len: usize, spans: impl Iterator<Item = Result<(usize, Span)>>) -> Result<ReadPlan<'a>> {
        let segments = &self.table.segments;
        let mut plan = ReadPlan { segments, len, parts: Vec::new(), _pin: segments.pins.pin() };
        let mut known = KnownSegments::new();
        for part in spans {
            let (at, span) = part?;
            if plan.parts.last().is_some_and(|(before, span, _)| at < before + span.len as usize) {
                return Err(Error::malformed("extent: it overlaps another"));
            }
            plan.parts.push((at, span, self.source(span, &mut known)?));
        }
        Ok(plan)
    }

    fn source(&self, span: Span, known: &mut KnownSegments) -> Result<Source> {
        if let Some(segment) = known.get(&span.segment) {
            return Ok(Source::Sealed(segment.clone()));
        }
        if let Some(source) = self.table.segments.buffer.find(span)? {
            return Ok(source);
        }
        let segment = self.segment(span.segment)?.ok_or_else(|| Error::malformed("extent: its segment is unknown"))?;
        Ok(Source::Sealed(known.entry(span.segment).or_insert(Arc::new(segment)).clone()))
    }

    /// Where those of the spans lie that are not in memory any more, for a prefetch.
    pub fn locate(&self, spans: impl IntoIterator<Item = Span>) -> Result<Vec<SegmentRange>> {
        let (mut ranges, mut known) = (Vec::new(), KnownSegments::new());
        for span in spans {
            // An empty slice finds the segment without copying what is still in memory.
            if let Source::Sealed(segment) = self.source(span.slice(0, 0), &mut known)? {
                ranges.push((segment, span.range()));
            }
        }
        Ok(ranges)
    }
}

fn on_disks(parts: &[(usize, Span, Source)]) -> impl Iterator<Item = SegmentRange> {
    parts.iter().filter_map(|(_, span, source)| match source {
        Source::Sealed(segment) => Some((segment.clone(), span.range())),
        Source::Memory(_) => None,
    })
}

impl ReadPlan<'_> {
    /// The first of its parts that has to come from the disks.
    pub fn first_on_disks(&self) -> Option<SegmentRange> {
        on_disks(&self.parts).next()
    }

    pub fn read(self) -> Result<Bytes> {
        let mut whole = Whole { len: self.len, filled: 0, only: None, buffer: None };
        for parts in self.parts.chunks(IN_FLIGHT) {
            if parts.len() > 1 {
                self.segments.reader.fetch_together(&on_disks(parts).collect::<Vec<_>>());
            }
            let (mut pieces, mut counts) = (Vec::new(), Vec::with_capacity(parts.len()));
            for (_, span, source) in parts {
                let before = pieces.len();
                if let Source::Sealed(segment) = source {
                    self.segments.reader.start_read(segment, span.range(), &mut pieces)?;
                }
                counts.push(pieces.len() - before);
            }
            let mut pieces = pieces.into_iter();
            for ((at, _, source), count) in parts.iter().zip(counts) {
                whole.skip_to(*at);
                if let Source::Memory(bytes) = source {
                    whole.push(bytes.clone());
                }
                for piece in pieces.by_ref().take(count) {
                    whole.push(self.segments.reader.finish_read(piece)?);
                }
            }
        }
        whole.skip_to(self.len);
        Ok(whole.only.or(whole.buffer.map(Bytes::from_owner)).unwrap_or_default())
    }
}

/// Joins pieces, without a copy if one is all there is.
struct Whole {
    len: usize,
    filled: usize,
    only: Option<Bytes>,
    buffer: Option<Buffer>,
}

impl Whole {
    fn next(&mut self, len: usize) -> &mut [u8] {
        self.filled += len;
        &mut self.buffer.get_or_insert_with(|| Buffer::new(self.len))[self.filled - len..self.filled]
    }

    fn skip_to(&mut self, offset: usize) {
        if offset > self.filled {
            self.next(offset - self.filled).fill(0);
        }
    }

    fn push(&mut self, bytes: Bytes) {
        if bytes.len() == self.len {
            (self.filled, self.only) = (self.len, Some(bytes));
        } else {
            self.next(bytes.len()).copy_from_slice(&bytes);
        }
    }
}
