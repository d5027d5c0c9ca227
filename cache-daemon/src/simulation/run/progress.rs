//! Once all faults have ended, every request succeeds, the dirty data drains and the cache returns.

use futures_util::future::try_join_all;

use super::Run;
use crate::device::simulated::MAX_DELAY;
use crate::engine::health::Fault;
use crate::simulation::clients::{Checked, Client};
use crate::units::{BLOCK_BYTES, SECOND_NS};

/// Longer than any pause of the cleaner, and than the probation of a cache.
const PATIENCE_NS: u64 = 5000 * SECOND_NS;

impl Run {
    pub(super) async fn check_progress(&self) -> Checked {
        let rig = &self.world.rig;
        for mut medium in rig.media().map(|medium| medium.borrow_mut()) {
            (medium.is_calm, medium.is_dead) = (true, false);
        }
        tracing::info!("all faults have ended");
        // What has failed just now is still on its way to whoever asked for it.
        let calm_ns =
            || rig.media().map(|medium| medium.borrow().hangs_until_ns).max().unwrap_or(0);
        let slowest_ns = rig.media().map(|it| it.borrow().latency_ns).max().unwrap_or(0);
        let margin_ns = SECOND_NS + MAX_DELAY * slowest_ns;
        loop {
            self.runtime.sleep_until(calm_ns().max(self.runtime.now_ns()) + margin_ns).await;
            if calm_ns() + margin_ns <= self.runtime.now_ns() {
                break;
            }
        }
        // A state folder that cannot be written is a fault that has not ended.
        if rig.folder.contents().is_full {
            return Ok(());
        }
        let check = |index: usize| {
            self.with_client(index, async |it| {
                self.check_disk(Client { is_strict: true, ..it }).await
            })
        };
        try_join_all((0..self.served.len()).map(check)).await.map(drop)
    }

    async fn eventually(&self, what: &str, is_done: impl Fn() -> bool) -> Checked {
        let (deadline_ns, mut pause_ns) = (self.runtime.now_ns() + PATIENCE_NS, SECOND_NS);
        while !is_done() {
            if self.runtime.now_ns() > deadline_ns {
                return Err(format!("long after the last fault, {what}"));
            }
            self.runtime.sleep(pause_ns).await;
            pause_ns *= 2;
        }
        Ok(())
    }

    async fn check_disk(&self, client: Client) -> Checked {
        let (rig, health) = (&self.world.rig, client.volume.health());
        // Only rot can give dirty data a wrong checksum.
        // A crash just as a bad sector's segment becomes the head loses that sector's block.
        let may_have_rotted =
            rig.cache_faults.damage.get() > 0 || !rig.cache.borrow().faults.bad_sectors.is_empty();
        let has_flush_failed = rig.media().any(|it| it.borrow().has_failed_flush_in_boot);
        if may_have_rotted {
            // A mount's last block may be part of a lost one, on a disk that has grown since.
            let size_bytes = client.volume.size_bytes();
            for start in (0..size_bytes).step_by(16 * BLOCK_BYTES as usize) {
                let bytes = start..size_bytes.min(start + 16 * BLOCK_BYTES);
                let lenient = Client { is_strict: false, ..client.clone() };
                lenient.write(bytes, false).await?;
            }
        } else if health.has(Fault::DataLost) {
            return Err("dirty data is lost, although nothing has damaged it".to_owned());
        }
        client.read_all().await?;
        if health.has(Fault::FlushFailed) {
            let doubts_flushes = client.drive.history.borrow().doubts_flushes;
            let has_cause = has_flush_failed
                || may_have_rotted
                || doubts_flushes
                || rig.folder.contents().errors > 0;
            return has_cause
                .then_some(())
                .ok_or("flushes fail for good, with no write lost".to_owned());
        }
        client.write(0..BLOCK_BYTES, false).await?;
        client.flush().await?;
        if self.one_in(2) {
            self.eventually("data is still dirty", || !health.has_dirty_data()).await?;
        }
        client.drain().await?;
        // What a doubtful cache holds for the disk is the operator's to decide.
        let is_back = || !health.has(Fault::CacheFailed) || self.has_missed_cache.get();
        self.eventually("the cache is still out of service", is_back).await?;
        self.world.count(|tally| tally.progress_checks += 1);
        client.read_all().await
    }
}
