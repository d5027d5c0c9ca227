//! The probe's time for each event, by the kernel's statistics.

use std::fs;

use anyhow::{Context, Result, ensure};
use aya::sys::{Stats, enable_stats};
use support::{GIB, Host, LoopDevice, Process, Signal};

use super::Setup;
use super::fio::{self, Target};
use crate::bench::rounds::Rounds;
use crate::bench::usage::field;

const JOB: &str = "--rw=randread --bs=4k --iodepth=64 --iodepth_batch_submit=32";

pub fn run(setup: &Setup) -> Result<()> {
    let host = Host::new();
    let device = LoopDevice::attach(&host.sparse_file("disk", GIB / 4))?;
    let target = Target::Direct(format!("{device} --readonly"));
    // The kernel counts while this is open.
    let _statistics = enable_stats(Stats::RunTime)?;
    println!("\n| Sample | ns an event | Thousand events a second | Dropped |\n|---|---|---|---|");
    for sample in ["1", "1/64"] {
        let line = format!("observe {device} --json --no-advice --sample {sample}");
        let mut observer = Process::spawn(&mut host.ringcache(&line))?;
        observer.wait_for_log("observing")?;
        let [mut each_ns, mut thousands] = <[Rounds; 2]>::default();
        for _ in 0..setup.rounds {
            let before = counters(&observer)?;
            let measured = fio::run_for(&host, &target, JOB, setup.seconds)?;
            let after = counters(&observer)?;
            let [time_ns, runs] = [0, 1].map(|index| (after[index] - before[index]) as f64);
            // Other devices' events are cheap, and would flatter the mean.
            ensure!(runs < measured.requests * 1.02, "other devices are busy; try again");
            each_ns.0.push(time_ns / runs);
            thousands.0.push(measured.requests_per_second / 1e3);
        }
        let report = observer.stop(Signal::SIGINT).json()?;
        println!("| {sample} | {each_ns} | {thousands} | {} |", report["dropped_events"]);
    }
    Ok(())
}

/// The time and the count of runs of the process's BPF programs.
fn counters(process: &Process) -> Result<[u64; 2]> {
    let entries = fs::read_dir(format!("/proc/{}/fdinfo", process.id()))?;
    let texts = entries.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let programs =
        texts.filter_map(|text| Some([field(&text, "run_time_ns:")?, field(&text, "run_cnt:")?]));
    programs.reduce(|sum, it| [sum[0] + it[0], sum[1] + it[1]]).context("no probe is loaded")
}
