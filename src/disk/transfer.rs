//! Moves the bytes of shards in pieces, so that a long transfer takes turns with the disk's other work,
//! and its deadline holds for each piece.

use std::io;

use super::{Access, Disk, Drive, Stopwatch};

/// A hard disk takes between two and three seeks' time over this much.
pub const PIECE: usize = 4 << 20;

/// Reads past the page cache, and notes how long the disk took. The caller keeps `into` to one piece.
pub fn read_piece(drive: &Drive, disk: &dyn Disk, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
    let began = Stopwatch::start();
    let read = disk.read(name, offset, into, Access::Direct)?;
    drive.note_read(began, read);
    Ok(read)
}

/// Writes block-aligned parts end to end from the start of a file, past the page cache.
pub fn write_in_pieces(drive: &Drive, disk: &dyn Disk, name: &str, parts: &[&[u8]]) -> io::Result<()> {
    for (index, piece) in regroup(parts, PIECE).iter().enumerate() {
        disk.write(name, (index * PIECE) as u64, piece, Access::Direct)?;
        drive.note_progress();
    }
    Ok(())
}

/// Cuts and gathers `parts` into groups of `len` bytes, of which the last may have fewer.
fn regroup<'a>(parts: &[&'a [u8]], len: usize) -> Vec<Vec<&'a [u8]>> {
    let (mut groups, mut group, mut room) = (Vec::new(), Vec::new(), len);
    for mut rest in parts.iter().copied() {
        while !rest.is_empty() {
            let taken;
            (taken, rest) = rest.split_at(room.min(rest.len()));
            group.push(taken);
            room -= taken.len();
            if room == 0 {
                groups.push(std::mem::take(&mut group));
                room = len;
            }
        }
    }
    groups.extend((!group.is_empty()).then_some(group));
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_have_the_same_bytes_in_the_same_order() {
        let pieces = regroup(&[b"a", b"", b"bcdefgh", b"i", b"j"], 3);
        assert_eq!(pieces.iter().map(|piece| piece.concat()).collect::<Vec<_>>(), [&b"abc"[..], b"def", b"ghi", b"j"]);
    }
}
