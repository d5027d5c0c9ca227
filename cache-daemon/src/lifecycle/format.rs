//! Decides whether a device may be formatted, and what the new cache must remember of the old.

use std::io;

use anyhow::{Result, bail, ensure};

use super::cache::{Unusable, cache_fails, dirty_bytes};
use crate::device::Device;
use crate::engine::format::catalog::Catalog;
use crate::engine::format::extent::Mapped;
use crate::engine::format::layout::{Format, Layout};
use crate::engine::format::record::Record;
use crate::engine::format::superblock::{self, Contents, Superblock};
use crate::engine::settings::StartLimits;
use crate::units::format_size;

/// What the operator allows to be destroyed.
#[derive(Clone, Copy, Default)]
pub struct Consent {
    pub discard_dirty: bool,
    pub overwrite_unknown: bool,
}

/// A cache device that has been looked at, and not written.
#[derive(Clone, Debug)]
pub struct Survey {
    pub path: String,
    pub contents: Contents,
}

/// What the host knows about where a file has data.
#[derive(Clone, Default)]
pub struct DataHints {
    pub offsets: Vec<u64>,
    /// After its last whole block.
    pub has_tail: bool,
}

pub(super) fn unknown_data(path: &str) -> Unusable {
    Unusable(format!(
        "{path} holds unknown data; check the path, or destroy that data with: \
         ringcache format --overwrite-unknown-data {path}"
    ))
}

impl Survey {
    pub async fn of(device: &dyn Device, path: &str) -> Result<Self> {
        let contents = superblock::identify(device).await.map_err(|it| cache_fails(path, &it))?;
        Ok(Self { path: path.to_owned(), contents })
    }

    pub fn failure(&self, error: io::Error) -> anyhow::Error {
        cache_fails(&self.path, &error)
    }

    /// That of the cache on a device of this size, or why there is none to use.
    pub fn superblock(&self, device_bytes: u64) -> Result<Superblock> {
        let path = &self.path;
        let superblock = match self.contents {
            Contents::Cache(superblock) => superblock,
            Contents::OtherVersion(version) if version == Format::NEWEST as u32 => bail!(
                "{path} has cache format {version} with a feature that this ringcache does not \
                 know; use the version that wrote it"
            ),
            Contents::OtherVersion(version) => bail!(
                "{path} has cache format {version}, and this ringcache knows formats 1 and 2; use \
                 the version that wrote it"
            ),
            Contents::Damaged => bail!(Unusable(format!(
                "{path} has been a cache, but its superblock is damaged or overwritten; if it is \
                 still the cache, zero its first 128 KiB to use the copy at its end; if it holds \
                 nothing that you need, run: ringcache format --overwrite-unknown-data {path}"
            ))),
            Contents::NoCache | Contents::Unfinished => {
                bail!("{path} holds no cache; check the path")
            }
        };
        let (needed, found) =
            (format_size(superblock.extent.size_bytes), format_size(device_bytes));
        ensure!(
            superblock.extent.size_bytes <= device_bytes,
            Unusable(format!(
                "{path} has shrunk from {needed} to {found}; restore it, or if it held no dirty \
                 data, run: ringcache format --discard-dirty {path}"
            ))
        );
        Ok(superblock)
    }

    /// Fails unless a format would destroy only what the operator has given up. Returns the records
    /// by which the new cache can show that no disk's dirty data vanished unasked.
    pub async fn check_format(
        &self,
        device: &dyn Device,
        consent: Consent,
        hints: &DataHints,
    ) -> Result<Vec<Record>> {
        let path = &self.path;
        match self.contents {
            Contents::Cache(_) => match self.check_cache(device, consent).await {
                Err(_) if consent.discard_dirty => {}
                checked => return checked,
            },
            Contents::Unfinished => {}
            _ if consent.overwrite_unknown => {}
            Contents::NoCache => {
                let is_blank = superblock::is_blank(device, &hints.offsets).await;
                ensure!(
                    is_blank.map_err(|error| self.failure(error))? && !hints.has_tail,
                    unknown_data(path)
                );
            }
            Contents::OtherVersion(_) | Contents::Damaged => {
                _ = self.superblock(device.size_bytes())?
            }
        }
        Ok(Vec::new())
    }

    async fn check_cache(&self, device: &dyn Device, consent: Consent) -> Result<Vec<Record>> {
        let Superblock { layout, extent, membership, .. } = self.superblock(device.size_bytes())?;
        let device = &Mapped { device, map: extent.map(&layout) };
        let catalog = Catalog::read(device, layout, extent, StartLimits::QUICK.scanned_segments)
            .await
            .map_err(|it| self.failure(it))?;
        let records = check_dirty_data(device, &catalog, &self.path, consent).await?;
        // One member of a mirror may have missed writes, and cannot speak for the other.
        Ok(if membership.members().count() > 1 { Vec::new() } else { records })
    }

    /// Writes an empty cache, whatever is there, with the records that `check_format` gave.
    pub async fn format(
        &mut self,
        device: &dyn Device,
        layout: Layout,
        records: Vec<Record>,
        trims: bool,
    ) -> Result<()> {
        superblock::format(device, &layout, trims).await.map_err(|error| self.failure(error))?;
        self.contents = Contents::Cache(Superblock::new(layout));
        for (number, mut record) in (0..layout.records).zip(records) {
            record.write(device, &layout, number).await.map_err(|error| self.failure(error))?;
        }
        tracing::info!("formatted {} as a cache of {}", self.path, format_size(layout.size_bytes));
        Ok(())
    }
}

/// Fails if the cache has dirty data that is not given up. Returns the records of a cache in its place.
pub(super) async fn check_dirty_data(
    device: &dyn Device,
    catalog: &Catalog,
    path: &str,
    consent: Consent,
) -> Result<Vec<Record>> {
    let (mut amounts, mut records): (Vec<String>, Vec<Record>) = Default::default();
    for entry in catalog.entries.iter().filter(|entry| !entry.record.identity.is_empty()) {
        let (record, dirty) = (&entry.record, dirty_bytes(device, catalog.layout, entry).await);
        let dirty = dirty.map_err(|error| cache_fails(path, &error))?;
        amounts.extend(dirty.map(|(bytes, may_be_more)| {
            let bound = if may_be_more { "at least " } else { "" };
            format!("{bound}{} for disk {}", format_size(bytes), record.name)
        }));
        let freed = record.freed();
        records.push(Record { outdated: freed.outdated || dirty.is_some(), ..freed });
    }
    if catalog.unreadable_records > 0 {
        amounts.push("an unknown amount for a disk whose record is damaged".to_owned());
    }
    ensure!(
        amounts.is_empty() || consent.discard_dirty,
        "{path} holds dirty data, which is not on its disk yet: {}; serve and drain it first, \
             or lose it with: ringcache format --discard-dirty {path}",
        amounts.join(", ")
    );
    Ok(records)
}
