//! `cargo xtask`: set-up, tests and benchmarks.

mod bench;
mod cluster;
mod demo;
mod fuzz;
mod guest;
mod package;
mod packages;
mod probe;
mod shell;
mod test;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about)]
enum Task {
    /// Build the probe and the daemon, and show them at work on a scratch disk
    BuildAndLoad {
        /// Arguments for `ringcache serve`. If they name disks, it serves those and drives no workload
        #[arg(last = true)]
        serve: Vec<OsString>,
    },
    /// Run etcd, a home, nodes and gateways on this host, until Ctrl-C
    Cluster(cluster::Args),
    /// Install the test tools, then run rustfmt, clippy and every test
    Test(test::Selection),
    /// Run the engine through simulated power cuts and faults; --help lists its options
    #[command(disable_help_flag = true)]
    Simulate {
        #[arg(allow_hyphen_values = true)]
        options: Vec<OsString>,
    },
    /// Run one of the targets in fuzz/fuzz_targets
    Fuzz {
        target: String,
        #[arg(long, default_value_t = 60)]
        seconds: u64,
    },
    /// Rebuild the committed probe, if its source has changed
    Probe,
    /// Build the Debian package, and print its path
    Package(package::Args),
    /// Measure the product
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Serve an NBD export as a FUSE file, for `bench programs`
    #[command(hide = true)]
    Bridge { parent_id: i32, folder: PathBuf, socket: PathBuf, export: String },
}

fn main() -> ExitCode {
    let result = match Task::parse() {
        Task::BuildAndLoad { serve } => demo::run(&serve),
        Task::Cluster(args) => cluster::run(&args),
        Task::Test(selection) => test::run(&selection),
        Task::Simulate { options } => {
            shell::run(shell::cargo("run --locked --release --example simulate --").args(options))
        }
        Task::Fuzz { target, seconds } => fuzz::fuzz(&target, seconds),
        Task::Probe => probe::build_if_stale(),
        Task::Package(args) => package::build(&args),
        Task::Bench(bench) => bench.run(),
        Task::Bridge { parent_id, folder, socket, export } => {
            support::serve_bridge(parent_id, &folder, &socket, &export)
        }
    };
    if let Err(error) = result {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
