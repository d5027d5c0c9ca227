//! Simulates the cluster's routing, for `cargo xtask bench cluster`.

use ringcache::simulation::balance::{Scheme, Skew, balance};

const SEEDS: u64 = 3;

fn main() {
    println!("The busiest node over the mean, and throughput as a share of the ideal.");
    println!("Each is the worst of {SEEDS} placements.\n");
    println!("| Nodes | Load | Writes | Two layers | Partitioning | Replication |");
    println!("|---|---|---|---|---|---|");
    let cases: [(Skew, &[f64]); 3] = [
        (Skew::CappedZipf, &[0.0, 0.01, 0.1, 0.3, 0.5]),
        (Skew::AllAtHalf, &[0.0, 0.1]),
        (Skew::Zipf, &[0.0, 0.01, 0.1]),
    ];
    for nodes in [64, 1024] {
        for (skew, &writes) in cases.iter().flat_map(|it| it.1.iter().map(|writes| (it.0, writes)))
        {
            let cells =
                [Scheme::TwoLayers, Scheme::Partitioning, Scheme::Replication].map(|scheme| {
                    let runs = (1..=SEEDS).map(|seed| balance(scheme, nodes, skew, writes, seed));
                    let worst = runs.max_by(|one, other| one.imbalance.total_cmp(&other.imbalance));
                    let worst = worst.expect("there are seeds");
                    format!("{:.2}, {:.1}%", worst.imbalance, 100.0 * worst.throughput)
                });
            println!("| {nodes} | {skew:?} | {:.0}% | {} |", 100.0 * writes, cells.join(" | "));
        }
    }
}
