//! Runs the simulation for `cargo xtask simulate`.

use std::process::ExitCode;

use clap::Parser;
use ringcache::simulation::{Tally, simulate, simulate_hardware};

#[derive(Parser)]
#[command(bin_name = "cargo xtask simulate")]
struct Args {
    /// Go through seeds until this many kills and power cuts have happened
    #[arg(long, alias = "power-cuts", default_value_t = 1_000_000)]
    crashes: u64,
    /// Change the cache's devices and size under its clients, in place of meddling between runs
    #[arg(long)]
    hardware: bool,
    /// Report each seed that fails, and go on
    #[arg(long)]
    keep_going: bool,
    /// The seed to start from
    #[arg(long, default_value_t = 0)]
    first_seed: u64,
    /// Replay this seed alone, with the engine's log
    #[arg(long, conflicts_with_all = ["crashes", "first_seed"])]
    seed: Option<u64>,
}

fn main() -> ExitCode {
    let args = Args::parse();
    if args.seed.is_some() {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_target(false)
            .without_time()
            .init();
    }
    let (mut tally, mut violations) = (Tally::default(), 0);
    let (simulate, flag): (fn(u64, &mut Tally) -> _, &str) =
        if args.hardware { (simulate_hardware, " --hardware") } else { (simulate, "") };
    let crashes = |tally: &Tally| tally.kills + tally.power_cuts;
    for seed in args.seed.unwrap_or(args.first_seed).. {
        let played = std::panic::catch_unwind(move || simulate(seed, &mut tally).map(|()| tally));
        match played.unwrap_or_else(|_| Err("a panic".to_owned())) {
            Ok(total) => tally = total,
            Err(violation) => {
                println!("VIOLATION after {} crashes: {violation}", crashes(&tally));
                println!("Replay it with: cargo xtask simulate{flag} --seed {seed}");
                violations += 1;
            }
        }
        if args.seed.is_some()
            || crashes(&tally) >= args.crashes
            || violations > 0 && !args.keep_going
        {
            println!("{violations} violations, up to seed {seed}: {tally:#?}");
            break;
        }
        if seed % 1000 == 999 {
            eprintln!("{} crashes", crashes(&tally));
        }
    }
    if violations == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
