//! Tells the good copies of a block on a mirror from the bad ones.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;

use crate::device::buffer::Buffer;
use crate::device::{Device, Replica};
use crate::engine::format::metadata;
use crate::units::BLOCK_BYTES;

/// What the members have for one block.
pub(super) struct Copies {
    pub intact: Option<Buffer>,
    /// The members whose copies are wrong, and those that cannot read theirs.
    pub wrong: Vec<usize>,
    pub unreadable: Vec<usize>,
    /// The latest error of those.
    pub error: Option<io::Error>,
}

impl Copies {
    pub async fn read<'a>(
        members: impl Iterator<Item = &'a dyn Device>,
        offset_bytes: u64,
        is_intact: impl Fn(&[u8]) -> bool,
    ) -> Self {
        let read = |member: &'a dyn Device| metadata::read(member, offset_bytes, BLOCK_BYTES);
        let results: Vec<io::Result<Buffer>> = join_all(members.map(read)).await;
        let mut this =
            Self { intact: None, wrong: Vec::new(), unreadable: Vec::new(), error: None };
        for (index, result) in results.into_iter().enumerate() {
            match result {
                Ok(data) if is_intact(data.bytes()) => this.intact = Some(data),
                Ok(_) => this.wrong.push(index),
                Err(error) => {
                    this.unreadable.push(index);
                    this.error = Some(error);
                }
            }
        }
        this
    }

    pub fn are_all_unreadable(&self) -> bool {
        self.intact.is_none() && self.wrong.is_empty()
    }

    /// Whether one member has the block and another has not.
    pub fn need_repair(&self) -> bool {
        self.intact.is_some() && !(self.wrong.is_empty() && self.unreadable.is_empty())
    }

    pub fn count_bad(&self, replicas: &[Replica]) {
        for &index in self.wrong.iter().chain(&self.unreadable).filter(|_| self.intact.is_some()) {
            replicas.get(index).map(|member| member.bad_blocks.fetch_add(1, Relaxed));
        }
    }
}
