//! What `du` shows of files that are still in use.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, copy_file_range, fallocate};

use crate::common::{KIB, MIB, wait_until};
use crate::{open, pool};

fn du(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

#[test]
fn du_follows_an_open_file() {
    let pool = pool();
    let (file, piece) = (open(pool.mnt.join("file")), [1; 64 << 10]);
    for (round, offset) in (1..).zip([0, 64 * KIB, 4 * MIB, MIB]) {
        file.write_all_at(&piece, offset).unwrap();
        let size = file.metadata().unwrap().len();
        file.sync_data().unwrap();
        assert_eq!((du(&file), file.metadata().unwrap().len()), (round * 64 * KIB, size));
    }
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 64 * KIB).unwrap();
    assert_eq!(du(&file), 192 * KIB);
    copy_file_range(&file, Some(&mut { MIB }), &file, Some(&mut 0), piece.len()).unwrap();
    assert_eq!(du(&file), 256 * KIB);
    file.set_len(MIB).unwrap();
    assert_eq!(du(&file), 128 * KIB);

    file.write_all_at(&piece, MIB).unwrap();
    rustix::fs::syncfs(&file).unwrap();
    wait_until("du counts what the kernel has written without an fsync", || du(&file) == 192 * KIB);
}

#[test]
fn du_follows_a_mapping_whose_descriptor_is_closed() {
    let pool = pool();
    let (path, len) = (pool.mnt.join("file"), MIB as usize);
    let du = || fs::metadata(&path).unwrap().blocks() * 512;
    let file = open(&path);
    file.set_len(2 * MIB).unwrap();
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    drop(file);
    assert_eq!(du(), 512);
    mapping[..len].fill(1);
    mapping.flush().unwrap();
    assert_eq!(du(), MIB);
    mapping[len..].fill(1);
    drop(mapping);
    wait_until("du counts what was unmapped", || du() == 2 * MIB);
}
