//! Three SSDs, of which one at most is the victim of faults, and what the operator knows of them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use fastrand::Rng;

use crate::device::simulated::{Faults, Medium, Traces};
use crate::engine::format::layout::Layout;
use crate::lifecycle::markers::MembersNote;
use crate::simulation::bays::index_of;
use crate::simulation::drive::{Drive, new_disk};
use crate::simulation::rig::{CACHE_LATENCY_NS, Rig};
use crate::simulation::world::{Tally, bad_sectors, cast_spell, errors, pick, start_limits};
use crate::units::{BLOCK_BYTES, SECOND_NS};

pub const BAYS: usize = 3;

pub struct Site {
    pub rig: Rc<Rig>,
    pub layout: Layout,
    /// The bays of the cache and its mirror, as the configuration has them.
    pub configured: RefCell<Vec<usize>>,
    /// Of the cache that the last run had, if its start got that far.
    pub cache_id: Cell<Option<u64>>,
    /// Another member has every write, and has had no fault.
    pub victim: Cell<Option<usize>>,
    /// What each SSD held at some earlier time, as a member of this cache.
    pub images: RefCell<[Option<Vec<u8>>; BAYS]>,
    /// The SSDs that have been wiped since their last use.
    pub is_blank: Cell<[bool; BAYS]>,
    pub tally: Cell<Tally>,
}

impl Site {
    pub fn new(random: &mut Rng, tally: Tally) -> Self {
        let disk_count: u64 = pick(random, &[1, 1, 2]);
        // The largest costs as much time as all the others.
        let (slots, entries) = match random.u8(..12) {
            0 => (64, 324),
            _ => pick(random, &[(2, 36), (4, 36), (8, 72), (16, 36)]),
        };
        let segments = disk_count * random.u64(7..if slots > 16 { 9 } else { 14 }) + 2;
        let pages = segments * (u64::from(slots) + 4) + 8 + u64::from(slots);
        let layout = Layout::with_segments(0, pages * BLOCK_BYTES, slots, entries);
        let [first, second, third] = [0, 1, 2].map(|_| {
            let blank: Vec<u8> = vec![0; (random.u64(pages..2 * pages) * BLOCK_BYTES) as usize];
            let latency_ns = CACHE_LATENCY_NS * pick(random, &[1, 1, 5]);
            Medium::new(blank, pick(random, &[512, 4096]), latency_ns, random.u64(..))
        });
        let drive = |salt: u64| {
            let sector_bytes: u64 = pick(random, &[512, 512, 4096]);
            let size_bytes =
                random.u64(16 * BLOCK_BYTES..128 * BLOCK_BYTES) / sector_bytes * sector_bytes;
            let mut disk = new_disk(salt, size_bytes as usize, sector_bytes, random.u64(..));
            disk.traces = pick(random, &[Traces::None, Traces::FileTimes, Traces::Counters]);
            disk.latency_ns =
                pick(random, &[disk.latency_ns, disk.latency_ns, CACHE_LATENCY_NS / 10]);
            Drive::new(salt, "wwid", disk)
        };
        let mut rig = Rig::new(first, (0..disk_count).map(drive).collect());
        rig.more_caches = [second, third].map(|it| Rc::new(RefCell::new(it))).into();
        rig.bays.contents().are_files = random.bool();
        rig.rules.comparison_ns *= random.u64(..2);
        rig.rules.brief_comparison_ns = rig.rules.comparison_ns;
        rig.rules.start_limits = start_limits(random);
        rig.rules.io_timeout_ns = SECOND_NS * pick(random, &[2, 30]);
        rig.rules.allows_write_back_without_mirror = random.bool();
        Self {
            rig: Rc::new(rig),
            layout,
            configured: RefCell::new((0..pick(random, &[1, 2, 2])).collect()),
            cache_id: Cell::new(None),
            victim: Cell::new(None),
            images: RefCell::default(),
            is_blank: Cell::new([true; BAYS]),
            tally: Cell::new(tally),
        }
    }

    pub fn count(&self, add: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        add(&mut tally);
        self.tally.set(tally);
    }

    pub fn ssd(&self, bay: usize) -> &RefCell<Medium> {
        self.rig.caches().nth(bay).expect("each bay has an SSD")
    }

    pub fn describe(&self) -> String {
        let faults = self.victim.get().map(|bay| (bay, self.ssd(bay).borrow().faults.clone()));
        format!("{:?}\nconfigured: {:?}, victim: {faults:?}", self.layout, self.configured.borrow())
    }

    /// The bays that the state folder names for the cache, if it has a note.
    pub fn noted(&self) -> Option<Vec<usize>> {
        let name = format!("{:016x}.members", self.cache_id.get()?);
        let note: MembersNote =
            serde_json::from_slice(self.rig.folder.contents().files.get(&name)?).ok()?;
        Some(note.members.iter().map(|member| index_of(member.1.as_ref())).collect())
    }

    pub fn set_blank(&self, bay: usize, is_blank: bool) {
        let mut all = self.is_blank.get();
        all[bay] = is_blank;
        self.is_blank.set(all);
    }

    /// Puts a new SSD in a bay that nobody holds.
    pub fn wipe(&self, bay: usize) {
        tracing::info!("wiping {bay}");
        self.ssd(bay).borrow_mut().wipe();
        self.set_blank(bay, true);
    }

    pub fn choose_victim(&self, bay: usize, random: &mut Rng) {
        let mut ssd = self.ssd(bay).borrow_mut();
        let whole = 0..ssd.visible.len() as u64;
        ssd.faults = match random.u8(..5) {
            0 => Faults::default(),
            1 => errors(random),
            2 => Faults { bad_sectors: bad_sectors(random, whole), ..Faults::default() },
            3 => Faults {
                death_chance: 0.01,
                dies_read_only: random.bool(),
                hang_chance: 0.01,
                ..errors(random)
            },
            _ => Faults {
                flip_chance: pick(random, &[0.01, 0.2, 1.0]),
                misdirect_chance: pick(random, &[0.0, 0.02]),
                rotting: whole,
                ..Faults::default()
            },
        };
        tracing::info!("{bay} is the victim: {:?}", ssd.faults);
        self.victim.set(Some(bay));
        self.count(|tally| tally.victims += 1);
    }

    /// No fault begins on the victim from here on, and its doomed writes are saved.
    pub fn calm(&self, bay: usize) {
        let mut ssd = self.ssd(bay).borrow_mut();
        (ssd.faults, ssd.is_dead) = (Faults::default(), false);
        if ssd.has_doomed_writes() {
            ssd.persist();
        }
    }

    /// Fills some or all of the victim with noise.
    pub fn scramble(&self, bay: usize, random: &mut Rng) {
        let mut ssd = self.ssd(bay).borrow_mut();
        let size_bytes = ssd.visible.len();
        let start: usize = pick(random, &[0, 4096, size_bytes / 8192 * 4096]);
        let mut noise: Vec<u8> = vec![0; random.usize(1..=(size_bytes - start) / 4096) * 4096];
        random.fill(&mut noise);
        tracing::info!("noise on {bay}, {} bytes from {start}", noise.len());
        ssd.write_around(start, &noise, true);
        self.set_blank(bay, false);
        self.count(|tally| tally.meddlings += 1);
    }

    /// Between two runs.
    pub fn meddle(&self, random: &mut Rng) {
        for bay in 0..BAYS {
            self.rig.bays.contents().bays[bay].is_away = false;
            let mut ssd = self.ssd(bay).borrow_mut();
            (ssd.is_dead, ssd.faults.spell) = (false, None);
            if random.u8(..6) == 0 && self.noted().is_some_and(|noted| noted.contains(&bay)) {
                self.images.borrow_mut()[bay] = Some(ssd.visible.clone());
            }
        }
        let (configured, noted) = (self.configured.borrow(), self.noted().unwrap_or_default());
        let Some(bay) = self.victim.get() else {
            // Either of two sound members must do alone.
            if configured.len() == 2
                && configured.iter().all(|it| noted.contains(it))
                && random.u8(..4) == 0
            {
                self.rig.bays.contents().bays[configured[random.usize(..2)]].is_away = true;
            }
            return;
        };
        match (random.u8(..12), &self.images.borrow()[bay]) {
            (0, _) => self.rig.bays.contents().bays[bay].is_away = true,
            (1, _) => self.scramble(bay, random),
            (2, Some(image)) => {
                tracing::info!("an image of {bay} is put back");
                self.ssd(bay).borrow_mut().write_around(0, image, true);
                self.set_blank(bay, false);
                self.count(|tally| tally.restored_members += 1);
            }
            (3..6, _) => cast_spell(&mut self.ssd(bay).borrow_mut(), 1.0, random),
            (6, _) => {
                self.calm(bay);
                self.wipe(bay);
                self.victim.set(None);
                // The note may name what was there.
                self.cache_id.set(None);
            }
            _ => {}
        }
    }
}
