//! A second story for each seed: an operator who mirrors, replaces, moves, resizes and removes the
//! cache under its clients, while one SSD at a time does its worst.
//!
//! Nothing is excused here. No request may fail, no disk may be refused and no cache may fail.

mod commands;
mod run;
mod site;

use std::rc::Rc;

use fastrand::Rng;

use self::run::Run;
use self::site::Site;
use super::clients::Checked;
use super::world::Tally;
use crate::lifecycle::cache::Task;
use crate::runtime::virtual_time::VirtualExecutor;
use crate::units::SECOND_NS;

const RUNS: u32 = 60;
const MAX_RUN_NS: u64 = 20_000 * SECOND_NS;

fn live_and_die(site: &Rc<Site>, random: &mut Rng) -> Checked {
    let mut executor = VirtualExecutor::default();
    let runtime = executor.runtime();
    let run = Run::new(site, runtime.clone(), random.fork());
    let ended = executor.run_while(run.clone().play(), || {
        run.steps_left.update(|steps| steps - 1);
        run.steps_left.get() > 0 && runtime.now_ns() < MAX_RUN_NS
    });
    let has_ended = ended.transpose()?.is_some();
    if !has_ended && run.steps_left.get() > 0 {
        return Err("the daemon has hung".to_owned());
    }
    let (task, is_power_cut) = (run.end(random)?, random.bool());
    tracing::info!("ended: {has_ended}, power cut: {is_power_cut}");
    site.count(|tally| {
        *match (has_ended, is_power_cut) {
            (true, _) => &mut tally.stops,
            (false, true) => &mut tally.power_cuts,
            (false, false) => &mut tally.kills,
        } += 1;
        match task {
            Some(Task::Resync) => tally.crashes_in_copies += 1,
            Some(Task::Check) => tally.crashes_in_checks += 1,
            Some(Task::Resize) => tally.crashes_in_resizes += 1,
            Some(Task::Drain) => tally.crashes_in_removals += 1,
            None => {}
        }
    });
    site.rig.drives.iter().for_each(|drive| drive.checker.borrow_mut().crash(false));
    if is_power_cut {
        site.rig.cut_power();
    }
    Ok(())
}

/// Plays one seed's scenario and adds it to `tally`. An error describes a broken promise.
pub fn simulate_hardware(seed: u64, tally: &mut Tally) -> Result<(), String> {
    let mut random = Rng::with_seed(seed);
    let site = Rc::new(Site::new(&mut random, *tally));
    for run in 0..RUNS {
        tracing::info!("run {run}");
        live_and_die(&site, &mut random)
            .map_err(|error| format!("seed {seed}, run {run}: {error}\n{}", site.describe()))?;
        site.meddle(&mut random);
    }
    *tally = site.tally.get();
    Ok(())
}
