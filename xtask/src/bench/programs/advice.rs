//! What `observe` predicts on the bare modelled disk, against that disk's own count of its time,
//! bare and behind the daemon.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use support::{GIB, Process, Run, Signal};

use super::Arguments;
use super::image::Image;
use super::setups::{EXPORT, Setup, Stack, Storage};
use super::workloads::Workload;
use crate::bench::cases::number;
use crate::bench::targets::{Bound, Targets};
use crate::shell::announce;

const DISK_BYTES: u64 = GIB;
const MAX_TIME_ERROR_PERCENT: f64 = 20.0;
const MAX_SAVING_ERROR_POINTS: f64 = 10.0;
const MODES: [(Setup, &str); 2] =
    [(Setup::WriteThrough, "write_through"), (Setup::WriteBack, "write_back")];

#[derive(Clone, Copy)]
struct Pair {
    predicted: f64,
    counted: f64,
}

/// The bare disk's seconds, and the percentage of them that each mode saves.
type Round = [Pair; 3];

pub fn run(arguments: &Arguments, workloads: &[Workload], interrupted: &AtomicBool) -> Result<()> {
    let storage = Storage::prepare(arguments, &MODES.map(|it| it.0), DISK_BYTES)?;
    let (mut rows, mut targets) = (String::new(), Targets::default());
    for &workload in workloads {
        let image = Image::build(DISK_BYTES, |folder| workload.populate(folder))?;
        let round = |_| {
            ensure!(!interrupted.load(Relaxed), "interrupted");
            compare(&storage, &image, workload, arguments.flash_mib)
        };
        let rounds: Vec<Round> = (0..arguments.rounds).map(round).collect::<Result<_>>()?;
        let worst = |figure: usize, error: fn(Pair) -> f64| {
            let pairs = rounds.iter().map(|round| (round[figure], error(round[figure])));
            pairs.max_by(|one, other| one.1.abs().total_cmp(&other.1.abs())).context("no round")
        };
        let (time, error) = worst(0, |it| 100.0 * (it.predicted / it.counted - 1.0))?;
        rows += &format!("| {workload:?} | {:.1} s | {:.1} s |", time.predicted, time.counted);
        let what = format!("{workload:?}: the error of the disk time, in percent");
        targets.add(&what, error.abs(), 0, Bound::AtMost(MAX_TIME_ERROR_PERCENT));
        for (figure, (setup, _)) in (1..).zip(MODES) {
            let (saving, error) = worst(figure, |it| it.predicted - it.counted)?;
            rows += &format!(" {:.0}% | {:.0}% |", saving.predicted, saving.counted);
            let what = format!("{workload:?}: the error of {setup}'s saving, in points");
            targets.add(&what, error.abs(), 1, Bound::AtMost(MAX_SAVING_ERROR_POINTS));
        }
        rows += "\n";
    }
    println!("\nEach pair is from the round in which it is furthest apart.\n");
    println!(
        "| Program | Disk time, predicted | Counted | Write-through saves, predicted | Counted \
         | Write-back saves, predicted | Counted |\n|{}\n{rows}",
        "---|".repeat(7)
    );
    targets.judge()
}

fn compare(storage: &Storage, image: &Image, workload: Workload, flash_mib: u64) -> Result<Round> {
    let stack = storage.start(Setup::Disk, image)?;
    let line = format!("observe {} --json --advice --sizes {flash_mib}M", stack.device.device);
    let mut observer = Process::spawn(&mut storage.host.ringcache(&line))?;
    observer.wait_for_log("observing")?;
    let bare_seconds = busy_seconds(storage, &stack, workload)?;
    let report = observer.stop(Signal::SIGINT).json()?;
    let advice = &report["advice"];
    announce(&format!("{workload:?}: {}, {}", report["disks"][0]["speed"], advice["uncached"]));
    drop(stack);

    let keys = ["disk_read_seconds", "disk_write_seconds", "disk_flush_seconds"];
    let predicted = keys.iter().filter_map(|key| advice["uncached"][key].as_f64()).sum();
    let mut round: Round = [Pair { predicted, counted: bare_seconds }; 3];
    for (pair, (setup, key)) in round[1..].iter_mut().zip(MODES) {
        let size = &advice["sizes"][0];
        // Write-back is not tried where writes hardly count.
        let prediction: &Value = if size[key].is_null() { &size[MODES[0].1] } else { &size[key] };
        let seconds = busy_seconds(storage, &storage.start(setup, image)?, workload)?;
        pair.predicted = 100.0 * number(prediction, "saved_share")?;
        pair.counted = 100.0 * (1.0 - seconds / bare_seconds);
    }
    let pairs = round.map(|it| format!("{:.1} for {:.1}", it.predicted, it.counted));
    announce(&format!("{workload:?}: {}", pairs.join(", ")));
    Ok(round)
}

/// All that the disk does from the program's start until it holds all of its data, fill included.
fn busy_seconds(storage: &Storage, stack: &Stack, workload: Workload) -> Result<f64> {
    let disk = stack.disk.as_ref().context("this set-up has no disk")?;
    let settle = || -> Result<Duration> {
        nix::unistd::syncfs(File::open(&stack.folder)?)?;
        if stack.daemon.is_some() {
            storage.host.control(&format!("drain {EXPORT}")).succeeds();
        }
        Ok(disk.totals().busy)
    };
    let before = settle()?;
    workload.work(&stack.folder)?;
    let seconds = (settle()? - before).as_secs_f64();
    announce(&format!("{workload:?}: {seconds:.1} s{}", stack.activity()));
    Ok(seconds)
}
