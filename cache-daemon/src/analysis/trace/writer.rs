//! Writes the project's own trace format.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use liblzma::write::XzEncoder;

use super::packing::{self, Content};
use super::{HEADER, TraceError};
use crate::model::access::{Access, Op};
use crate::text::{can_steer, printable};

/// The optional columns of a trace.
#[derive(Clone, Copy, Debug, Default)]
pub struct TraceColumns {
    pub disk: bool,
    pub category: bool,
}

enum Output {
    Plain(File),
    Gzip(GzEncoder<File>),
    Xz(XzEncoder<File>),
    Zstd(zstd::Encoder<'static, File>),
}

impl Output {
    fn inner(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(file) => file,
            Self::Gzip(encoder) => encoder,
            Self::Xz(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner().flush()
    }
}

pub struct TraceWriter {
    file: String,
    output: BufWriter<Output>,
    columns: TraceColumns,
}

impl TraceWriter {
    /// Compresses if the name ends in `.zst`, `.gz` or `.xz`.
    /// Replaces an older trace, but no other data.
    pub fn create(path: &Path, columns: TraceColumns) -> Result<Self, TraceError> {
        let file = printable(&path.to_string_lossy());
        if holds_other_data(path) {
            let problem = "it exists and is not a trace, so it was left alone; name another file";
            return Err(TraceError { file, line: None, problem: problem.to_owned() });
        }
        let output = start(path, columns).map_err(|error| unwritable(&file, &error))?;
        Ok(Self { file, output, columns })
    }

    /// `disk` and `category` are names, and are ignored unless the trace has their column.
    pub fn write(&mut self, access: &Access, disk: &str, category: &str) -> Result<(), TraceError> {
        self.write_row(access, disk, category).map_err(|error| unwritable(&self.file, &error))
    }

    fn write_row(&mut self, access: &Access, disk: &str, category: &str) -> io::Result<()> {
        let Access { time_ns, offset_bytes, length_bytes, .. } = *access;
        let op = match access.op {
            Op::Read => 'R',
            Op::Write => 'W',
            Op::Discard => 'D',
            Op::Flush => 'F',
        };
        write!(self.output, "{},{op},{offset_bytes},{length_bytes}", time_ns / 1000)?;
        for (wanted, name) in [(self.columns.disk, disk), (self.columns.category, category)] {
            if wanted {
                write!(self.output, ",{}", cell(name))?;
            }
        }
        self.output.write_all(b"\n")
    }

    /// Completes the file. Without this, its end may be missing.
    pub fn finish(mut self) -> Result<(), TraceError> {
        let result = self.output.flush().and_then(|()| match self.output.get_mut() {
            Output::Plain(_) => Ok(()),
            Output::Gzip(encoder) => encoder.try_finish(),
            Output::Xz(encoder) => encoder.try_finish(),
            Output::Zstd(encoder) => encoder.do_finish(),
        });
        result.map_err(|error| unwritable(&self.file, &error))
    }
}

fn start(path: &Path, columns: TraceColumns) -> io::Result<BufWriter<Output>> {
    let file = File::create(path)?;
    // The fastest levels, since a recording must keep up with the disk.
    let mut output = BufWriter::new(match path.extension().and_then(|end| end.to_str()) {
        Some("zst") => {
            let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
            encoder.include_checksum(true)?;
            Output::Zstd(encoder)
        }
        Some("gz") => Output::Gzip(GzEncoder::new(file, Compression::fast())),
        Some("xz") => Output::Xz(XzEncoder::new(file, 0)),
        _ => Output::Plain(file),
    });
    let disk = if columns.disk { ",disk" } else { "" };
    let category = if columns.category { ",category" } else { "" };
    writeln!(output, "{HEADER}{disk}{category}")?;
    output.flush()?;
    Ok(output)
}

/// A slip such as `--record /dev/sdb` must not destroy a disk or an image.
fn holds_other_data(path: &Path) -> bool {
    let Ok(metadata) = fs::metadata(path) else { return false };
    if !metadata.is_file() || metadata.len() == 0 {
        return metadata.file_type().is_block_device();
    }
    let mut start = [0; HEADER.len()];
    match File::open(path).and_then(|file| packing::open(Box::new(file), &mut 0)) {
        Ok(Content::Text(mut text)) => {
            text.read_exact(&mut start).is_err() || start != HEADER.as_bytes()
        }
        _ => true,
    }
}

/// A name as one cell on one line, which a spreadsheet will not take for a formula.
fn cell(name: &str) -> Cow<'_, str> {
    let is_formula = name.trim_start().starts_with(['=', '+', '-', '@']);
    // Some spreadsheets cut at semicolons, which would start a cell within the name.
    if !is_formula && !name.contains(|c: char| ",;\"".contains(c) || can_steer(c)) {
        return name.into();
    }
    let text = name.replace('"', "\"\"").replace(can_steer, "?");
    format!("\"{}{text}\"", if is_formula { "'" } else { "" }).into()
}

fn unwritable(file: &str, error: &io::Error) -> TraceError {
    let problem = format!("cannot write the trace: {error}; check the folder and its free space");
    TraceError { file: file.to_owned(), line: None, problem }
}
