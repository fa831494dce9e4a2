//! Encodes a closed segment and writes its shards, one per disk.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::Segments;
use super::layout::{Layout, Placement, Segment, SegmentId};
use super::log::Unsealed;
use super::shard::{Image, Shard};
use crate::code::Code;
use crate::disk::{self, BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::pool::{DiskId, Member};

impl Segments {
    /// Seals, in order, the closed segments below `before`. One that fails stays in memory, where it
    /// can still be read, and the next call tries it again.
    pub fn seal_below(&self, before: SegmentId) -> Result<()> {
        while self.log.oldest(before).is_some() {
            let turn = self.sealing.lock();
            if let Some(oldest) = self.log.oldest(before) {
                let sealed = if oldest.dead { None } else { Some(self.seal(&oldest)?) };
                self.log.finish(sealed);
            }
            parking_lot::MutexGuard::unlock_fair(turn);
        }
        Ok(())
    }

    fn seal(&self, unsealed: &Unsealed) -> Result<Segment> {
        let label = self.pool.settle()?;
        let (layout, code) = (unsealed.layout, unsealed.layout.code);
        let mut segment = Segment { id: unsealed.id, layout, salt: fastrand::u32(..), shards: Vec::new() };
        let capacity = self.pool.capacity(super::margin(&label));
        // If disks are short, the last nodes go without: they are parity, which reads do not need.
        let mut targets = capacity.choose(code.n(), layout.file_len(), &[]);
        let turn = self.placed[usize::from(unsealed.short)].fetch_add(1, Relaxed);
        rotate(&mut targets, turn);
        let mut tried: Vec<_> = targets.iter().map(Member::id).collect();

        // The data shards are on their way while the parity is computed.
        let (mut images, mut writes, mut parity) = (Vec::new(), Vec::new(), None);
        for node in 0..code.n() {
            let symbols = if node < code.k() {
                layout
                    .cells_of(node)
                    .map(|cell| unsealed.data.slice(layout.in_data(cell, &(0..layout.symbol))))
                    .collect()
            } else {
                let shard = layout.symbol * code.m();
                let parity: &Bytes = parity.get_or_insert_with(|| encode(&layout, &unsealed.data));
                vec![parity.slice((node - code.k()) * shard..).slice(..shard)]
            };
            let image: Image = Shard::new(label.pool, &segment, node).image(in_blocks(&layout, symbols), &[]);
            writes.extend(
                targets.get(node).map(|member| (node, member.clone(), self.write_shard(member, &image, false))),
            );
            segment.shards.push(Placement { disk: DiskId::NONE, digest: image.digest });
            images.push(image);
        }

        let (mut failure, mut shortage) = (None, false);
        let mut full = targets.len() < code.n().min(capacity.rooms.len());
        while let Some((node, member, write)) = writes.pop() {
            let Err(error) = write.wait() else {
                segment.shards[node].disk = member.id();
                continue;
            };
            shortage |= disk::is_shortage(&error);
            full |= disk::is_full(&error);
            failure = Some(member.blame(error));
            if let Some(other) = capacity.choose(1, layout.file_len(), &tried).pop() {
                tried.push(other.id());
                writes.push((node, other.clone(), self.write_shard(&other, &images[node], false)));
            }
        }

        let written = segment.shards.iter().zip(&images).filter(|(shard, _)| shard.disk != DiskId::NONE);
        let written: Vec<_> = written.map(|(shard, image)| (shard.disk, image.name)).collect();
        if written.len() < code.k() || (shortage && written.len() < code.n()) {
            self.delete_shards(written);
            let cause =
                failure.unwrap_or_else(|| Error::new(libc::ENOSPC, "the disks are full; free some space on them"));
            return Err(cause.context("cannot store data, which is kept in memory until it can be"));
        }
        // Holding it back would hold up every commit, and so the deletions that make room.
        if full && written.len() < code.n() {
            self.cramped.lock().insert(segment.id);
        }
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

/// The parity shards' symbols, end to end.
fn encode(layout: &Layout, data: &[u8]) -> Bytes {
    let mut parity = Buffer::new(layout.symbol * layout.code.m() * layout.code.r());
    let inputs: Vec<_> = data.chunks(layout.symbol).collect();
    let mut outputs: Vec<_> = parity.chunks_mut(layout.symbol).collect();
    Code::new(layout.code).encoder().run(&inputs, &mut outputs);
    Bytes::from_owner(parity)
}

/// Symbols of whole blocks are written from where they lie; smaller ones are gathered and padded.
fn in_blocks(layout: &Layout, symbols: Vec<Bytes>) -> Vec<Bytes> {
    if layout.symbol.is_multiple_of(BLOCK) {
        return symbols;
    }
    let mut body = Buffer::new(layout.body_len());
    let mut rest = &mut body[..];
    symbols.iter().for_each(|symbol| bytes::BufMut::put_slice(&mut rest, symbol));
    rest.fill(0);
    vec![Bytes::from_owner(body)]
}
