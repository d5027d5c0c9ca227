//! Runs the simulation for `cargo xtask simulate`.

use std::process::ExitCode;

use clap::Parser;
use ringcache::simulation::{Tally, simulate};

#[derive(Parser)]
#[command(bin_name = "cargo xtask simulate")]
struct Args {
    /// Go through seeds until this many power cuts have happened
    #[arg(long, default_value_t = 1_000_000)]
    power_cuts: u64,
    /// The seed to start from
    #[arg(long, default_value_t = 0)]
    first_seed: u64,
    /// Replay this seed alone, with the engine's log
    #[arg(long, conflicts_with_all = ["power_cuts", "first_seed"])]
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
    let mut tally = Tally::default();
    for seed in args.seed.unwrap_or(args.first_seed).. {
        let played = std::panic::catch_unwind(move || simulate(seed, &mut tally).map(|()| tally));
        match played.unwrap_or_else(|_| Err("a panic".to_owned())) {
            Ok(total) => tally = total,
            Err(violation) => {
                println!("VIOLATION after {} power cuts: {violation}", tally.power_cuts);
                println!("Replay it with: cargo xtask simulate --seed {seed}");
                return ExitCode::FAILURE;
            }
        }
        if args.seed.is_some() || tally.power_cuts >= args.power_cuts {
            println!("No violation, up to seed {seed}: {tally:#?}");
            break;
        }
        if seed % 1000 == 999 {
            eprintln!("{} power cuts", tally.power_cuts);
        }
    }
    ExitCode::SUCCESS
}
