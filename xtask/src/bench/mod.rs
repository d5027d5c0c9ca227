//! `cargo xtask bench`: one file a benchmark.

mod curves;

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Bench {
    /// The error and speed of `analyze`, against exact curves
    Curves {
        /// Holds reference-curves.tsv (trace, cache_bytes, miss_ratio) and each TRACE.csv.zst
        dir: PathBuf,
    },
}

impl Bench {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Curves { dir } => curves::run(&dir),
        }
    }
}
