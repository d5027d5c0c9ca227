//! Loads the entries of the log's backlog, oldest first, while the disk is served.

use std::pin::pin;

use futures_util::future::select;
use futures_util::{StreamExt, stream};

use super::Flash;
use super::log::Log;
use crate::engine::format::summary::{self, Segment};
use crate::units::format_size;

const READS_IN_FLIGHT: usize = 8;

pub(super) async fn run(flash: &Flash, pause_ns: u64) {
    if flash.log.borrow().is_loading() {
        let is_needless = || flash.has_failed() || !flash.log.borrow().is_loading();
        select(pin!(load(flash, pause_ns)), pin!(flash.wait_for(is_needless))).await;
        flash.stop_loading();
    }
}

async fn load(flash: &Flash, pause_ns: u64) {
    let (sequences, name) = (flash.log.borrow().unloaded_sequences(), &flash.disk.name);
    let segments = sequences.filter_map(|sequence| flash.log.borrow().segment(sequence));
    let read = async |segment: Segment| {
        (segment.sequence, summary::load(&flash.retrying, &flash.layout, segment).await)
    };
    let (mut summaries, mut has_warned) =
        (stream::iter(segments).map(read).buffered(READS_IN_FLIGHT), false);
    while let Some((sequence, loaded)) = summaries.next().await {
        let summary = loaded.ok().filter(|it| !it.damaged).map(|it| it.summary);
        if !flash.change_log(|log| log.load(sequence, summary.as_ref())) && !has_warned {
            has_warned = true;
            tracing::warn!(
                "{name}: an old part of its log is damaged, so the clean data before that is dropped"
            );
        }
        flash.publish();
        flash.changed.notify();
        flash.disk.runtime.give_way().await;
        flash.disk.runtime.sleep(pause_ns).await;
        // Eviction must keep up, where the index has less memory than before.
        let must_wait = || {
            let log = flash.log.borrow();
            log.index().memory_bytes() > flash.most_index_bytes()
                && log.marks().tail_sequence <= sequence
                && flash.reclaimer.needs_segment(flash)
        };
        flash.wait_for(|| !must_wait()).await;
    }
    while flash.log.borrow().is_loading() {
        flash.change_log(Log::finish_loading);
        if flash.log.borrow().is_loading() {
            flash.disk.runtime.give_way().await;
        }
    }
    flash.publish();
    tracing::info!(
        "{name}: the index is loaded, with {}",
        format_size(flash.disk.stats.cached_bytes.get())
    );
}

impl Flash {
    /// Returns false if the log fails or stops first.
    pub async fn until_nothing_is_hidden(&self) -> bool {
        self.wait_for(|| !self.log.borrow().has_hidden_blocks() || self.has_failed()).await
            && !self.has_failed()
    }

    /// For a disk that may have changed anywhere.
    pub fn stop_loading(&self) {
        self.change_log(Log::give_up_backlog);
        self.notify_all();
    }

    /// After `stop_loading`, makes sure that no recovery serves what was left to load.
    pub async fn drop_hidden_blocks(&self) -> std::io::Result<()> {
        let has_none = !self.log.borrow().has_hidden_blocks();
        match has_none || self.until_nothing_is_hidden().await {
            true => self.make_drops_durable().await,
            false => self.mark_outdated().await,
        }
    }
}
