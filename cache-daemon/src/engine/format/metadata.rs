//! Metadata sectors: their checksums, and reading and writing both copies.
//!
//! A sector is the unit that a power cut cannot tear, so each one stands alone. Its first eight
//! bytes are a checksum of the rest, bound to the cache and to the sector's offset.

use std::io;
use std::rc::Rc;

use futures_util::future::{join, join_all};
use twox_hash::XxHash3_64;

use super::hash::mix;
use crate::device::buffer::Buffer;
use crate::device::{Device, Replica};
use crate::units::SECTOR_BYTES;

pub const SECTOR: usize = SECTOR_BYTES as usize;
pub const CHECKSUM_BYTES: usize = 8;
/// Fills what could not be read, in a copy of it. It is neither blank nor valid.
pub const GARBAGE: u8 = 0xff;
/// How often an operation on the cache device is tried.
pub const ATTEMPTS: u32 = 3;

/// What one copy of a sector holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found<T> {
    Valid(T),
    Blank,
    Garbage,
}

impl<T> Found<T> {
    pub fn valid(self) -> Option<T> {
        if let Self::Valid(value) = self { Some(value) } else { None }
    }

    pub fn is_garbage(&self) -> bool {
        matches!(self, Self::Garbage)
    }

    /// What `decode` refuses is garbage.
    pub fn decode<U>(self, decode: impl FnOnce(T) -> Option<U>) -> Found<U> {
        match self {
            Self::Valid(value) => decode(value).map_or(Found::Garbage, Found::Valid),
            Self::Blank => Found::Blank,
            Self::Garbage => Found::Garbage,
        }
    }
}

/// `offset_bytes` is the offset of the sector's first copy.
fn checksum(body: &[u8], cache_id: u64, offset_bytes: u64) -> [u8; CHECKSUM_BYTES] {
    mix(XxHash3_64::oneshot(body) ^ mix(cache_id ^ mix(offset_bytes))).to_le_bytes()
}

pub fn seal(sector: &mut [u8], cache_id: u64, offset_bytes: u64) {
    let (sum, body) = sector.split_at_mut(CHECKSUM_BYTES);
    sum.copy_from_slice(&checksum(body, cache_id, offset_bytes));
}

/// The body of sector `index` of a copy of an item whose first copy starts at `offset_bytes`.
pub fn unseal(
    copy: &Option<Buffer>,
    index: usize,
    cache_id: u64,
    offset_bytes: u64,
) -> Found<&[u8]> {
    let Some(buffer) = copy else { return Found::Garbage };
    let sector = buffer.part(index * SECTOR..(index + 1) * SECTOR);
    let (sum, body) = sector.split_at(CHECKSUM_BYTES);
    if sum == checksum(body, cache_id, offset_bytes + (index * SECTOR) as u64) {
        Found::Valid(body)
    } else if is_blank(sector) {
        Found::Blank
    } else {
        Found::Garbage
    }
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |bits, byte| bits | byte) == 0
}

async fn retry<T, F: Future<Output = io::Result<T>>>(operation: impl Fn() -> F) -> io::Result<T> {
    for _ in 1..ATTEMPTS {
        if let Ok(value) = operation().await {
            return Ok(value);
        }
    }
    operation().await
}

pub async fn read(device: &dyn Device, offset_bytes: u64, length_bytes: u64) -> io::Result<Buffer> {
    retry(|| device.read(offset_bytes, Buffer::new(length_bytes as usize))).await
}

pub async fn write(
    device: &dyn Device,
    offset_bytes: u64,
    data: &Rc<Buffer>,
    length_bytes: usize,
) -> io::Result<()> {
    retry(|| device.write(offset_bytes, data.clone(), 0..length_bytes)).await
}

/// What each current member has there, or `None` where that is unreadable. Fails if all are.
pub async fn read_each(
    device: &dyn Device,
    offset_bytes: u64,
    length_bytes: u64,
) -> io::Result<Vec<Option<Buffer>>> {
    let members = device.replicas().into_iter().filter(|it| it.is_current);
    let read_own = async |it: Replica| read(&*it.device, offset_bytes, length_bytes).await.ok();
    let copies: Vec<Option<Buffer>> = join_all(members.map(read_own)).await;
    match copies.iter().any(Option::is_some) {
        true => Ok(copies),
        false => Ok(vec![Some(read(device, offset_bytes, length_bytes).await?)]),
    }
}

/// Both copies, on each member. Fails only if none can be read.
pub async fn read_both(
    device: &dyn Device,
    offsets: [u64; 2],
    length_bytes: u64,
) -> io::Result<Vec<Option<Buffer>>> {
    let [first, second] = offsets.map(|offset| read_each(device, offset, length_bytes));
    match join(first, second).await {
        (Err(error), Err(_)) => Err(error),
        (first, second) => {
            Ok([first, second].into_iter().flat_map(|it| it.unwrap_or(vec![None])).collect())
        }
    }
}

pub async fn write_both(device: &dyn Device, offsets: [u64; 2], data: Buffer) -> io::Result<()> {
    let data = Rc::new(data);
    let [first, second] = offsets.map(|offset| write(device, offset, &data, data.length_bytes()));
    let (first, second) = join(first, second).await;
    first.and(second)
}

fn other_bytes() -> io::Error {
    io::Error::other("it returns other bytes than written")
}

/// Where one member of a mirror has the data, those that have other bytes leave. Returns whether
/// any has left.
async fn fail_members_without(device: &dyn Device, offset_bytes: u64, data: &Buffer) -> bool {
    let members: Vec<Replica> = device.replicas().into_iter().filter(|it| it.is_current).collect();
    let has_data = async |it: &Replica| {
        let copy = read(&*it.device, offset_bytes, data.length_bytes() as u64).await;
        copy.ok().map(|copy| copy.bytes() == data.bytes())
    };
    let answers: Vec<Option<bool>> = join_all(members.iter().map(has_data)).await;
    let wrong = members.iter().zip(&answers).filter(|it| *it.1 == Some(false));
    answers.contains(&Some(true)) && wrong.filter(|it| (it.0.fail)(&other_bytes())).count() > 0
}

/// For repairs, where a write that went astray would leave a copy that is valid but outdated.
pub async fn write_both_and_verify(
    device: &dyn Device,
    offsets: [u64; 2],
    data: Buffer,
) -> io::Result<()> {
    let (length_bytes, data) = (data.length_bytes(), Rc::new(data));
    for offset in offsets {
        let attempt = || async {
            write(device, offset, &data, length_bytes).await?;
            let copies = read_each(device, offset, length_bytes as u64).await?;
            let same = copies.iter().flatten().all(|copy| copy.bytes() == data.bytes());
            same.then_some(()).ok_or_else(other_bytes)
        };
        match retry(attempt).await {
            Err(_) if fail_members_without(device, offset, &data).await => attempt().await?,
            written => written?,
        }
    }
    Ok(())
}
