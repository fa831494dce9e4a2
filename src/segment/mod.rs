//! Owns file data: packs it into segments, seals each as one stripe of shard files, and reads it
//! back, verified, cached, and decoded where a shard is lost. It does not know whose bytes they are.

mod geometry;
mod pins;
mod read;
mod shard;
mod suspects;
mod write;

use std::sync::Arc;

pub use geometry::{Geometry, Segment, SegmentId, ShardName, Span};
pub use pins::Pin;
use pins::Pins;
use read::fetch::Fetcher;
pub use read::reader::{Reader, SegmentRange};
use read::rebuild::Rebuilder;
pub use read::rebuild::{Rebuilt, ShardCheck};
pub use shard::epochs::later_epochs;
use shard::files::ShardFiles;
pub use shard::files::Storing;
pub use shard::format::Image;
pub use shard::names::ShardDir;
pub use suspects::SuspectShards;
use suspects::Suspects;
use write::buffer::WriteBuffer;
pub use write::buffer::{Closed, Source, Tail};
use write::seal::Sealer;
use write::sizing::Sizing;

use crate::disk::Buffer;
use crate::pool::Pool;

/// The data of an open pool. Each field owns one part of the work.
pub struct Segments {
    pub buffer: Arc<WriteBuffer>,
    pub sizing: Arc<Sizing>,
    pub sealer: Sealer,
    pub files: Arc<ShardFiles>,
    pub fetcher: Arc<Fetcher>,
    pub reader: Reader,
    pub rebuilder: Rebuilder,
    pub pins: Pins,
    pub suspects: Arc<Suspects>,
    pool: Arc<Pool>,
}

impl Segments {
    pub fn new(pool: Arc<Pool>) -> Self {
        Buffer::set_budget(pool.options().memory.buffers());
        let sizing = Arc::new(Sizing::new(pool.clone()));
        let buffer = Arc::new(WriteBuffer::new(pool.clone(), sizing.clone()));
        let files = Arc::new(ShardFiles::new(pool.clone()));
        let suspects = Arc::new(Suspects::default());
        let fetcher = Arc::new(Fetcher::new(pool.clone(), suspects.clone()));
        Self {
            sealer: Sealer::new(pool.clone(), buffer.clone(), files.clone()),
            reader: Reader::new(fetcher.clone()),
            rebuilder: Rebuilder::new(fetcher.clone()),
            pins: Pins::default(),
            buffer,
            sizing,
            files,
            fetcher,
            suspects,
            pool,
        }
    }

    /// The most data that a segment of the pool's current code can hold.
    pub fn capacity(&self) -> usize {
        self.sizing.largest(self.pool.label().code)
    }
}
