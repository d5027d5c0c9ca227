//! The heads of a hash table's chains. They lie in small chunks, since thousands of arrays that grow
//! side by side would leave holes in the heap as large as themselves.

use std::ops::{Index, IndexMut};

const CHUNK_HEADS: usize = 256;

#[derive(Default)]
pub struct Heads {
    /// All but the last are full, and none is empty.
    chunks: Vec<Vec<u32>>,
    count: usize,
}

impl Heads {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn memory_bytes(&self) -> usize {
        let room = self.chunks.last().map_or(0, |last| last.capacity() - last.len());
        (self.count + room) * size_of::<u32>() + self.chunks.capacity() * size_of::<Vec<u32>>()
    }

    pub fn all(&self) -> impl Iterator<Item = u32> {
        self.chunks.iter().flatten().copied()
    }

    pub fn push(&mut self, head: u32) {
        if self.count.is_multiple_of(CHUNK_HEADS) {
            self.chunks.reserve_exact(usize::from(self.chunks.is_empty()));
            self.chunks.push(Vec::new());
        }
        self.chunks[self.count / CHUNK_HEADS].push(head);
        self.count += 1;
    }

    pub fn pop(&mut self) -> Option<u32> {
        let last = self.chunks.last_mut()?;
        let head = last.pop();
        self.count -= 1;
        if last.is_empty() {
            self.chunks.pop();
            self.chunks.shrink_to(2 * self.chunks.len());
        } else if last.len() <= last.capacity() / 4 {
            last.shrink_to(last.capacity() / 2);
        }
        head
    }
}

impl Index<usize> for Heads {
    type Output = u32;

    fn index(&self, bucket: usize) -> &u32 {
        &self.chunks[bucket / CHUNK_HEADS][bucket % CHUNK_HEADS]
    }
}

impl IndexMut<usize> for Heads {
    fn index_mut(&mut self, bucket: usize) -> &mut u32 {
        &mut self.chunks[bucket / CHUNK_HEADS][bucket % CHUNK_HEADS]
    }
}
