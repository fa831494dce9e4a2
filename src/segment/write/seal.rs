//! Encodes a closed segment and writes its shards, one per disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use super::buffer::{Unsealed, WriteBuffer};
use crate::code::Code;
use crate::disk::{self, BLOCK, Buffer, PIECE};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::pool::{DiskId, Member, Pool};
use crate::segment::geometry::{Geometry, Placement, Segment, SegmentId};
use crate::segment::shard::files::{ShardFiles, Storing};
use crate::segment::shard::format::{Image, Shard};

pub struct Sealer {
    pool: Arc<Pool>,
    buffer: Arc<WriteBuffer>,
    files: Arc<ShardFiles>,
    /// Held while a segment is sealed, so that they reach the disks in order.
    sealing: Mutex<()>,
    /// How many full and how many short segments were placed. Node roles rotate with these.
    placed: [AtomicUsize; 2],
    short_of_room: parking_lot::Mutex<BTreeSet<SegmentId>>,
}

impl Sealer {
    pub fn new(pool: Arc<Pool>, buffer: Arc<WriteBuffer>, files: Arc<ShardFiles>) -> Self {
        let start = || AtomicUsize::new(fastrand::usize(..256));
        let sealing = Mutex::new(Rank::Sealing, ());
        Self { pool, buffer, files, sealing, placed: [start(), start()], short_of_room: Default::default() }
    }

    /// Waits until `len` more bytes fit in the write buffer.
    pub fn make_room(&self, len: usize) -> Result<()> {
        self.buffer.must_seal_for(len).map_or(Ok(()), |id| self.seal_below(id.next()))
    }

    /// The segments that were sealed without all their shards because a working disk had no room.
    pub fn short_of_room(&self) -> BTreeSet<SegmentId> {
        self.short_of_room.lock().clone()
    }

    pub fn forget_short_of_room(&self, id: SegmentId) {
        self.short_of_room.lock().remove(&id);
    }

    /// Seals, in order, the closed segments below `before`. One that fails stays in memory, where it
    /// can still be read, and the next call tries it again.
    pub fn seal_below(&self, before: SegmentId) -> Result<()> {
        while self.buffer.oldest(before).is_some() {
            let turn = self.sealing.lock();
            if let Some(oldest) = self.buffer.oldest(before) {
                let sealed = if oldest.dead { None } else { Some(self.seal(&oldest)?) };
                self.buffer.finish(sealed);
            }
            turn.unlock_fair();
        }
        Ok(())
    }

    fn seal(&self, unsealed: &Unsealed) -> Result<Segment> {
        let label = self.pool.labels.committed()?;
        let (geometry, code) = (unsealed.geometry, unsealed.geometry.code);
        let mut segment = Segment { id: unsealed.id, geometry, salt: fastrand::u32(..), shards: Vec::new() };
        let capacity = self.pool.capacity(label.margin());
        // If disks are short, the last nodes go without: they are parity, which reads do not need.
        let mut targets = capacity.choose(code.n(), geometry.file_len(), &[]);
        let turn = self.placed[usize::from(unsealed.short)].fetch_add(1, Relaxed);
        rotate(&mut targets, turn);
        let mut tried: Vec<_> = targets.iter().map(Member::id).collect();

        let (mut images, mut writes) = (Vec::new(), Vec::new());
        let mut send = |image: Image| {
            let start =
                |member: &Member| (image.name.node, member.clone(), self.files.write(member, &image, Storing::Durably));
            writes.extend(targets.get(image.name.node).map(start));
            images.push(image);
        };
        let shards: Vec<_> = (0..code.n()).map(|node| Shard::new(label.pool, &segment, node)).collect();
        let (data, parity) = shards.split_at(code.k());
        // The data shards are on their way while the parity is computed.
        let make_parity = || parity_images(parity, unsealed);
        let send_data = || data.iter().for_each(|shard| send(data_image(shard, unsealed)));
        let is_worth_a_thread = geometry.body_len() > PIECE && !self.pool.inline();
        alongside(is_worth_a_thread, make_parity, send_data).into_iter().for_each(send);
        segment.shards.extend(images.iter().map(|image| Placement { disk: DiskId::NONE, digest: image.digest }));

        let (mut failure, mut shortage) = (None, false);
        let mut full = targets.len() < code.n().min(capacity.rooms.len());
        while let Some((node, member, write)) = writes.pop() {
            let Err(error) = write.wait() else {
                segment.shards[node].disk = member.id();
                continue;
            };
            shortage |= disk::is_shortage(&error);
            full |= disk::is_full(&error);
            failure = Some(member.annotate(error));
            if let Some(other) = capacity.choose(1, geometry.file_len(), &tried).pop() {
                tried.push(other.id());
                writes.push((node, other.clone(), self.files.write(&other, &images[node], Storing::Durably)));
            }
        }

        let written = segment.shards.iter().zip(&images).filter(|(shard, _)| shard.disk != DiskId::NONE);
        let written: Vec<_> = written.map(|(shard, image)| (shard.disk, image.name)).collect();
        if written.len() < code.k() || (shortage && written.len() < code.n()) {
            self.files.delete(written);
            let cause =
                failure.unwrap_or_else(|| Error::new(libc::ENOSPC, "the disks are full; free some space on them"));
            return Err(cause.context("cannot store data, which is kept in memory until it can be"));
        }
        // Holding it back would hold up every commit, and so the deletions that make room.
        if full && written.len() < code.n() {
            self.short_of_room.lock().insert(segment.id);
        }
        log::debug!("segment {} is sealed: {} bytes in {} shards of {code}", segment.id, geometry.len, written.len());
        Ok(segment)
    }
}

/// Turns the node roles by a step near the golden section, so that even a few segments in a row
/// give each disk a fair mix of cheap and costly nodes to repair.
fn rotate(targets: &mut [Member], turn: usize) {
    let count = targets.len().max(1);
    let coprime =
        |step: &usize| (2..=count).all(|factor| !step.is_multiple_of(factor) || !count.is_multiple_of(factor));
    let step = ((count * 38).div_ceil(100)..count).find(coprime).unwrap_or(1);
    targets.rotate_left(turn % count * step % count);
}

/// Runs `first` on this thread, and returns the result of `work`, which runs meanwhile or else afterwards.
fn alongside<T: Send>(on_a_thread: bool, work: impl Fn() -> T + Sync, first: impl FnOnce()) -> T {
    std::thread::scope(|scope| {
        let spawn = || std::thread::Builder::new().name("pbfs-encode".into()).spawn_scoped(scope, &work).ok();
        let thread = on_a_thread.then(spawn).flatten();
        first();
        thread.map_or_else(&work, |thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

fn data_image(shard: &Shard, Unsealed { geometry, data, .. }: &Unsealed) -> Image {
    let symbols =
        geometry.cells_of(shard.name.node).map(|cell| data.slice(geometry.in_data(cell, &(0..geometry.symbol))));
    shard.image(in_blocks(geometry, symbols.collect()), &[])
}

fn parity_images(shards: &[Shard], Unsealed { geometry, data, .. }: &Unsealed) -> Vec<Image> {
    let len = geometry.symbol * geometry.code.m();
    let mut parity = Buffer::new(len * shards.len());
    let inputs: Vec<_> = data.chunks(geometry.symbol).collect();
    let mut outputs: Vec<_> = parity.chunks_mut(geometry.symbol).collect();
    Code::new(geometry.code).encoder().run(&inputs, &mut outputs);
    let parity = Bytes::from_owner(parity);
    let image = |(index, shard): (usize, &Shard)| {
        shard.image(in_blocks(geometry, vec![parity.slice(index * len..).slice(..len)]), &[])
    };
    shards.iter().enumerate().map(image).collect()
}

/// Symbols of whole blocks are written from where they lie; smaller ones are gathered and padded.
fn in_blocks(geometry: &Geometry, symbols: Vec<Bytes>) -> Vec<Bytes> {
    if geometry.symbol.is_multiple_of(BLOCK) {
        return symbols;
    }
    let mut body = Buffer::new(geometry.body_len());
    let mut rest = &mut body[..];
    symbols.iter().for_each(|symbol| bytes::BufMut::put_slice(&mut rest, symbol));
    rest.fill(0);
    vec![Bytes::from_owner(body)]
}
