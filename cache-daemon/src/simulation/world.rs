//! One seed's devices and faults, and what its runs have been through.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use fastrand::Rng;

use super::drive::{Drive, new_disk};
use super::rig::{CACHE_LATENCY_NS, Rig};
use super::state_folder::Files;
use crate::device::simulated::{BadSectors, Faults, Medium, Spell, Traces};
use crate::engine::format::layout::{Format, Layout, MIN_LOG_SEGMENTS};
use crate::engine::settings::{BackgroundFill, Mode, Settings, StartLimits};
use crate::lifecycle::start::Choices;
use crate::policy::ram::{RamPolicy, SizeFilter};
use crate::units::{BLOCK_BYTES, MIB, MILLISECOND_NS, SECOND_NS};

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub power_cuts: u64,
    pub kills: u64,
    pub stops: u64,
    pub requests: u64,
    pub warm_starts: u64,
    pub dirty_starts: u64,
    pub unverified_starts: u64,
    pub loading_starts: u64,
    pub meddlings: u64,
    pub migrations: u64,
    pub refusals: u64,
    pub choices: u64,
    pub detaches: u64,
    pub resumed_mounts: u64,
    pub fenced_mounts: u64,
    pub resumed_guests: u64,
    pub fenced_guests: u64,
    pub failed_caches: u64,
    pub returned_caches: u64,
    pub uncached_starts: u64,
    pub hung_operations: u64,
    pub given_up_disks: u64,
    pub unreadable_runs: u64,
    pub unwritable_runs: u64,
    pub progress_checks: u64,
    pub scrubbed_bytes: u64,
    pub checksum_errors: u64,
    pub reinserted_bytes: u64,
    pub cleaned_bytes: u64,
    pub bypassed_bytes: u64,
    pub filled_bytes: u64,
    pub used_fill_bytes: u64,
    pub warmed_bytes: u64,
    pub cache_changes: u64,
    pub grown_disks: u64,
    pub victims: u64,
    pub restored_members: u64,
    pub degraded_starts: u64,
    pub repaired_blocks: u64,
    pub crashes_in_copies: u64,
    pub crashes_in_checks: u64,
    pub crashes_in_resizes: u64,
    pub crashes_in_removals: u64,
}

/// Copies that the operator has put aside.
#[derive(Default)]
pub struct Shelf {
    pub caches: Vec<Medium>,
    pub folders: Vec<Files>,
    pub disks: Vec<(usize, Vec<u8>)>,
}

pub struct World {
    pub rig: Rc<Rig>,
    pub layout: Layout,
    /// What this run formats, and migrates to.
    pub format: Cell<Format>,
    pub writes_back: bool,
    /// The chance that a device has a passing fault in a run.
    spell_chance: f64,
    pub has_kernel_names: bool,
    /// Its filesystems are mounted in virtual machines.
    pub has_guests: bool,
    /// The chance, after each run, that the operator does one more thing.
    pub meddling_chance: f64,
    pub shelf: RefCell<Shelf>,
    /// The operator's answers to the last start's refusals.
    pub choices: RefCell<Choices>,
    pub must_format: Cell<bool>,
    pub tally: Cell<Tally>,
}

pub fn pick<T: Copy>(random: &mut Rng, options: &[T]) -> T {
    options[random.usize(..options.len())]
}

/// Most of the simulated caches are started as only large ones are.
pub fn start_limits(random: &mut Rng) -> StartLimits {
    StartLimits {
        scanned_segments: pick(random, &[0, 0, 2, u32::MAX]),
        loaded_slots: pick(random, &[0, 0, 8, u64::MAX]),
        loading_pause_ns: pick(random, &[0, 10, 100, 5000]) * MILLISECOND_NS,
    }
}

pub fn errors(random: &mut Rng) -> Faults {
    Faults {
        error_chance: pick(random, &[0.0, 0.002, 0.05]),
        flush_error_chance: pick(random, &[0.0, 0.002, 0.03]),
        death_chance: pick(random, &[0.0, 0.0005, 0.003]),
        dies_read_only: random.bool(),
        hang_chance: pick(random, &[0.0, 0.0, 0.003]),
        ..Faults::default()
    }
}

pub fn bad_sectors(random: &mut Rng, within: std::ops::Range<u64>) -> Vec<BadSectors> {
    let count: u32 = pick(random, &[1, 1, 3, 24]);
    let place = |_| {
        let start = random.u64(within.clone()) / 512 * 512;
        let (fail_reads, fail_writes) = pick(random, &[(true, false), (false, true), (true, true)]);
        let bytes = start..start + pick(random, &[512, 512, 5 * BLOCK_BYTES]);
        BadSectors {
            bytes,
            fail_reads,
            fail_writes,
            error_number: pick(random, &[libc::EIO, libc::ENODATA]),
        }
    };
    (0..count).map(place).collect()
}

/// A lost write of one copy is detected only through the other, so writes go astray on one side.
fn rot(random: &mut Rng, layout: &Layout) -> Faults {
    let data = layout.slot_offset(0)..layout.slot_offset(0) + layout.data_bytes();
    let (rotting, misdirect_chance) = match random.u8(..3) {
        0 => (0..data.end, 0.01),
        1 => (data.start..layout.size_bytes, 0.01),
        _ => (0..layout.size_bytes, 0.0),
    };
    Faults {
        flip_chance: pick(random, &[0.01, 0.2]),
        misdirect_chance,
        rotting,
        ..Faults::default()
    }
}

/// May give a device a passing fault in the run that begins.
pub fn cast_spell(medium: &mut Medium, chance: f64, random: &mut Rng) {
    let spell = pick(random, &[Spell::ReadsFail, Spell::WritesFail, Spell::AllFail, Spell::Hang]);
    let latest_ns = MILLISECOND_NS * pick(random, &[100, 1000, 10_000]);
    let start_ns = random.u64(..latest_ns);
    let end_ns = start_ns + MILLISECOND_NS * pick(random, &[50, 1000, 3000, 50_000]);
    medium.faults.spell = (random.f64() < chance).then_some((spell, start_ns..end_ns));
    (medium.is_calm, medium.hangs_until_ns) = (false, 0);
}

impl World {
    pub fn new(random: &mut Rng, tally: Tally) -> Self {
        let disk_count: u64 = pick(random, &[1, 1, 2]);
        let (slots, entries) =
            pick(random, &[(2, 36), (4, 36), (8, 72), (16, 36), (32, 36), (64, 324)]);
        let segments = disk_count * random.u64(5..if slots > 16 { 7 } else { 12 }) + 1;
        let pages = segments * (u64::from(slots) + 4) + 8 + u64::from(slots);
        let layout = Layout::with_segments(0, pages * BLOCK_BYTES, slots, entries);
        let blank: Vec<u8> = vec![0; layout.size_bytes as usize];
        let mut cache =
            Medium::new(blank, pick(random, &[512, 4096]), CACHE_LATENCY_NS, random.u64(..));
        cache.watched_offsets =
            (0..layout.records).flat_map(|it| layout.record_offsets(it)).collect();
        if random.u8(..4) == 0 {
            cache.faults = errors(random);
        }
        if random.u8(..4) == 0 {
            let Faults { flip_chance, misdirect_chance, rotting, .. } = rot(random, &layout);
            cache.faults = Faults { flip_chance, misdirect_chance, rotting, ..cache.faults };
        }
        if random.u8(..5) == 0 {
            let data = layout.slot_offset(0)..layout.slot_offset(0) + layout.data_bytes();
            let within = if random.u8(..4) > 0 { data } else { 0..layout.size_bytes };
            cache.faults.bad_sectors = bad_sectors(random, within);
        }
        let disks_have_bad_sectors = random.u8(..8) == 0;
        let (disks_are_faulty, are_large) = (random.u8(..4) == 0, random.u8(..24) == 0);
        let drive = |salt: u64| {
            let sector_bytes: u64 = pick(random, &[512, 512, 4096]);
            let sizes =
                if are_large { MIB * 3 / 2..2 * MIB } else { 16 * BLOCK_BYTES..128 * BLOCK_BYTES };
            let size_bytes = random.u64(sizes) / sector_bytes * sector_bytes;
            let mut disk = new_disk(salt, size_bytes as usize, sector_bytes, random.u64(..));
            disk.discards_work = random.u8(..4) > 0;
            disk.discards_zero = pick(random, &[Some(true), Some(true), Some(false), None]);
            disk.has_holes = random.bool();
            disk.traces = pick(random, &[Traces::None, Traces::FileTimes, Traces::Counters]);
            // Only a disk that is quicker than the cache overtakes a flush that nothing waits for.
            let (usual_ns, quick_ns) = (disk.latency_ns, CACHE_LATENCY_NS / 10);
            disk.latency_ns = match random.u8(..8) {
                0 => 400 * usual_ns,
                1..4 => quick_ns,
                _ => usual_ns,
            };
            disk.faults = if disks_are_faulty { errors(random) } else { Faults::default() };
            if disks_have_bad_sectors {
                disk.faults.bad_sectors = bad_sectors(random, 0..size_bytes);
            }
            Drive::new(salt, if disk.traces == Traces::FileTimes { "file" } else { "wwid" }, disk)
        };
        let drives: Vec<Rc<Drive>> = (0..disk_count).map(drive).collect();
        let mut rig = Rig::new(cache, drives);
        rig.bays.contents().are_files = random.bool();
        // A real cache is too large to be compared before it is served.
        rig.rules.comparison_ns *= random.u64(..2);
        rig.rules.brief_comparison_ns = rig.rules.comparison_ns;
        rig.rules.start_limits = start_limits(random);
        let is_slow = rig.drives.iter().any(|it| it.medium.borrow().latency_ns > SECOND_NS);
        rig.rules.io_timeout_ns = SECOND_NS * if is_slow { 200 } else { pick(random, &[2, 30]) };
        Self {
            rig: Rc::new(rig),
            layout,
            format: Cell::new(layout.format),
            spell_chance: pick(random, &[0.0, 0.0, 0.0, 0.3]),
            writes_back: random.u8(..3) > 0,
            has_kernel_names: random.bool(),
            has_guests: random.u8(..4) == 0,
            meddling_chance: pick(random, &[0.0, 0.15, 0.4, 0.6]),
            shelf: RefCell::default(),
            choices: RefCell::default(),
            must_format: Cell::new(false),
            tally: Cell::new(tally),
        }
    }

    /// Gives some devices a passing fault in the run that begins.
    pub fn cast_spells(&self, random: &mut Rng) {
        for mut medium in self.rig.media().map(|medium| medium.borrow_mut()) {
            cast_spell(&mut medium, self.spell_chance, random);
        }
    }

    pub fn count(&self, add: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        add(&mut tally);
        self.tally.set(tally);
    }

    pub fn settings(&self, random: &mut Rng) -> Settings {
        let share = self.layout.segments / self.rig.drives.len() as u32;
        let others = [Mode::WriteThrough, Mode::WriteThrough, Mode::WriteAround, Mode::PassThrough];
        let writes_back = self.writes_back && self.rig.has_cache.get() && random.u8(..4) > 0;
        Settings {
            mode: if writes_back { Mode::WriteBack } else { pick(random, &others) },
            ram_bytes: pick(random, &[0, 0, 4, 32]) * BLOCK_BYTES,
            ram_policy: pick(random, <RamPolicy as clap::ValueEnum>::value_variants()),
            ram_filter: SizeFilter::OPEN,
            background_fill: pick(random, &[BackgroundFill::On, BackgroundFill::Off]),
            sleeping_dirty_ns: pick(random, &[None, None, None, Some(100 * SECOND_NS)]),
            quota_segments: if random.bool() {
                share
            } else {
                random.u32(MIN_LOG_SEGMENTS..=share)
            },
            index_bytes: pick(random, &[u64::MAX, u64::MAX, u64::MAX, 4000]),
            dirty_percent: pick(random, &[5, 50, 90]),
            drain_bytes_per_second: pick(random, &[None, None, None, Some(1 << 20)]),
        }
    }
}
