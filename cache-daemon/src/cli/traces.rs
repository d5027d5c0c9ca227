//! The traces that `analyze` and `replay` are given, and the progress through them.

use std::path::{Path, PathBuf};

use indicatif::ProgressFinish;

use super::remote::progress_bar;
use super::{UsageError, output};
use crate::analysis::trace::{Format, Input, TraceError, TraceReader};

#[derive(clap::Args)]
pub(super) struct Traces {
    /// A block trace, plain or packed with gzip, zstd or xz; - is standard input
    #[arg(required = true, value_name = "TRACE")]
    pub paths: Vec<PathBuf>,
    /// The traces' format [default: recognised by content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
}

impl Traces {
    pub(super) fn check(&self) -> Result<(), UsageError> {
        if self.paths.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(UsageError("standard input can be read only once; name - once".to_owned()));
        }
        Ok(())
    }

    /// Opens some of the traces, under a bar that goes when they are dropped.
    pub(super) fn open(&self, paths: &[PathBuf]) -> Result<Vec<TraceReader>, TraceError> {
        let size = |path: &PathBuf| Some(path.metadata().ok().filter(|it| it.is_file())?.len());
        let bar = match paths.iter().map(size).sum() {
            Some(bytes) => progress_bar("reading", bytes).with_finish(ProgressFinish::AndClear),
            None => output::progress("reading {spinner} {bytes} in {elapsed}"),
        };
        let watch = |input| -> Input { Box::new(bar.wrap_read(input)) };
        paths.iter().map(|path| TraceReader::open_as(path, self.format, watch)).collect()
    }
}
