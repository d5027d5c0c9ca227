//! The start of a run: the cache, which may be missing and come later, and the configured disks.

use std::rc::Rc;

use anyhow::Result;

use super::Run;
use crate::engine::format::layout::{Format, Layout};
use crate::lifecycle::Local;
use crate::lifecycle::cache::{CacheFails, Unusable};
use crate::lifecycle::decision::{DirtyChoice, Refusal};
use crate::lifecycle::format::Consent;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::start::{Choices, others, recall_kernel_names};
use crate::simulation::clients::Checked;
use crate::simulation::drive::Drive;
use crate::simulation::world::pick;

impl Run {
    fn new_layout(&self) -> Layout {
        let (cache_id, format) = (self.random().u64(1..), self.world.format.get());
        Layout { cache_id, format, ..self.world.layout }
    }

    async fn format(&self, layout: Layout) -> Checked {
        let (world, rig) = (&self.world, &self.world.rig);
        let is_forced = world.must_format.get() || self.one_in(3);
        // Item 3: without the notes, nothing shows a mounted filesystem what a format has cost it.
        for drive in rig.drives.iter().filter(|it| it.history.borrow().depends_on_cache()) {
            drive.mounted.take();
        }
        world.note_for_all(|it| (it.cache, it.consented) = (true, it.consented || is_forced));
        self.endanger();
        self.is_formatting.set(true);
        let consent = Consent { discard_dirty: is_forced, overwrite_unknown: is_forced };
        let formatted = rig.format(&self.runtime, layout, consent).await;
        tracing::info!("a format, forced: {is_forced}: {formatted:?}");
        self.is_formatting.set(rig.injected_faults() > self.faults_before);
        world.must_format.set(world.must_format.get() && formatted.is_err());
        Ok(())
    }

    /// Each name with the disk that its path leads to. Some disks are missing or not named.
    fn configuration(&self) -> Vec<Configured> {
        let mut disks: Vec<Configured> = Vec::new();
        for drive in &self.world.rig.drives {
            let is_away = !drive.meddled().replaced && self.meddles(0.15);
            drive.note(|it| it.may_be_cold |= is_away);
            if !is_away || self.one_in(2) {
                let identity = (!is_away).then(|| drive.identity.borrow().clone());
                let (name, has_kernel_name) =
                    (drive.path_name.borrow().clone(), self.world.has_kernel_names);
                disks.push(Configured { name, has_kernel_name, identity, cache_at: None });
            }
        }
        disks
    }

    /// A disk keeps its name if the cache can know it, and a stable path means what it says.
    fn check_names(&self, disks: &[Configured]) -> Checked {
        let (world, drives) = (&self.world, &self.world.rig.drives);
        for Configured { name, identity, .. } in disks {
            let Some(drive) = self.drive_of(identity.as_ref()).map(|index| &drives[index]) else {
                continue;
            };
            if *drive.name.borrow() == *name {
                continue;
            }
            let is_known =
                |it: &Rc<Drive>| !self.has_reason_to_doubt(it) && !it.history.borrow().may_be_cold;
            if !world.has_kernel_names || drives.iter().all(is_known) {
                return Err(format!("{name} leads to the disk {}", drive.name.borrow()));
            }
            match drives.iter().find(|it| *it.name.borrow() == *name) {
                Some(other) => other.name.swap(&drive.name),
                None => drop(drive.name.replace(name.clone())),
            }
            world.note_for_all(|it| it.names = true);
        }
        Ok(())
    }

    pub(super) async fn start(self: &Rc<Self>) -> Result<Option<Rc<Local<()>>>, String> {
        let (world, rig) = (&self.world, &self.world.rig);
        let layout = self.new_layout();
        let may_format = rig.has_cache.get() && world.may_change_cache();
        if world.must_format.get() || may_format && self.meddles(0.1) {
            self.format(layout).await?;
        }
        let (choices, mut disks) = (world.choices.take(), self.configuration());
        let layout = self.new_layout();
        if rig.has_cache.get() && rig.is_in_format_1() && layout.format > Format::One {
            world.count(|tally| tally.migrations += 1);
            if !self.one_in(4) {
                self.steps_left.set(self.random().u32(1..120));
            }
        }
        let local = rig.daemon(&self.runtime, layout.cache_id);
        let mut is_missed = rig.has_cache.get() && world.may_change_cache() && self.meddles(0.2);
        let hung_flushes = rig.cache_faults.hung_flushes.get();
        if rig.has_cache.get()
            && !is_missed
            && let Err(error) = rig.open_cache(&local, layout, &mut disks, &choices).await
        {
            // A flush that is given up may fail later, with nobody to hear of it.
            let has_hung = rig.cache_faults.hung_flushes.get() > hung_flushes;
            rig.drives.iter().for_each(|drive| drive.note(|it| it.doubts_flushes |= has_hung));
            self.answer_failed_start(&error)?;
            is_missed = error.is::<CacheFails>() || error.is::<Unusable>() || error.is::<Refusal>();
            if !is_missed || !world.may_change_cache() || self.one_in(2) {
                return Ok(None);
            }
        }
        if is_missed {
            let paths = recall_kernel_names(&local.shared.folder, &disks).into_iter().zip(&disks);
            let follow = |(path, disk): (Option<usize>, &Configured)| Configured {
                identity: path.and_then(|path| disks[path].identity.clone()),
                ..disk.clone()
            };
            disks = paths.map(follow).collect();
            local.shared.miss_cache("the cache is missing".to_owned());
            self.has_missed_cache.set(true);
            world.note_for_all(|it| it.cache = true);
        }
        self.check_names(&disks)?;
        let attach = async |nth: usize| {
            let Some(index) = self.drive_of(disks[nth].identity.as_ref()) else { return Ok(()) };
            let choice = choices.get(&disks[nth].name).copied();
            self.attach(&local, index, choice, others(&disks, nth)).await
        };
        let attached = local.shared.attach_all(&disks, attach).await;
        local.report_absent(&[]).await;
        if attached.is_ok() || self.one_in(2) {
            return Ok(Some(local));
        }
        for drive in &rig.drives {
            let choice = pick(&mut self.random(), &[DirtyChoice::Discard, DirtyChoice::Keep]);
            world.choices.borrow_mut().insert(drive.name.borrow().clone(), choice);
        }
        Ok(self.served.iter().any(|it| it.borrow().is_some()).then_some(local))
    }

    /// A cache that was missing at the start appears.
    pub(super) async fn bring_cache(&self, local: &Local<()>) {
        let (rig, mut disks) = (&self.world.rig, local.shared.disks.configured());
        let layout = self.new_layout();
        let opened = rig.open_cache(local, layout, &mut disks, &Choices::new()).await;
        tracing::info!("the cache appears: {opened:?}");
        self.world.note_for_all(|it| it.cache = true);
    }

    fn answer_failed_start(&self, error: &anyhow::Error) -> Checked {
        let (world, drives) = (&self.world, &self.world.rig.drives);
        tracing::info!("the start failed: {error:#}");
        let is_rotten = world.rig.cache_faults.damage.get() > 0;
        if !is_rotten && !drives.iter().any(|drive| self.has_reason_to_doubt(drive)) {
            return Err(format!("the start failed without cause: {error:#}"));
        }
        if error.is::<Refusal>() {
            world.count(|tally| tally.refusals += 1);
            let discard = |drive: &Rc<Drive>| (drive.name.borrow().clone(), DirtyChoice::Discard);
            world.choices.replace(drives.iter().filter(|_| !self.one_in(3)).map(discard).collect());
        } else if world.rig.injected_faults() == self.faults_before {
            world.must_format.set(true);
        }
        Ok(())
    }
}
