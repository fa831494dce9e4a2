//! The first attempt at rebuilding one lost shard: by the code's repair plan, without the helpers' checksums.
//!
//! Those lie at the start of each shard, a seek away from the symbols. The digest in the segment's row proves
//! the result instead. If it does not, or a read fails, the careful way in `rebuild` finds out why.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::fetch::Fetcher;
use super::scan::Runs;
use crate::code::Schedule;
use crate::disk::{self, Buffer, Lane, PIECE, Pending};
use crate::segment::geometry::{Segment, cut};
use crate::segment::shard::format::{Image, Shard};

/// `runs` are what `plan` needs of each helper.
pub(super) fn rebuild_unchecked(
    fetcher: &Fetcher,
    segment: &Segment,
    node: usize,
    plan: &Schedule,
    runs: BTreeMap<usize, Vec<Range<usize>>>,
) -> Option<Image> {
    let start = |(helper, runs)| Some((helper, start_reading(fetcher, segment, helper, runs)?));
    let reads: Vec<_> = runs.into_iter().map(start).collect();
    // All are waited for, also after a failure, so that their memory is free when this returns.
    let wait = |read: Option<(usize, Pending<_>)>| read.and_then(|(helper, read)| Some((helper, read.wait().ok()??)));
    let helpers: BTreeMap<_, _> = reads.into_iter().map(wait).collect::<Vec<_>>().into_iter().collect::<Option<_>>()?;

    let (geometry, whole) = (&segment.geometry, 0..segment.geometry.symbol);
    let inputs: Vec<_> =
        plan.inputs().iter().map(|&cell| helpers[&cell.node].slice(geometry.in_body(cell, &whole))).collect();
    let mut body = Buffer::new(geometry.body_len());
    let (cells, padding) = body.split_at_mut(geometry.symbol * geometry.code.m());
    padding.fill(0);
    plan.run(&inputs, &mut cells.chunks_mut(geometry.symbol).collect::<Vec<_>>());
    let image = Shard::new(fetcher.pool.label().pool, segment, node).image(vec![Bytes::from_owner(body)], &[]);
    (image.digest == segment.shards[node].digest).then_some(image)
}

/// The result is `None` if the runs cannot be read in full. The careful way meets that error again, and counts it.
fn start_reading(
    fetcher: &Fetcher,
    segment: &Segment,
    node: usize,
    runs: Vec<Range<usize>>,
) -> Option<Pending<Option<Runs>>> {
    let member = fetcher.holder(segment, node)?;
    let (file, drive, header_len) =
        (segment.shard_name(node).file(&member), member.drive().clone(), segment.geometry.header_len());
    Some(member.drive().submit(Lane::Scan, move |disk| {
        disk.forget(&file);
        let read_run = |run: Range<usize>| {
            let mut buffer = Buffer::new(run.len());
            for piece in cut(0..run.len(), PIECE) {
                let offset = (header_len + run.start + piece.start) as u64;
                disk::read_piece(&drive, disk, &file, offset, &mut buffer[piece.clone()])
                    .ok()
                    .filter(|&read| read == piece.len())?;
            }
            Some((run.start, buffer))
        };
        Ok(runs.into_iter().map(read_run).collect::<Option<_>>().map(Runs))
    }))
}
