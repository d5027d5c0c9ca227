//! The traces in what the user has named: one file, the files of blktrace's CPUs, or an archive.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::disks::disk_name_of;
use super::events::cpu_files::{self, MAX_CPU_FILES};
use super::packing::{self, Content, Input, Member, Members, Spool};
use super::part::{Part, Voice};
use super::recognition::Layout;
use super::{Problem, TraceError};
use crate::text::printable;

/// How the names of the papers that go with published traces start. They may quote a header.
const PAPERS: [&str; 9] =
    ["readme", "license", "licence", "copying", "disclaimer", "md5", "sha1sum", "sha256sum", "._"];

/// A part, and the names that its disk may have if its rows name none.
pub(super) struct Named {
    pub part: Part,
    pub disk_names: [String; 2],
}

pub(super) struct Parts {
    voice: Voice,
    layout: Layout,
    members: Members,
    pub is_archive: bool,
    /// blktrace's files wait for the end of the archive, when all of them are known.
    spool: Option<Spool>,
    cpu_files: Vec<Input>,
    /// Why the likeliest member is no trace.
    best_cause: Option<TraceError>,
}

impl Parts {
    pub(super) fn new(layout: Layout, voice: Voice) -> Self {
        let (members, cpu_files) = (Members::default(), Vec::new());
        Self { voice, layout, members, is_archive: false, spool: None, cpu_files, best_cause: None }
    }

    pub(super) fn first_of_path(&mut self, path: &Path) -> Result<Named, TraceError> {
        let files = cpu_files::recording_of(path);
        if files.is_empty() {
            let input = self.open(path).map_err(|error| self.voice.error(error.into()))?;
            return self.first_of(input, &disk_name_of(path));
        }
        for file in &files {
            self.add_cpu_file(file).map_err(|error| self.voice_of(file).error(error.into()))?;
        }
        self.recording().map_err(|problem| self.voice.error(problem))
    }

    pub(super) fn first_of(&mut self, input: Input, disk_name: &str) -> Result<Named, TraceError> {
        let (mut layers, voice) = (0, self.voice.clone());
        let content = packing::open(input, &mut layers).map_err(|it| voice.error(it.into()))?;
        let part = self.part_of(content, "", layers, voice.clone());
        if let Some(part) = part.map_err(|problem| voice.error(problem))? {
            return Ok(Named { part, disk_names: [disk_name; 2].map(str::to_owned) });
        }
        self.is_archive = true;
        let empty =
            || voice.error(Problem::at(None, "the archive holds no trace; check its members"));
        self.next()?.ok_or_else(|| self.best_cause.take().unwrap_or_else(empty))
    }

    /// The archive's next trace.
    pub(super) fn next(&mut self) -> Result<Option<Named>, TraceError> {
        while let Some(member) = self.members.next().map_err(|it| self.voice.error(it.into()))? {
            let file = format!("{} in {}", printable(&member.path), self.voice.file);
            let voice = Voice { file, ..self.voice.clone() };
            let disk_names = [disk_name_of(Path::new(&member.path)), member.path.clone()];
            match self.member(member, &voice) {
                Ok(Some(part)) => return Ok(Some(Named { part, disk_names })),
                Ok(None) => {}
                Err(problem) if problem.is_foreign => {
                    voice.warn(problem.line, &format!("passed over, as {}", problem.text));
                    self.best_cause.get_or_insert(voice.error(problem));
                }
                Err(problem) => return Err(voice.error(problem)),
            }
        }
        if self.cpu_files.is_empty() {
            return Ok(None);
        }
        self.recording().map(Some).map_err(|problem| self.voice.error(problem))
    }

    fn member(&mut self, member: Member, voice: &Voice) -> Result<Option<Part>, Problem> {
        let Member { path, mut layers, input } = member;
        let name = path.rsplit(['/', '\\']).next().unwrap_or_default().to_ascii_lowercase();
        if PAPERS.iter().any(|start| name.starts_with(start)) || name.ends_with(".md") {
            voice.inform("passed over, as by its name it is no trace");
            return Ok(None);
        }
        let content = packing::open(input, &mut layers).map_err(|error| Problem {
            is_foreign: error.kind() == ErrorKind::Unsupported,
            ..error.into()
        })?;
        let input = match content {
            Content::Blktrace(input) | Content::Blank(input)
                if cpu_files::split_name(&name).is_some() =>
            {
                input
            }
            content => return self.part_of(content, &path, layers, voice.clone()),
        };
        let spool = match &mut self.spool {
            Some(spool) => spool,
            none => none.insert(Spool::new()?),
        };
        let kept = spool.keep(input)?;
        self.keep_cpu_file(kept)?;
        Ok(None)
    }

    /// `None` for an archive, whose members then come next.
    fn part_of(
        &mut self,
        content: Content,
        path: &str,
        layers: usize,
        voice: Voice,
    ) -> Result<Option<Part>, Problem> {
        match content {
            Content::Text(input) | Content::Blank(input) => {
                Part::of_text(input, &self.layout, voice).map(Some)
            }
            Content::Blktrace(input) => {
                Part::of_blktrace(vec![input], &self.layout, voice).map(Some)
            }
            Content::Archive(archive) => {
                self.members.enter(archive, path, layers);
                Ok(None)
            }
        }
    }

    fn open(&self, path: &Path) -> io::Result<Input> {
        Ok(self.voice.listener.watch(Box::new(File::open(path)?)))
    }

    fn voice_of(&self, path: &Path) -> Voice {
        Voice { file: printable(&path.to_string_lossy()), ..self.voice.clone() }
    }

    fn add_cpu_file(&mut self, path: &Path) -> io::Result<()> {
        match packing::open(self.open(path)?, &mut 0)? {
            Content::Blktrace(input) | Content::Blank(input) => self.keep_cpu_file(input),
            _ => Err(packing::refusal(
                "it is no file of blktrace's, unlike those beside it; move it",
            )),
        }
    }

    fn keep_cpu_file(&mut self, input: Input) -> io::Result<()> {
        if self.cpu_files.len() == MAX_CPU_FILES {
            let advice = format!("blktrace has over {MAX_CPU_FILES} files here; name one disk's");
            return Err(packing::refusal(advice));
        }
        self.cpu_files.push(input);
        Ok(())
    }

    fn recording(&mut self) -> Result<Named, Problem> {
        let files = std::mem::take(&mut self.cpu_files);
        let part = Part::of_blktrace(files, &self.layout, self.voice.clone())?;
        Ok(Named { part, disk_names: Default::default() })
    }
}
