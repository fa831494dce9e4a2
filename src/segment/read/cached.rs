//! Gets ranges of shards through the cache: starts the reads that it lacks, and waits for them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::cache::{Content, Parts, Run, RunCache};
use super::fetch::{Fetcher, GiveUp};
use crate::disk::Lane;
use crate::segment::geometry::Segment;
use crate::segment::geometry::ShardName;

pub(super) struct CachedShards {
    pub fetcher: Arc<Fetcher>,
    pub cache: RunCache,
}

/// Why a run has no bytes to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lack {
    /// Its disk has failed to read it, or is taking too long.
    NotRead,
    NotDecodedYet,
}

impl CachedShards {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        Self { cache: RunCache::new(fetcher.pool.options().memory.reading), fetcher }
    }

    /// Starts reading whatever the cache lacks of a range, of which readers will take `wanted` bytes.
    pub fn load(&self, segment: &Segment, node: usize, range: &Range<usize>, wanted: usize, lane: Lane) -> Parts {
        let start = |part| self.fetcher.fetch_run(segment, node, part, lane).map_or(Content::Failed, Content::Coming);
        self.cache.fill(segment.shard_name(node), range, wanted, start)
    }

    /// Waits for `range` of a run. One that is not read leaves the cache.
    pub fn await_run(
        &self,
        segment: &Segment,
        run: &Arc<Run>,
        range: &Range<usize>,
        give_up: GiveUp,
    ) -> Result<Bytes, Lack> {
        let mut content = run.content.lock();
        if let Content::Coming(fetch) = &*content {
            *content = self.fetcher.collect(segment, fetch, give_up).map_or(Content::Failed, Content::Ready);
        }
        match &*content {
            Content::Ready(bytes) => Ok(bytes.slice(range.start - run.range.start..range.end - run.range.start)),
            Content::ToDecode => Err(Lack::NotDecodedYet),
            Content::Coming(_) | Content::Failed => {
                self.cache.remove(run);
                Err(Lack::NotRead)
            }
        }
    }

    /// The bytes of each range, or `None` if any cannot be had.
    pub fn read_all(
        &self,
        segment: &Segment,
        places: &[(ShardName, Range<usize>)],
        give_up: GiveUp,
    ) -> Option<Vec<Bytes>> {
        let load =
            |(shard, range): &(ShardName, Range<usize>)| self.load(segment, shard.node, range, range.len(), Lane::Read);
        let join = |parts: Parts| {
            let wait = |(part, run): (_, Option<_>)| self.await_run(segment, &run?, &part, give_up).ok();
            let mut bytes = parts.into_iter().map(wait).collect::<Option<Vec<_>>>()?;
            if bytes.len() == 1 { bytes.pop() } else { Some(bytes.concat().into()) }
        };
        places.iter().map(load).collect::<Vec<_>>().into_iter().map(join).collect()
    }
}
