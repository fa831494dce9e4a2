//! A simulated file: what a read sees, what is durable, and the writes in between.

use std::ops::Range;
use std::sync::Arc;

use crate::disk::BLOCK;

const SECTOR: usize = 512;

/// Shared between copies of the machine. `None` is a hole.
type Page = Option<Arc<[u8; BLOCK]>>;

#[derive(Clone, Default)]
struct Content {
    pages: Vec<Page>,
    len: usize,
}

impl Content {
    fn page(&self, index: usize) -> [u8; BLOCK] {
        self.pages.get(index).and_then(Option::as_deref).copied().unwrap_or([0; BLOCK])
    }

    fn put(&mut self, index: usize, page: Page) {
        self.pages.resize(self.pages.len().max(index + 1), None);
        self.pages[index] = page;
    }

    fn set_len(&mut self, len: usize) {
        self.pages.resize(len.div_ceil(BLOCK), None);
        if let Some(Some(last)) = self.pages.get_mut(len / BLOCK) {
            Arc::make_mut(last)[len % BLOCK..].fill(0);
        }
        self.len = len;
    }
}

#[derive(Clone, Default)]
pub struct File {
    now: Content,
    durable: Content,
    /// Every version that a page, and the length, has had since the last flush.
    unflushed: Vec<(usize, Page)>,
    lengths: Vec<usize>,
    /// Pages that take up space.
    blocks: usize,
    /// Reading these fails until they are written again.
    pub bad_pages: Vec<usize>,
}

fn pages_of(range: &Range<usize>) -> Range<usize> {
    range.start / BLOCK..range.end.div_ceil(BLOCK)
}

impl File {
    pub fn len(&self) -> usize {
        self.now.len
    }

    pub fn space(&self) -> u64 {
        (self.blocks * BLOCK) as u64
    }

    fn is_hole(&self, index: usize) -> bool {
        self.now.pages.get(index).is_none_or(Option::is_none)
    }

    /// How much of `range` can be written if the file may take `free` more bytes of the disk.
    pub fn fitting(&self, range: Range<usize>, free: u64) -> usize {
        let refused = pages_of(&range).filter(|&index| self.is_hole(index)).nth(free as usize / BLOCK);
        refused.map_or(range.len(), |index| (index * BLOCK).saturating_sub(range.start))
    }

    pub fn is_readable(&self, range: Range<usize>) -> bool {
        !self.bad_pages.iter().any(|page| pages_of(&range).contains(page))
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) -> usize {
        let range = offset.min(self.len())..(offset + into.len()).min(self.len());
        for index in pages_of(&range).filter(|_| !range.is_empty()) {
            let (start, end) = (range.start.max(index * BLOCK), range.end.min((index + 1) * BLOCK));
            let into = &mut into[start - offset..end - offset];
            match &self.now.pages[index] {
                Some(page) => into.copy_from_slice(&page[start % BLOCK..][..end - start]),
                None => into.fill(0),
            }
        }
        range.len()
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        let range = offset..offset + bytes.len();
        for index in pages_of(&range).filter(|_| !bytes.is_empty()) {
            let (start, end) = (range.start.max(index * BLOCK), range.end.min((index + 1) * BLOCK));
            let mut page = self.now.page(index);
            page[start % BLOCK..][..end - start].copy_from_slice(&bytes[start - offset..end - offset]);
            self.put(index, Some(Arc::new(page)));
            self.now.len = self.now.len.max(end);
        }
        self.lengths.push(self.now.len);
    }

    fn put(&mut self, index: usize, page: Page) {
        self.blocks = self.blocks + usize::from(page.is_some()) - usize::from(!self.is_hole(index));
        self.bad_pages.retain(|&bad| bad != index);
        self.now.put(index, page.clone());
        self.unflushed.push((index, page));
    }

    pub fn set_len(&mut self, len: usize) {
        (len.div_ceil(BLOCK)..self.now.pages.len()).for_each(|index| self.put(index, None));
        self.now.set_len(len);
        self.lengths.push(len);
    }

    pub fn allocate(&mut self, len: usize) {
        let zeros = Arc::new([0; BLOCK]);
        self.set_len(len.max(self.len()));
        for index in pages_of(&(0..len)) {
            if self.is_hole(index) {
                self.put(index, Some(zeros.clone()));
            }
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.lengths.is_empty()
    }

    pub fn flush(&mut self) {
        self.durable = self.now.clone();
        self.unflushed.clear();
        self.lengths.clear();
    }

    /// Each unflushed write survives with the chance `luck`, in any order, and perhaps only in part.
    pub fn cut_power(&mut self, luck: f32) {
        let mut content = self.durable.clone();
        if luck < 1.0 {
            fastrand::shuffle(&mut self.unflushed);
        }
        for (index, page) in &self.unflushed {
            if fastrand::f32() >= luck {
                continue;
            }
            let (mut torn, kept) =
                (content.page(*index), if luck < 1.0 && fastrand::u8(..4) == 0 { fastrand::u8(..) } else { !0 });
            for (sector, bytes) in torn.chunks_mut(SECTOR).enumerate().filter(|(sector, _)| kept >> sector & 1 == 1) {
                bytes.copy_from_slice(&page.as_deref().unwrap_or(&[0; BLOCK])[sector * SECTOR..][..SECTOR]);
            }
            content.put(*index, Some(Arc::new(torn)));
        }
        content.set_len(self.lengths.iter().copied().rfind(|_| fastrand::f32() < luck).unwrap_or(self.durable.len));
        self.blocks = content.pages.iter().flatten().count();
        self.now = content;
        self.flush();
    }
}
