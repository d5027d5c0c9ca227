//! What a volume does when its cache or its disk changes under it.

use std::io;
use std::rc::Rc;

use super::Volume;
use crate::engine::flash::Flash;
use crate::engine::flash::scrubber::Scope;
use crate::engine::flash::setup::{FlashSetup, Remains};
use crate::engine::health::Fault;
use crate::engine::locks::{Hold, RangeLock};
use crate::units::BLOCK_BYTES;

impl Volume {
    /// Ends once the flash has failed and holds no dirty data, or with false if it stops first.
    pub fn until_flash_is_spent(&self) -> impl Future<Output = bool> + use<> {
        let flash = self.flash();
        async move {
            match flash {
                Some(flash) => flash.until_spent().await,
                None => true,
            }
        }
    }

    /// Has a flash that works spent as soon as it is drained.
    pub async fn wind_up_flash(&self) {
        if let Some(flash) = self.flash() {
            flash.wind_up().await;
        }
    }

    /// Goes on without a flash that is spent.
    pub async fn retire_flash(&self) -> io::Result<Option<Remains>> {
        let Some(flash) = self.flash() else { return Ok(None) };
        let remains = flash.retire().await?;
        self.flash.take();
        Ok(Some(remains))
    }

    /// Waits for the requests that hold blocks. Later ones wait while the lock lives.
    pub async fn pause(&self) -> RangeLock {
        self.disk.locks.lock(0..u64::MAX, Hold::Exclusive).await
    }

    /// Starts an empty log, for a volume that has none.
    pub fn add_flash(self: &Rc<Self>, setup: FlashSetup, _paused: RangeLock) {
        self.health().set(Fault::CacheFailed, false);
        self.health().set(Fault::CacheMissing, false);
        self.flash.replace(Some(Flash::new(
            self.disk.clone(),
            setup,
            self.settings.get(),
            &self.memory,
        )));
        self.stats().cache_returns.add(1);
        self.apply(self.settings.get());
    }

    pub async fn scrub_flash(&self, scope: Scope) -> io::Result<()> {
        let Some(flash) = self.flash() else { return Ok(()) };
        flash.scrub(scope).await
    }

    pub async fn vacate_flash(&self) -> io::Result<()> {
        let Some(flash) = self.flash() else { return Ok(()) };
        flash.vacate().await
    }

    /// Takes up a size that the disk has grown to. Its log must not change meanwhile.
    pub async fn grow(&self, size_bytes: u64) -> io::Result<()> {
        // A power cut could take a file's new size back, from under the dirty data that is to come.
        self.disk.flush().await?;
        if let Some(flash) = self.flash() {
            flash.note_growth(size_bytes).await?;
        }
        // A last block that was short is whole in RAM no longer, and a read of it must not be shared.
        let last_block = self.size_bytes() / BLOCK_BYTES;
        let _alone = self.disk.locks.lock(last_block..last_block + 1, Hold::Exclusive).await;
        self.ram.borrow_mut().remove(last_block..last_block + 1);
        self.disk.size_bytes.set(size_bytes);
        Ok(())
    }
}
