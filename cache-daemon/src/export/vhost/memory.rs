//! A guest's memory, as its front end has described it.

use std::fs::File;

use anyhow::{Context, Result, ensure};
use vm_memory::{GuestAddress, GuestMemoryMmap, GuestRegionMmap};

use super::mapping::{Loss, Mapping, Watched};

/// As many as QEMU gives other back ends.
pub(super) const MAX_REGIONS: usize = 509;

/// Part of a guest's memory, on its way to the worker.
pub struct Region {
    pub(super) guest_address: u64,
    /// Where the front end has it.
    pub(super) front_end_address: u64,
    pub(super) mapping: Mapping,
}

impl Region {
    pub fn map(
        file: File,
        [guest_address, length_bytes, front_end_address, offset_bytes]: [u64; 4],
    ) -> Result<Self> {
        let mapping = Mapping::new(file, offset_bytes, length_bytes)?;
        Ok(Self { guest_address, front_end_address, mapping })
    }
}

struct Placed {
    guest_address: u64,
    front_end_address: u64,
    mapping: Watched,
}

#[derive(Default)]
pub struct Memory {
    /// Every access through this is checked against the regions.
    pub(super) guest: GuestMemoryMmap,
    regions: Vec<Placed>,
    pub(super) loss: Loss,
}

impl Memory {
    pub fn add(
        &mut self,
        Region { guest_address, front_end_address, mapping }: Region,
    ) -> Result<()> {
        ensure!(self.regions.len() < MAX_REGIONS, "its memory has over {MAX_REGIONS} regions");
        let mapping = Watched::new(mapping, &self.loss)?;
        let region = GuestRegionMmap::with_arc(mapping.region.clone(), GuestAddress(guest_address));
        let region = region.context("its memory goes beyond the last address")?;
        self.guest = self.guest.insert_region(region.into()).context("its memory overlaps")?;
        self.regions.push(Placed { guest_address, front_end_address, mapping });
        Ok(())
    }

    pub(super) fn remove(&mut self, guest_address: u64, length_bytes: u64) -> Result<()> {
        let removed = self.guest.remove_region(GuestAddress(guest_address), length_bytes);
        self.guest = removed.context("it removes memory that it has not added")?.0;
        self.regions.retain(|it| it.guest_address != guest_address);
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        (self.guest, self.regions) = Default::default();
    }

    pub(super) fn translate(&self, front_end_address: u64) -> Result<GuestAddress> {
        let within = |it: &Placed| {
            let offset_bytes = front_end_address.checked_sub(it.front_end_address)?;
            (offset_bytes < it.mapping.region.size() as u64)
                .then(|| GuestAddress(it.guest_address + offset_bytes))
        };
        self.regions.iter().find_map(within).context("a queue lies outside its memory")
    }
}
