//! What the operator does between runs.
//!
//! It leaves out only what docs/trust.md lists as beyond detection. Each such place names its item.

use fastrand::Rng;

use super::checker::{SECTOR, fill};
use super::clients::Checked;
use super::drive::{Drive, History, Meddled};
use super::world::World;
use crate::device::simulated::{Medium, Traces};
use crate::lifecycle::identity::Identity;
use crate::units::BLOCK_BYTES;

const SHELF_SIZE: usize = 3;

pub fn shelve<T>(shelf: &mut Vec<T>, item: T, random: &mut Rng) {
    if shelf.len() >= SHELF_SIZE {
        shelf.swap_remove(random.usize(..shelf.len()));
    }
    shelf.push(item);
}

impl World {
    pub fn meddle(&self, random: &mut Rng) -> Checked {
        while random.f64() < self.meddling_chance {
            let index = random.usize(..self.rig.drives.len());
            let (drive, action) = (&*self.rig.drives[index], random.u8(..20));
            tracing::info!("meddling {action} with drive {index}");
            self.count(|tally| tally.meddlings += 1);
            match action {
                _ if self.any(|it| it.meddled.replaced) => {}
                0..4 => self.make_copies(index, random),
                4..8 if self.may_change_cache() => self.change_cache(random),
                8..11 => self.damage_notes(random),
                11..16 => self.rewrite(index, random),
                16 => self.grow(drive, random)?,
                17 => self.rename(drive, random),
                18 => self.replace_by_copy(drive, random),
                // As when a rescan removes a partition and adds it again.
                19 if !drive.meddled().needs_evidence => {
                    drive.medium.borrow_mut().counted = 0;
                    drive.note(|it| it.was_rescanned = true);
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn any(&self, test: impl Fn(&History) -> bool) -> bool {
        self.rig.drives.iter().any(|drive| test(&drive.history.borrow()))
    }

    pub fn note_for_all(&self, change: impl Fn(&mut Meddled)) {
        self.rig.drives.iter().for_each(|drive| drive.note(|it| change(&mut it.meddled)));
    }

    fn make_copies(&self, index: usize, random: &mut Rng) {
        let (mut shelf, mut cache) = (self.shelf.borrow_mut(), self.rig.cache.borrow().clone());
        cache.persist();
        shelve(&mut shelf.caches, cache, random);
        shelve(&mut shelf.folders, self.rig.folder.contents().files.clone(), random);
        shelve(
            &mut shelf.disks,
            (index, self.rig.drives[index].medium.borrow().visible.clone()),
            random,
        );
    }

    /// Item 3: the state folder and the newest cache are not both taken away.
    pub fn may_change_cache(&self) -> bool {
        !self.any(History::depends_on_cache)
    }

    fn change_cache(&self, random: &mut Rng) {
        let (caches, mut cache) =
            (&mut self.shelf.borrow_mut().caches, self.rig.cache.borrow_mut());
        self.note_for_all(|it| it.cache = true);
        // Whatever is taken out is unmounted first.
        cache.persist();
        match random.u8(..6) {
            _ if !self.rig.has_cache.replace(true) => {}
            0 => self.rig.has_cache.set(false),
            1 => {
                let blank: Vec<u8> = vec![0; cache.visible.len()];
                shelve(caches, cache.clone(), random);
                cache.write_around(0, &blank, true);
            }
            _ if caches.is_empty() => {}
            _ => {
                let index = random.usize(..caches.len());
                std::mem::swap::<Medium>(&mut cache, &mut caches[index]);
                for drive in &self.rig.drives {
                    drive.note(|it| it.names = it.all_names.iter().cloned().collect());
                }
            }
        }
    }

    /// Whether item 3 allows the notes to be damaged, or even lost.
    pub fn may_damage_notes(&self, loses: bool) -> bool {
        !self.any(|History { meddled, has_ever_written_back, .. }| {
            loses && *has_ever_written_back && meddled.cache
                || meddled.needs_evidence && (meddled.cache || !self.rig.has_cache.get())
        })
    }

    fn damage_notes(&self, random: &mut Rng) {
        let (loses, older) = (random.bool(), random.choice(&self.shelf.borrow().folders).cloned());
        if !self.may_damage_notes(loses) {
            return;
        }
        self.note_for_all(|it| (it.notes_damaged, it.notes_lost) = (true, it.notes_lost || loses));
        let mut folder = self.rig.folder.contents();
        folder.overwritten.clear();
        if !loses {
            for contents in
                folder.files.values_mut().filter(|_| random.u8(..4) > 0).collect::<Vec<_>>()
            {
                *contents = (0..random.usize(..80)).map(|_| random.u8(..)).collect();
            }
            return;
        }
        match older {
            Some(older) if random.bool() => folder.files = older,
            _ => folder.files.retain(|_, _| random.u8(..4) == 0),
        }
        // The note of a failed flush may be among them.
        self.rig.media().for_each(|medium| medium.borrow_mut().persist());
    }

    /// Writes to a disk, or puts an older copy of it back.
    fn rewrite(&self, index: usize, random: &mut Rng) {
        let drive = &self.rig.drives[index];
        let History { meddled, may_be_dirty, has_stopped, was_quiet, was_rescanned, .. } =
            *drive.history.borrow();
        let (traces, size_bytes) =
            (drive.medium.borrow().traces, drive.medium.borrow().visible.len());
        let is_counted = random.bool();
        // Item 1: dirty data and mounted filesystems are safe only from a change that leaves a trace.
        let has_evidence = !meddled.notes_damaged && !meddled.notes_lost && !meddled.grown;
        let is_file = traces == Traces::FileTimes;
        if may_be_dirty && !(has_evidence && (has_stopped || was_quiet && is_file)) {
            return;
        }
        let leaves_trace = is_file || traces == Traces::Counters && is_counted && !was_rescanned;
        let is_traced = has_evidence && has_stopped && leaves_trace;
        drive
            .mounted
            .borrow_mut()
            .take_if(|(it, _)| !is_traced || it.shape.size_bytes != size_bytes as u64);
        let needs_fingerprint = may_be_dirty && !is_file;
        let was_incomplete = !meddled.rewritten && !drive.is_complete();
        let shelf = self.shelf.borrow();
        let older =
            shelf.disks.iter().find(|(of, _)| *of == index && !needs_fingerprint && random.bool());
        let mut medium = drive.medium.borrow_mut();
        if let Some((_, older)) = older {
            medium.write_around(0, older, is_counted);
        } else {
            let (mut checker, sectors) = (drive.checker.borrow_mut(), size_bytes / SECTOR);
            let first = if needs_fingerprint { 0 } else { random.usize(..sectors) };
            let mut data: Vec<u8> = vec![0; random.usize(1..=(sectors - first).min(200)) * SECTOR];
            let value = checker.tick();
            for (sector, data) in (first as u64..).zip(data.chunks_mut(SECTOR)) {
                fill(data, checker.salt, sector, value);
            }
            medium.write_around(first * SECTOR, &data, is_counted);
        }
        let needs_evidence =
            meddled.needs_evidence || may_be_dirty || drive.mounted.borrow().is_some();
        let was_incomplete = was_incomplete || meddled.was_incomplete;
        drive.note(|it| {
            it.meddled = Meddled { rewritten: true, needs_evidence, was_incomplete, ..meddled }
        });
    }

    fn grow(&self, drive: &Drive, random: &mut Rng) -> Checked {
        // Item 1: growing a file changes its times as a write does.
        if drive.meddled().needs_evidence {
            return Ok(());
        }
        let mut medium = drive.medium.borrow_mut();
        let (size_bytes, added_bytes) = (medium.visible.len(), random.u64(1..4) * BLOCK_BYTES);
        medium.write_around(size_bytes, &vec![0; added_bytes as usize], false);
        drive.note(|it| it.meddled.grown = true);
        drive.checker.borrow_mut().take_as_it_is(&medium.visible, size_bytes / SECTOR, false)
    }

    fn rename(&self, drive: &Drive, random: &mut Rng) {
        match &self.rig.drives[..] {
            [one, other] if random.bool() => {
                one.path_name.swap(&other.path_name);
                if self.has_kernel_names {
                    return;
                }
                one.name.swap(&other.name);
            }
            _ => {
                let (old, new) = (drive.name.take(), format!("disk{}", random.u64(..)));
                let at_its_path = self.rig.drives.iter().find(|it| *it.path_name.borrow() == old);
                at_its_path.into_iter().for_each(|it| drop(it.path_name.replace(new.clone())));
                drive.name.replace(new);
            }
        }
        self.note_for_all(|it| it.names = true);
    }

    /// Under another name or without the cache, a copy would simply be a new disk.
    fn replace_by_copy(&self, drive: &Drive, random: &mut Rng) {
        let is_known = |it: &History| it.meddled == Meddled::default() && it.has_stopped;
        let has_own_path = *drive.name.borrow() == *drive.path_name.borrow();
        if self.any(|it| !is_known(it)) || !self.rig.has_cache.get() || !has_own_path {
            return;
        }
        let Identity { text, former } = drive.identity.borrow().clone();
        // A snapshot is what version 0.1.0 could not tell from its origin.
        let former = random.bool().then(|| former.unwrap_or(text.clone()));
        let text = format!("{}:{}", &text[..4], random.u64(..));
        drive.identity.replace(Identity::new(&text, former.as_deref()));
        let was_incomplete = !drive.is_complete();
        drive.note(|it| {
            it.meddled = Meddled { rewritten: true, replaced: true, was_incomplete, ..it.meddled }
        });
    }
}
