//! The traces that `analyze` and `replay` are given, and the progress through them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use clap::{ArgMatches, Args, Command, FromArgMatches};
use indicatif::{ProgressBar, ProgressFinish};

use super::remote::progress_bar;
use super::{UsageError, output};
use crate::analysis::trace::{
    Format, Input, Layout, Listener, NamedColumns, TraceError, TraceReader, files_of,
    one_path_a_recording,
};
use crate::runtime::locked;

const MAX_HELD_SUMMARIES: usize = 1024;

#[derive(Args)]
struct Given {
    /// A block trace, plain or in gzip, zstd, xz, bzip2, tar or zip; - is standard input
    #[arg(required = true, value_name = "TRACE")]
    paths: Vec<PathBuf>,
    /// The traces' format [default: recognised by content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// The columns of any other table, such as time:ms,op,-,offset:sectors,length:bytes,disk
    ///
    /// The columns are time, op, offset, length, disk, category, and - for one to skip. Times are
    /// in s, ms, us, 100ns or ns. Offsets and lengths are in bytes, sectors or a size such as 4K.
    /// op:0/1 gives the table's own words for a read and a write.
    #[arg(long, value_name = "LIST", conflicts_with = "format", allow_hyphen_values = true)]
    columns: Option<NamedColumns>,
}

pub(super) struct Traces {
    /// One for each trace, so only one of the files that blktrace wrote for a disk.
    pub paths: Vec<PathBuf>,
    layout: Layout,
    /// What was read, and how. It is said at the end, so that a failure's message stands alone.
    summaries: Arc<Mutex<Vec<String>>>,
}

impl Args for Traces {
    fn augment_args(command: Command) -> Command {
        Given::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Given::augment_args_for_update(command)
    }
}

impl FromArgMatches for Traces {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let Given { mut paths, format, columns } = Given::from_arg_matches(matches)?;
        one_path_a_recording(&mut paths);
        let layout = columns.map(Layout::Named).or(format.map(Layout::Of));
        Ok(Self { paths, layout: layout.unwrap_or(Layout::ByContent), summaries: Arc::default() })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|traces| *self = traces)
    }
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
        let size = |path: PathBuf| Some(path.metadata().ok().filter(|it| it.is_file())?.len());
        let bar = match paths.iter().flat_map(|path| files_of(path)).map(size).sum() {
            Some(bytes) => progress_bar("reading", bytes).with_finish(ProgressFinish::AndClear),
            None => output::progress("reading {spinner} {bytes} in {elapsed}"),
        };
        let progress = Arc::new(Progress { bar, summaries: self.summaries.clone() });
        let open =
            |path: &PathBuf| TraceReader::open_as(path, self.layout.clone(), progress.clone());
        paths.iter().map(open).collect()
    }

    /// Says how the traces were read, unless nobody is left to read the result.
    pub(super) fn summarise(&self) {
        if output::has_reader() {
            locked(&self.summaries).iter().for_each(|summary| tracing::info!("{summary}"));
        }
    }
}

/// The bar makes way for each message.
struct Progress {
    bar: ProgressBar,
    summaries: Arc<Mutex<Vec<String>>>,
}

impl Listener for Progress {
    fn watch(&self, input: Input) -> Input {
        Box::new(self.bar.wrap_read(input))
    }

    fn inform(&self, message: &str) {
        let mut summaries = locked(&self.summaries);
        summaries.push(message.to_owned());
        if summaries.len() == MAX_HELD_SUMMARIES {
            self.bar.suspend(|| summaries.drain(..).for_each(|it| tracing::info!("{it}")));
        }
    }

    fn warn(&self, message: &str) {
        self.bar.suspend(|| tracing::warn!("{message}"));
    }
}
