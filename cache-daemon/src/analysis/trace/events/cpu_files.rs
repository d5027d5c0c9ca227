//! blktrace writes one file for each CPU: `sdb.blktrace.0`, `sdb.blktrace.1` and so on.

use std::collections::HashSet;
use std::fs::File;
use std::path::{Path, PathBuf};

use crate::analysis::trace::cells::digits;
use crate::analysis::trace::packing::{self, Content};

pub(in super::super) const MAX_CPU_FILES: usize = 4096;

/// `sdb` and 3 for `sdb.blktrace.3`, which may be packed.
pub(in super::super) fn split_name(name: &str) -> Option<(&str, u64)> {
    let (base, end) = name.rsplit_once(".blktrace.")?;
    let packed = [".gz", ".xz", ".zst", ".bz2"].iter().find_map(|it| end.strip_suffix(it));
    Some((base, digits(packed.unwrap_or(end).as_bytes())?))
}

/// The files of the recording that a path names by one of them, or by their base name.
/// Empty for any other path.
pub(in super::super) fn recording_of(path: &Path) -> Vec<PathBuf> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let base = match split_name(&name) {
        Some((base, _)) if is_binary_or_empty(path) => base,
        None if path != Path::new("-") && !path.exists() => {
            name.strip_suffix(".blktrace").unwrap_or(&name)
        }
        _ => return Vec::new(),
    };
    let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let sibling = |entry: std::fs::DirEntry| {
        let name = entry.file_name();
        let (_, cpu) = split_name(&name.to_string_lossy()).filter(|it| it.0 == base)?;
        Some((cpu, path.with_file_name(name)))
    };
    let mut files: Vec<_> =
        folder.read_dir().into_iter().flatten().flatten().filter_map(sibling).collect();
    // A packed copy beside a file must not count as well.
    files.sort();
    files.dedup_by_key(|file| file.0);
    files.into_iter().map(|file| file.1).collect()
}

fn is_binary_or_empty(path: &Path) -> bool {
    let Some(file) = path.is_file().then(|| File::open(path).ok()).flatten() else { return false };
    matches!(packing::open(Box::new(file), &mut 0), Ok(Content::Blktrace(_) | Content::Blank(_)))
}

/// Keeps one path for each of blktrace's recordings, since that path stands for all of its files.
pub fn one_path_a_recording(paths: &mut Vec<PathBuf>) {
    let mut covered = HashSet::new();
    let real = |path: &PathBuf| path.canonicalize().unwrap_or(path.clone());
    paths.retain(|path| {
        if covered.contains(&real(path)) {
            return false;
        }
        recording_of(path).iter().all(|file| covered.insert(real(file)))
    });
}

/// The files that are read for a path.
pub fn files_of(path: &Path) -> Vec<PathBuf> {
    Some(recording_of(path)).filter(|files| !files.is_empty()).unwrap_or(vec![path.to_owned()])
}
