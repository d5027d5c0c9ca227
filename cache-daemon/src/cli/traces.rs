//! The traces that `analyze` and `replay` are given, and the progress through them.

use std::path::{Path, PathBuf};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish};

use super::remote::progress_bar;
use super::{UsageError, output};
use crate::trace::{Format, TraceReader};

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
    /// Opens each trace when it is asked for. The bar goes once they and the iterator are dropped.
    pub(super) fn open(&self) -> Result<impl Iterator<Item = Result<TraceReader>>> {
        if self.paths.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            let problem = "standard input can be read only once; name - once";
            return Err(UsageError(problem.to_owned()).into());
        }
        let bar = self.progress_bar().with_finish(ProgressFinish::AndClear);
        Ok(self.paths.iter().map(move |path| {
            Ok(TraceReader::open_as(path, self.format, |input| Box::new(bar.wrap_read(input)))?)
        }))
    }

    fn progress_bar(&self) -> ProgressBar {
        let size = |path: &PathBuf| Some(path.metadata().ok().filter(|it| it.is_file())?.len());
        match self.paths.iter().map(size).sum() {
            Some(total_bytes) => progress_bar("reading", total_bytes),
            None => output::spinner("reading {spinner} {bytes} in {elapsed}"),
        }
    }
}
