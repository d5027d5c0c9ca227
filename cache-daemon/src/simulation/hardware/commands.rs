//! What the operator does to the cache and to the disks while they are served.

use super::run::{Run, Served};
use super::site::BAYS;
use crate::engine::format::layout::MIN_LOG_SEGMENTS;
use crate::engine::settings::Mode;
use crate::lifecycle::detach::Leave;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::lifecycle::hardware::work::Owner;
use crate::simulation::bays::{index_of, path_of};
use crate::simulation::checker::SECTOR;
use crate::simulation::clients::Checked;
use crate::simulation::world::pick;
use crate::units::{MILLISECOND_NS, SECOND_NS};

impl Run {
    fn wanted(&self) -> Vec<usize> {
        self.local().shared.wanted_cache().paths.iter().map(|path| index_of(path)).collect()
    }

    /// Whether the way to this size would lack room for a disk, which may be detached just now.
    fn is_too_small(&self, size_bytes: Option<u64>) -> bool {
        let least_segments = self.served.len() as u32 * MIN_LOG_SEGMENTS;
        let steps = self.local().shared.cache().zip(size_bytes).and_then(|(cache, size_bytes)| {
            cache.roster.extent().steps_to(&cache.layout, size_bytes)
        });
        steps.iter().flatten().any(|step| step.segments() < least_segments)
    }

    /// Whether the cache can have this size on these SSDs.
    fn has_room(&self, size_bytes: Option<u64>, bays: &[usize]) -> bool {
        let cache = self.local().shared.cache();
        let present_bytes = cache.as_ref().map_or(0, |cache| cache.roster.extent().size_bytes);
        let fits = |&bay: &usize| {
            self.site.ssd(bay).borrow().visible.len() as u64
                >= size_bytes.unwrap_or(0).max(present_bytes)
        };
        let is_possible = cache.zip(size_bytes).is_none_or(|(cache, size_bytes)| {
            cache.roster.extent().steps_to(&cache.layout, size_bytes).is_some()
                && size_bytes >= 8 * cache.layout.added_segment_bytes()
        });
        is_possible && !self.is_too_small(size_bytes) && bays.iter().all(fits)
    }

    /// `bays` is what the configuration is to say afterwards. A command that `must_succeed` may
    /// still be called off. Returns whether it has succeeded.
    async fn command(
        &self,
        request: CacheRequest,
        bays: Vec<usize>,
        must_succeed: bool,
    ) -> Result<bool, String> {
        let (site, mut random) = (&self.site, self.random());
        let is_away = bays.iter().any(|&bay| site.rig.bays.contents().bays[bay].is_away);
        let must_succeed = must_succeed && !is_away && self.has_room(request.size_bytes, &bays);
        let (had_all, deadline_ns) = (
            !self.lacks_disk.get(),
            match random.u8(..8) {
                0 => self.runtime.now_ns() + random.u64(..100 * MILLISECOND_NS),
                _ => u64::MAX,
            },
        );
        if self.one_in(2) {
            let most_steps: u32 = match request.cache {
                Some(None) => 150,
                _ => pick(&mut random, &[100, 500, 2500]),
            };
            self.steps_left.set(random.u32(1..most_steps));
        }
        bays.iter().for_each(|&bay| site.set_blank(bay, false));
        self.asked.replace(Some(bays.clone()));
        tracing::info!("the command {request:?}");
        let is_called_off = || self.runtime.now_ns() > deadline_ns;
        let changed = self.local().change_cache(self, request.clone(), &is_called_off).await;
        tracing::info!("the command has ended: {changed:?}");
        self.asked.take();
        site.configured.replace(self.wanted());
        site.cache_id.set(self.local().shared.cache().map(|cache| cache.layout.cache_id));
        site.count(|tally| tally.cache_changes += u64::from(changed.is_ok()));
        // The keeper may have given the cache another size first.
        let must_succeed = must_succeed && self.has_room(request.size_bytes, &bays);
        match changed {
            Err(error) if must_succeed && had_all && !self.lacks_disk.get() && !is_called_off() => {
                Err(format!("{request:?} failed without cause: {error:#}"))
            }
            changed => Ok(changed.is_ok()),
        }
    }

    async fn some_command(&self) -> Checked {
        let (site, mut random, wanted) = (&self.site, self.random(), self.wanted());
        let victim = site.victim.get();
        let is_free = |bay: &usize| !wanted.contains(bay) && !site.rig.bays.is_held(*bay);
        let Some(new) = random.choice((0..BAYS).filter(is_free).collect::<Vec<usize>>()) else {
            return Ok(());
        };
        if !self.one_in(4) {
            site.wipe(new);
        }
        let (path, size_bytes) = (Some(Some(path_of(new))), site.layout.size_bytes);
        let size_bytes = Some(random.u64(size_bytes * 2 / 3..size_bytes * 3 / 2));
        let (none, first, second) =
            (CacheRequest::default(), wanted.first().copied(), wanted.get(1).copied());
        let (request, bays): (CacheRequest, [Option<usize>; 2]) = match random.u8(..13) {
            _ if first.is_none() => {
                site.images.take();
                let size_bytes = Some(site.layout.size_bytes);
                (CacheRequest { cache: path, size_bytes, ..none }, [Some(new), None])
            }
            0..3 => (CacheRequest { mirror: path, ..none }, [first, Some(new)]),
            3..5 => (CacheRequest { cache: path, ..none }, [Some(new), second]),
            5 => (CacheRequest { cache: path, size_bytes, ..none }, [Some(new), second]),
            6 if self.current().first() == first.as_ref() => {
                (CacheRequest { mirror: Some(None), ..none }, [first, None])
            }
            7..9 if victim.is_none() => (CacheRequest { cache: Some(None), ..none }, [None, None]),
            _ => (CacheRequest { size_bytes, ..none }, [first, second]),
        };
        let bays: Vec<usize> = bays.into_iter().flatten().collect();
        // The victim must never be left alone with the data.
        let is_sound =
            |&bay: &usize| Some(bay) != victim && (bay == new || self.current().contains(&bay));
        if !bays.is_empty() && !bays.iter().any(is_sound) || self.is_too_small(request.size_bytes) {
            return Ok(());
        }
        let is_new_sound = !bays.contains(&new) || site.is_blank.get()[new] && Some(new) != victim;
        let grows_on_victim =
            request.size_bytes.is_some() && victim.is_some_and(|it| self.current().contains(&it));
        self.command(request, bays, is_new_sound && !grows_on_victim).await.map(drop)
    }

    /// An image from before the mirror looks like a member that was used alone, and needs a format.
    fn is_taken_for_used_apart(&self, bay: usize) -> bool {
        let cause = self.local().shared.cache().and_then(|it| it.roster.failure(&path_of(bay)));
        self.site.images.borrow()[bay].is_some()
            && cause.is_some_and(|it| it.contains("used apart"))
    }

    /// Ends the victim's faults and has the mirror made whole. Then any SSD can be the next victim.
    pub async fn heal(&self) -> Checked {
        let (site, wanted) = (&self.site, self.wanted());
        let is_away = site.rig.bays.contents().bays.iter().any(|bay| bay.is_away);
        if wanted.len() < 2 || is_away || self.lacks_disk.get() {
            return Ok(());
        }
        if let Some(bay) = site.victim.get() {
            // Of two valid summaries, no check can tell the one whose write went astray.
            if site.ssd(bay).borrow().faults.misdirect_chance > 0.0
                || site.ssd(bay).borrow().injected.hangs.get() > 0
            {
                return Ok(());
            }
            site.calm(bay);
            self.runtime.sleep(3 * SECOND_NS).await;
        }
        let place = wanted.iter().position(|it| !self.current().contains(it)).unwrap_or(0);
        if !site.rig.bays.is_held(wanted[place]) {
            site.wipe(wanted[place]);
        }
        site.set_blank(wanted[place], false);
        if !self.has_room(None, &wanted) {
            return Ok(());
        }
        let await_whole =
            || self.eventually("the mirror is not whole", || self.current().len() == 2);
        if let Err(violation) = await_whole().await {
            // The keeper was looking at it just now, so it has not been wiped.
            let bay = wanted[place];
            if !self.is_taken_for_used_apart(bay) {
                return Err(violation);
            }
            self.eventually("a refused member is held", || !site.rig.bays.is_held(bay)).await?;
            site.wipe(bay);
            site.set_blank(bay, false);
            await_whole().await?;
        }
        let request =
            CacheRequest { mirror: Some(Some(path_of(wanted[1]))), ..CacheRequest::default() };
        if self.command(request, wanted, true).await? && self.current().len() == 2 {
            site.victim.set(None);
            site.count(|tally| tally.progress_checks += 1);
            site.choose_victim(self.random().usize(..BAYS), &mut self.random());
        }
        Ok(())
    }

    pub async fn change_hardware(&self) -> Checked {
        let site = &self.site;
        while !self.one_in(3) {
            self.runtime.sleep(self.random().u64(..100 * MILLISECOND_NS)).await;
            let spare = (0..BAYS)
                .rfind(|bay| !self.wanted().contains(bay) && !self.current().contains(bay));
            match (self.random().u8(..10), site.victim.get(), spare) {
                (0, Some(bay), _) if site.rig.bays.is_held(bay) => {
                    site.scramble(bay, &mut self.random())
                }
                (0, None, Some(bay)) if !self.wanted().is_empty() => {
                    site.choose_victim(bay, &mut self.random())
                }
                (1..4, None, _) => self.heal().await?,
                _ => self.some_command().await?,
            }
        }
        Ok(())
    }

    async fn grow(&self, index: usize, Served { disk, .. }: Served) -> Checked {
        let drive = &self.site.rig.drives[index];
        let growth = {
            let mut medium = drive.medium.borrow_mut();
            let (size_bytes, added_bytes) =
                (medium.visible.len(), self.random().u64(1..12) * medium.sector_bytes);
            medium.write_around(size_bytes, &vec![0; added_bytes as usize], false);
            drive.checker.borrow_mut().take_as_it_is(
                &medium.visible,
                size_bytes / SECTOR,
                false,
            )?;
            medium.landed
        };
        self.runtime.sleep(self.random().u64(..10 * MILLISECOND_NS)).await;
        self.site.count(|tally| tally.grown_disks += 1);
        disk.resize().await.map_err(|error| format!("a resize failed: {error:#}"))?;
        let is_flushed = drive.medium.borrow().flushed >= growth;
        is_flushed.then_some(()).ok_or_else(|| "a resize took a size that is not flushed".into())
    }

    pub async fn change_disks(&self) -> Checked {
        while self.one_in(2) {
            let (mut random, index) = (self.random(), self.random().usize(..self.served.len()));
            self.runtime.sleep(random.u64(..200 * MILLISECOND_NS)).await;
            let Some(served) = self.served[index].borrow().clone() else {
                self.attach(index).await?;
                continue;
            };
            match random.u8(..6) {
                0..2 => self.grow(index, served).await?,
                2 => {
                    self.lacks_disk.set(true);
                    self.site.rig.drives[index].mounted.take();
                    let detach = served.disk.detach(
                        Leave { disconnect: true, discard_dirty: false },
                        std::future::pending(),
                    );
                    self.client(index, &served.disk).make_durable("a detach", detach).await?;
                    self.served[index].take();
                    self.site.count(|tally| tally.detaches += 1);
                    self.share_out();
                }
                _ => {
                    _ = served
                        .disk
                        .set_mode(pick(&mut random, &[Mode::WriteBack, Mode::WriteThrough]))
                        .await
                }
            }
        }
        Ok(())
    }
}
