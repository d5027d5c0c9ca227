//! Memory that is aligned for direct I/O.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::units::{BLOCK_BYTES, MIB};

pub const BLOCK: usize = BLOCK_BYTES as usize;
/// Buffers of up to 2 MiB are kept for reuse, by powers of two.
const POOLED_CLASSES: usize = 10;
/// Of all workers together.
pub const POOLED_BYTES: u64 = 16 * MIB;

static POOLED_BYTES_PER_THREAD: AtomicUsize = AtomicUsize::new(POOLED_BYTES as usize);

pub fn share_pool_among(threads: usize) {
    POOLED_BYTES_PER_THREAD.store(POOLED_BYTES as usize / threads.max(1), Relaxed);
}

/// Aligned blocks within a plain allocation of one more. What glibc aligns itself, it cannot use again
/// for the same purpose once small allocations have taken the gaps around it, so its heap would grow.
#[derive(Default)]
struct Pages(Vec<u8>);

impl Pages {
    fn zeroed(count: usize) -> Self {
        Self(vec![0; (count + 1) * BLOCK])
    }

    fn len(&self) -> usize {
        (self.0.len() / BLOCK).saturating_sub(1)
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn aligned(&self) -> Range<usize> {
        let start = self.0.as_ptr().addr().wrapping_neg() % BLOCK;
        start..start + self.0.len() - BLOCK
    }

    fn as_bytes(&self) -> &[u8] {
        &self.0[self.aligned()]
    }

    fn as_mut_bytes(&mut self) -> &mut [u8] {
        let aligned = self.aligned();
        &mut self.0[aligned]
    }
}

#[derive(Default)]
struct Pool {
    classes: [Vec<Pages>; POOLED_CLASSES],
    held_bytes: usize,
    /// The least that it has held since `free_idle_buffers`.
    idle_bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

/// Empties this thread's pool if much of it has lain idle since the last call, and says whether it did.
pub fn free_idle_buffers() -> bool {
    POOL.with_borrow_mut(|pool| {
        let is_idle = std::mem::replace(&mut pool.idle_bytes, pool.held_bytes) >= MIB as usize;
        if is_idle {
            *pool = Pool::default();
        }
        is_idle
    })
}

/// Whole blocks of memory, of which the first `len` bytes are in use.
///
/// A hollow buffer has a length and no memory. Its parts are empty and copies to or from it do
/// nothing, which lets a replay run the engine without moving data.
#[derive(Default)]
pub struct Buffer {
    pages: Pages,
    length_bytes: usize,
}

impl Buffer {
    /// The contents are whatever an earlier user left.
    pub fn new(length_bytes: usize) -> Self {
        let count = length_bytes.div_ceil(BLOCK).max(1);
        let class = count.next_power_of_two().ilog2() as usize;
        if class >= POOLED_CLASSES {
            return Self { pages: Pages::zeroed(count), length_bytes };
        }
        let reused = POOL.with_borrow_mut(|pool| {
            let pages = pool.classes[class].pop()?;
            pool.held_bytes -= pages.0.len();
            pool.idle_bytes = pool.idle_bytes.min(pool.held_bytes);
            Some(pages)
        });
        Self { pages: reused.unwrap_or_else(|| Pages::zeroed(1 << class)), length_bytes }
    }

    pub fn zeroed(length_bytes: usize) -> Self {
        let mut buffer = Self::new(length_bytes);
        buffer.bytes_mut().fill(0);
        buffer
    }

    pub fn hollow(length_bytes: usize) -> Self {
        Self { pages: Pages::default(), length_bytes }
    }

    pub fn length_bytes(&self) -> usize {
        self.length_bytes
    }

    pub fn bytes(&self) -> &[u8] {
        self.part(0..self.length_bytes)
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.part_mut(0..self.length_bytes)
    }

    pub fn part(&self, range: Range<usize>) -> &[u8] {
        if self.pages.is_empty() { &[] } else { &self.pages.as_bytes()[range] }
    }

    pub fn part_mut(&mut self, range: Range<usize>) -> &mut [u8] {
        if self.pages.is_empty() { &mut [] } else { &mut self.pages.as_mut_bytes()[range] }
    }

    /// Puts `piece` at `start`, without a copy if it is the whole, and returns its length.
    pub fn place(&mut self, start: usize, piece: Self) -> usize {
        let length_bytes = piece.length_bytes;
        if length_bytes == self.length_bytes {
            *self = piece;
        } else {
            self.part_mut(start..start + length_bytes).copy_from_slice(piece.bytes());
        }
        length_bytes
    }

    /// A whole block, even where the length ends within it.
    pub fn block(&self, index: usize) -> &[u8] {
        self.part(index * BLOCK..(index + 1) * BLOCK)
    }

    pub fn block_mut(&mut self, index: usize) -> &mut [u8] {
        self.part_mut(index * BLOCK..(index + 1) * BLOCK)
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Self {
        if self.pages.is_empty() {
            return Self::hollow(self.length_bytes);
        }
        let mut copy = Self::new(self.length_bytes);
        copy.bytes_mut().copy_from_slice(self.bytes());
        copy
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let count = self.pages.len();
        if !count.is_power_of_two() || count >= 1 << POOLED_CLASSES {
            return;
        }
        // Fails only while the thread ends, and then the memory is simply freed.
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            if pool.held_bytes + self.pages.0.len() <= POOLED_BYTES_PER_THREAD.load(Relaxed) {
                pool.held_bytes += self.pages.0.len();
                pool.classes[count.ilog2() as usize].push(std::mem::take(&mut self.pages));
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_is_kept_while_it_is_used_and_freed_once_it_is_not() {
        for _ in 0..3 {
            drop(Buffer::new(2 * MIB as usize));
            assert!(!free_idle_buffers());
        }
        assert!(free_idle_buffers());
        assert_eq!(POOL.with_borrow(|pool| pool.held_bytes), 0);
    }
}
