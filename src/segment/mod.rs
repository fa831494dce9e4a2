//! Owns file data: packs it into segments, seals each as one stripe of shard files, and reads it
//! back, verified, cached, and decoded where a shard is lost. It does not know whose bytes they are.

mod geometry;
mod pins;
mod read;
mod shard;
mod suspects;
mod write;

use std::sync::Arc;

pub use geometry::{Geometry, Segment, SegmentId, Span};
pub use pins::Pin;
use pins::Pins;
use read::fetch::Fetcher;
pub use read::reader::Reader;
use read::rebuild::Rebuilder;
pub use read::rebuild::{Rebuilt, ShardCheck};
pub use shard::epochs::later_epochs;
use shard::files::ShardFiles;
pub use shard::names::{ShardDir, ShardName};
pub use suspects::SuspectShards;
use suspects::Suspects;
use write::buffer::WriteBuffer;
pub use write::buffer::{Closed, Source, Tail};
use write::seal::Sealer;

use crate::pool::Pool;

/// The data of an open pool. Each field owns one part of the work.
pub struct Segments {
    pub buffer: Arc<WriteBuffer>,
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
        let buffer = Arc::new(WriteBuffer::new(pool.clone()));
        let files = Arc::new(ShardFiles::new(pool.clone()));
        let suspects = Arc::new(Suspects::default());
        let fetcher = Arc::new(Fetcher::new(pool.clone(), suspects.clone()));
        Self {
            sealer: Sealer::new(pool.clone(), buffer.clone(), files.clone()),
            reader: Reader::new(fetcher.clone()),
            rebuilder: Rebuilder::new(fetcher.clone()),
            pins: Pins::default(),
            buffer,
            files,
            fetcher,
            suspects,
            pool,
        }
    }

    /// The data that a full segment of the pool's current code holds.
    pub fn capacity(&self) -> usize {
        let label = self.pool.label();
        Geometry::capacity(label.code, label.shard_size)
    }
}
