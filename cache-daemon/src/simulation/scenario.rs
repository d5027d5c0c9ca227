//! One seed's story: many runs of the daemon, how each ends, and what happens between them.

use std::rc::Rc;

use fastrand::Rng;

use super::clients::Checked;
use super::run::Run;
use super::world::{Tally, World};
use crate::device::simulated::MAX_DELAY;
use crate::engine::format::layout::Format;
use crate::engine::health::Fault;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::SECOND_NS;

const RUNS: u32 = 60;
/// A run that is not cut short and takes longer than this has hung.
const MAX_RUN_NS: u64 = 1_000_000 * SECOND_NS;
/// By then a failed flush of the cache has reached every disk, and is noted.
const CACHE_NOTE_NS: u64 = 10 * SECOND_NS;
/// By then an idle disk's stamp is on record, unless the disk is slow.
const QUIET_NS: u64 = 10 * SECOND_NS;

/// Item 4: a device reports a failed flush once, so the daemon must live to note it.
fn may_hide_failed_flush(world: &World, run: &Run, has_ended: bool, now_ns: u64) -> bool {
    let cannot_note = run.is_formatting.get() || world.rig.folder.contents().is_full;
    let mut hides = false;
    for (nth, medium) in world.rig.media().enumerate() {
        let medium = medium.borrow();
        let note_ns = if nth == 0 { CACHE_NOTE_NS } else { (MAX_DELAY + 1) * medium.latency_ns };
        // Nobody hears the answer of a flush that hangs.
        let has_hung = medium.injected.hangs.get() > 0;
        let is_unnoted =
            |failed_ns: u64| cannot_note || has_hung || !has_ended && now_ns < failed_ns + note_ns;
        hides |= medium.injected.last_failed_flush_ns.take().is_some_and(is_unnoted)
            && medium.has_doomed_writes();
    }
    hides
}

/// Lets the daemon live until a power cut, a kill or a stop.
fn live_and_die(world: &Rc<World>, random: &mut Rng) -> Checked {
    let (rig, mut executor) = (&world.rig, VirtualExecutor::default());
    let is_full = random.f64() < world.meddling_chance / 10.0 && world.may_damage_notes(true);
    rig.folder.contents().is_full = is_full;
    world.note_for_all(|it| it.notes_lost |= is_full);
    world.cast_spells(random);
    let runtime = executor.runtime();
    let run = Run::new(world, runtime.clone(), random.fork());
    // A write that reaches a disk too early shows only if the daemon dies at once.
    let disk_writes = || rig.drives.iter().map(|it| it.medium.borrow().landed).sum::<u64>();
    let mut fatal_write = (random.u8(..4) == 0).then(|| disk_writes() + random.u64(1..40));
    let ended = executor.run_while(run.clone().play(), || {
        run.steps_left.update(|steps| steps - 1);
        if fatal_write.take_if(|it| disk_writes() >= *it).is_some() {
            run.steps_left.update(|steps| steps.min(random.u32(..8)));
        }
        run.steps_left.get() > 0 && runtime.now_ns() < MAX_RUN_NS
    });
    run.violation.take().map_or(Ok(()), Err)?;
    let has_ended = ended.transpose()?.is_some();
    if !has_ended && run.steps_left.get() > 0 {
        return Err("the daemon has hung".to_owned());
    }
    for volume in run.volumes.borrow().iter() {
        if volume.health().has(Fault::Halted) {
            return Err("an invariant of the log is broken".to_owned());
        }
        let stats = volume.stats();
        world.count(|tally| {
            tally.failed_caches += u64::from(volume.health().has(Fault::CacheFailed));
            tally.returned_caches += stats.cache_returns.get();
            tally.given_up_disks += u64::from(volume.is_given_up());
            tally.unreadable_runs += u64::from(stats.unreadable_bytes.is_set());
            tally.unwritable_runs += u64::from(stats.unwritable_bytes.is_set());
            tally.scrubbed_bytes += stats.scrubbed_bytes.get();
            tally.checksum_errors += stats.checksum_errors.get();
            tally.reinserted_bytes += stats.reinserted_bytes.get();
            tally.cleaned_bytes += stats.cleaned_bytes.get();
            tally.bypassed_bytes += stats.bypassed_bytes.get();
            tally.filled_bytes += stats.filled_bytes.get();
            tally.used_fill_bytes += stats.used_fill_bytes.get();
            tally.warmed_bytes += stats.warmed_bytes.get();
        });
    }
    let (is_sound, faults) = (run.is_sound(), rig.injected_faults());
    // A write to a disk begins with one to its record, which takes the stamp off.
    let record_write_ns = std::mem::take(&mut rig.cache.borrow_mut().last_write_ns);
    let are_records_idle = runtime.now_ns() > record_write_ns + SECOND_NS;
    for (index, drive) in rig.drives.iter().enumerate() {
        let mut medium = drive.medium.borrow_mut();
        let quiet_ns = QUIET_NS + 2 * MAX_DELAY * medium.latency_ns;
        let busy_ns = std::mem::take(&mut medium.last_write_ns);
        if let Some(served) = run.served[index].take().filter(|_| is_sound && rig.has_cache.get()) {
            let is_quiet =
                are_records_idle && runtime.now_ns() > busy_ns.max(served.since_ns) + quiet_ns;
            drive.note(|it| it.was_quiet = is_quiet && run.is_detaching.get() != Some(index));
        }
        // What a failed flush has doomed can vanish from a disk after later, sound runs.
        if !is_sound || medium.has_doomed_writes() {
            drive.note(|it| it.all_faults = it.all_faults.min(faults.saturating_sub(1)));
        }
        if run.is_detaching.get() == Some(index) {
            medium.persist();
        }
    }
    world.note_for_all(|it| it.cache |= run.has_missed_cache.get());
    let is_power_cut =
        may_hide_failed_flush(world, &run, has_ended, runtime.now_ns()) || random.bool();
    tracing::info!("ended: {has_ended}, power cut: {is_power_cut}");
    world.count(|tally| match (has_ended, is_power_cut) {
        (true, _) => tally.stops += 1,
        (false, true) => tally.power_cuts += 1,
        (false, false) => tally.kills += 1,
    });
    rig.media().for_each(|medium| medium.borrow_mut().is_dead = false);
    for drive in &rig.drives {
        run.note_marks(drive);
        run.excuse_rot(drive);
    }
    if is_power_cut {
        rig.cut_power();
    }
    Ok(())
}

/// Plays one seed's scenario and adds it to `tally`. An error describes a broken promise.
pub fn simulate(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let world = Rc::new(World::new(&mut random, *tally));
    let runs_in_format_1 = if random.u8(..4) == 0 { random.u32(1..RUNS / 3) } else { 0 };
    for run in 0..RUNS {
        tracing::info!("run {run}");
        world.format.set(if run < runs_in_format_1 { Format::One } else { Format::NEWEST });
        live_and_die(&world, &mut random).and_then(|()| world.meddle(&mut random)).map_err(
            |error| {
                let faults: Vec<_> =
                    world.rig.media().map(|it| it.borrow().faults.clone()).collect();
                format!("seed {seed}, run {run}: {error}\n{:?}\n{faults:?}", world.layout)
            },
        )?;
    }
    world.count(|tally| {
        tally.hung_operations +=
            world.rig.media().map(|it| it.borrow().injected.hangs.get()).sum::<u64>()
    });
    *tally = world.tally.get();
    Ok(())
}
