//! A way by which clients reach a disk, as the life cycle sees it.

use std::rc::Rc;

use anyhow::Result;
use futures_util::future::{LocalBoxFuture, ready};

use crate::device::Shape;
use crate::engine::volume::Volume;

pub type Step<'a, T> = LocalBoxFuture<'a, T>;

/// A block device that an earlier daemon has left, and whose users wait for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survivor {
    pub name: String,
    pub shape: Shape,
    /// If not, it only has this disk's name.
    pub is_of_this_disk: bool,
    /// This daemon makes block devices.
    pub is_wanted: bool,
}

/// What clients are given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub shape: Shape,
    /// Guests and clients on other hosts carry on across a restart only if this stays the same. A
    /// second line has the disk's size when the epoch began.
    pub epoch: Vec<u8>,
}

impl Offer {
    /// The epoch and the size by which other hosts know the disk, neither of which changes as it grows.
    pub fn lasting_facts(&self) -> (&[u8], u64) {
        let first_line =
            self.epoch.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let rest = str::from_utf8(&self.epoch[first_line.len()..]).unwrap_or_default();
        let first_line = if first_line == b"\n" { &[] } else { first_line };
        rest.trim_end()
            .parse()
            .map_or((&self.epoch, self.shape.size_bytes), |size| (first_line, size))
    }

    /// `None` if the epoch has its second line. The first epoch of version 0.1.0 is empty, and gets a
    /// blank first line.
    pub fn epoch_with_size(&self) -> Option<Vec<u8>> {
        let first_line: &[u8] = if self.epoch.is_empty() { b"\n" } else { &self.epoch };
        let is_alone =
            first_line.iter().position(|&byte| byte == b'\n') == Some(first_line.len() - 1);
        is_alone.then(|| [first_line, format!("{}\n", self.shape.size_bytes).as_bytes()].concat())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Taken,
    /// Another host has served the disk meanwhile. Taking the name would erase that evidence.
    WasElsewhere,
}

/// Only etcd can tell whether the disk may be served. The attach is to be tried again.
#[derive(Debug, thiserror::Error)]
#[error(
    "etcd cannot be reached, and {0}, so the disk is not served without it; start etcd, or to serve \
     the disk outside the cluster, start without --etcd"
)]
pub struct NameUnconfirmed(pub &'static str);

/// Why a name is given up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Detached,
    NeverServed,
}

/// The methods stand in the order of a disk's life.
pub trait Export {
    /// Whether clients can outlive the daemon without noticing.
    fn has_lasting_clients(&self) -> bool {
        false
    }

    /// Whether such clients cannot be listed, and so are fenced by the epoch.
    fn uses_epoch(&self) -> bool {
        false
    }

    /// Whether they are virtual machines on this host, any of which may be a survivor.
    fn has_guests(&self) -> bool {
        false
    }

    fn survivors(&self) -> Step<'_, Result<Vec<Survivor>>> {
        Box::pin(ready(Ok(Vec::new())))
    }

    /// Takes the disk's name, before anything is read from the disk or written to it.
    fn claim<'a>(&'a self, _offer: &'a Offer, _is_change_noted: bool) -> Step<'a, Result<Claim>> {
        Box::pin(ready(Ok(Claim::Taken)))
    }

    /// Makes every request of the survivors fail from now on.
    fn fence(&self) -> Step<'_, Result<()>> {
        Box::pin(ready(Ok(())))
    }

    /// Takes what `history` gave at the last stop, since which the disk is known to be unchanged.
    fn continue_history(&self, _saved: &[u8]) {}

    /// Lets clients in, the survivors too. It also undoes `withdraw` and `quiesce`.
    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>>;

    /// Gives clients the size of a disk that has grown, as far as they can take it.
    fn grow<'a>(&'a self, _volume: &'a Rc<Volume>, _offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(ready(Ok(())))
    }

    /// The clients that `quiesce` would hang up on.
    fn connections(&self) -> u64 {
        0
    }

    /// Removes what would outlive the daemon, or fails if that is in use.
    fn withdraw(&self, _may_disconnect: bool) -> Step<'_, Result<()>> {
        Box::pin(ready(Ok(())))
    }

    /// Lets requests in flight end, and takes no more.
    fn quiesce(&self) -> Step<'_, ()>;

    /// What it knows of the disk's changes, for those who keep copies on other hosts.
    fn history(&self) -> Option<Vec<u8>> {
        None
    }

    fn release<'a>(&'a self, _offer: &'a Offer, _why: Release) -> Step<'a, ()> {
        Box::pin(ready(()))
    }
}

pub(super) async fn all_survivors(exports: &[Rc<dyn Export>]) -> Result<Vec<Survivor>> {
    let mut survivors: Vec<Survivor> = Vec::new();
    for export in exports {
        survivors.extend(export.survivors().await?);
    }
    Ok(survivors)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_epochs_of_version_0_1_0_name_the_same_disk_after_an_upgrade_and_a_growth() {
        for released in [&b""[..], b"00000000000000ff\n"] {
            let shape = |size_bytes: u64| Shape { size_bytes, ..Shape::default() };
            let upgraded = Offer { shape: shape(512), epoch: released.to_vec() }.epoch_with_size();
            let grown = Offer { shape: shape(1024), epoch: upgraded.unwrap() };
            assert_eq!(grown.lasting_facts(), (released, 512));
            assert_eq!(grown.epoch_with_size(), None);
        }
    }
}
