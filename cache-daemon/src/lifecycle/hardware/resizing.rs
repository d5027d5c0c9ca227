//! Grows and shrinks a cache that is in use, with its data.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::work::{POLL_NS, Work, failed};
use crate::device::{Device, Zeroing};
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::{Format, MIN_LOG_SEGMENTS};
use crate::engine::format::levelling::Item;
use crate::engine::members::mirror::Mirror;
use crate::lifecycle::cache::{SharedCache, Task};
use crate::lifecycle::files::check_room;
use crate::lifecycle::orders::Order;
use crate::units::format_size;

/// A disk that is attached meanwhile, or gets a new log, may have missed an order.
const VACATE_ROUNDS: u64 = 5;

pub(super) fn check_migrated(cache: &SharedCache) -> Result<()> {
    let is_migrated = cache.layout.format >= Format::Two;
    ensure!(is_migrated, "the cache could not be migrated from format 1; restart ringcache first");
    Ok(())
}

impl<S: Clone + 'static> Work<'_, S> {
    pub async fn resize(&self, cache: &Arc<SharedCache>, size_bytes: u64) -> Result<()> {
        let (SharedCache { layout, roster, .. }, access) = (&**cache, &self.local.access);
        let (before, size) = (roster.extent(), format_size(size_bytes));
        access.files.new_layout(size_bytes).map_err(anyhow::Error::msg)?;
        let steps = before.steps_to(layout, size_bytes).with_context(|| {
            format!(
                "a cache that was made with {} cannot be given {size}; remove it with --cache off, \
                 format it and add it again",
                format_size(layout.size_bytes)
            )
        })?;
        let Some(&last) = steps.last() else { return Ok(()) };
        check_migrated(cache)?;
        if last.size_bytes > before.size_bytes {
            self.owner.check_memory(layout, &last)?;
            for member in roster.current() {
                access.fit(&member, None).await?;
                check_room(&member, last.size_bytes)?;
            }
            for member in
                roster.current().iter().filter(|it| it.file.size_bytes() < last.size_bytes)
            {
                access.fit(member, Some(last.size_bytes)).await?;
            }
        }
        let mirror = self.mirror(cache);
        for step in steps {
            let taken = match step.segments() < roster.extent().segments() {
                true => self.cut(cache, &mirror, step).await,
                false => self.extend(cache, &mirror, step).await,
            };
            if taken.is_err() {
                mirror.drop_next_extent().await;
                cache.pool.set_leaving(BTreeSet::new());
            }
            self.owner.share_out();
            taken?;
        }
        tracing::info!("the cache has {size} now");
        for member in roster.current().iter().filter(|_| last.size_bytes < before.size_bytes) {
            if let Err(error) = access.fit(member, Some(last.size_bytes)).await {
                tracing::warn!("{error:#}");
            }
        }
        Ok(())
    }

    async fn extend(&self, cache: &SharedCache, mirror: &Mirror, next: Extent) -> Result<()> {
        let (SharedCache { layout, roster, pool, .. }, before) = (cache, cache.roster.extent());
        let added: Vec<u32> = next.numbers(layout).filter(|&it| !before.has(layout, it)).collect();
        roster.set_next_extent(Some(next));
        for (nth, &number) in (0..).zip(&added) {
            self.check()?;
            self.report(
                Task::Resize,
                nth * layout.segment_bytes(),
                added.len() as u64 * layout.segment_bytes(),
            );
            for start in layout.summary_offsets(number) {
                let zeroed =
                    mirror.zero(start..start + layout.summary_bytes(), Zeroing::KeepAllocated);
                zeroed.await.map_err(failed(cache))?;
            }
        }
        mirror.take_extent(next).await.map_err(failed(cache))?;
        pool.add_unwritten(added.iter().copied().filter(|_| cache.has_file()));
        pool.give(added);
        Ok(())
    }

    async fn cut(&self, cache: &SharedCache, mirror: &Mirror, next: Extent) -> Result<()> {
        let (SharedCache { layout, roster, pool, .. }, before) = (cache, cache.roster.extent());
        let leaving: BTreeSet<u32> =
            before.numbers(layout).filter(|&it| !next.has(layout, it)).collect();
        for entry in cache.absent() {
            let name = &entry.record.name;
            ensure!(
                !entry.segments.iter().any(|segment| leaving.contains(&segment.number)),
                "{name} is not served, and has data in the part that is to go; attach or detach it first"
            );
        }
        pool.set_leaving(leaving);
        let disks = self.local.shared.disks.handles().len() as u32;
        ensure!(
            cache.available_segments() >= disks * MIN_LOG_SEGMENTS,
            "that leaves the cache no room for its disks; choose a larger size, or detach one"
        );
        self.owner.share_out();
        self.vacate(cache).await?;
        if next.kept_segments < before.kept_segments {
            roster.set_next_extent(Some(next));
            let summaries = next.numbers(layout).map(Item::Summary);
            for item in (0..layout.records).map(Item::Record).chain(summaries) {
                self.check()?;
                mirror.giving_way(mirror.move_second_copy(item)).await.map_err(failed(cache))?;
            }
        }
        mirror.take_extent(next).await.map_err(failed(cache))?;
        pool.forget_leaving();
        Ok(())
    }

    async fn vacate(&self, cache: &SharedCache) -> Result<()> {
        let (segment_bytes, first_held) =
            (cache.layout.segment_bytes(), cache.pool.count_held_leaving());
        let report = || {
            let done = first_held.saturating_sub(cache.pool.count_held_leaving());
            self.report(
                Task::Resize,
                u64::from(done) * segment_bytes,
                u64::from(first_held) * segment_bytes,
            )
        };
        for round in 0..VACATE_ROUNDS {
            self.local.runtime.sleep(round * round * POLL_NS).await;
            if cache.pool.count_held_leaving() > 0 {
                self.order(Order::Vacate, report).await?;
            }
            if cache.pool.count_held_leaving() == 0 {
                return Ok(());
            }
        }
        bail!(
            "a log that has failed holds some of the part that is to go; try again once it is back, or after a restart"
        )
    }
}
