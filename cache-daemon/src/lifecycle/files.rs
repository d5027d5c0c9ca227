//! Opens, creates and formats the devices and files of a cache.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};

use super::cache::{Unusable, cache_fails};
use super::format::{Consent, DataHints, Survey};
use super::markers::CacheLabel;
use crate::device::failure::unanswered;
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::engine::format::superblock::{Contents, Superblock};
use crate::engine::members::reach::Reach;
use crate::engine::members::roster::{Member, MemberFile};
use crate::units::{BLOCK_BYTES, SECOND_NS, format_size};

/// Opening waits this long for a device that is still held, beside the timeout.
const OPEN_MARGIN_NS: u64 = 5 * SECOND_NS;

/// The host's part. Each call may block.
pub trait CacheFiles: Send + Sync {
    /// `None` if there is nothing at the path.
    fn open(&self, path: &Path) -> Result<Option<Arc<dyn MemberFile>>>;

    /// Fails for a path at which no file is to be made.
    fn check_place(&self, path: &Path) -> Result<()>;

    fn create(&self, path: &Path, size_bytes: u64) -> Result<()>;

    /// False while somebody may still be copying a file there.
    fn is_settled(&self, path: &Path) -> bool;

    fn data_hints(&self, file: &dyn MemberFile) -> Result<DataHints>;

    fn label(&self, path: &Path) -> CacheLabel;

    /// With an id that no other cache has.
    fn new_layout(&self, size_bytes: u64) -> Result<Layout, String>;

    /// Says what is unwise about the members of a cache.
    fn warnings(&self, members: &[Arc<Member>]) -> Vec<String>;
}

/// A device that has been opened and looked at, and not written.
#[derive(Clone)]
pub struct Surveyed {
    pub member: Arc<Member>,
    pub survey: Survey,
}

impl Surveyed {
    pub fn superblock(&self) -> Option<Superblock> {
        if let Contents::Cache(superblock) = self.survey.contents { Some(superblock) } else { None }
    }
}

/// One thread's way to the host's files.
#[derive(Clone)]
pub struct CacheAccess {
    pub reach: Rc<Reach>,
    pub files: Arc<dyn CacheFiles>,
    /// See `StartLimits`.
    pub scanned_segments: u32,
}

impl CacheAccess {
    /// Runs a call that may block.
    pub async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&dyn CacheFiles) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let files = self.files.clone();
        self.reach.runtime.off_thread(move || call(&*files)).await?
    }

    /// Runs a call about a path that may never end, as on a network filesystem.
    pub async fn ask<T: Send + 'static>(
        &self,
        path: &Path,
        call: impl FnOnce(&dyn CacheFiles, &Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (runtime, own_path) = (&self.reach.runtime, path.to_owned());
        let deadline_ns = runtime.now_ns() + self.reach.timeout_ns + OPEN_MARGIN_NS;
        let answer =
            runtime.until(deadline_ns, self.call(move |files| call(files, &own_path))).await;
        answer.unwrap_or_else(|| Err(cache_fails(&path.display().to_string(), &unanswered())))
    }

    pub async fn label(&self, path: &Path) -> CacheLabel {
        let unknown = |_| CacheLabel { path: path.display().to_string(), ..CacheLabel::default() };
        self.ask(path, |files, path| Ok(files.label(path))).await.unwrap_or_else(unknown)
    }

    pub async fn open(&self, path: &Path) -> Result<Option<Surveyed>> {
        let Some(file) = self.ask(path, |files, path| files.open(path)).await? else {
            return Ok(None);
        };
        let shown = path.display().to_string();
        let is_there = file.is_file() || file.size_bytes() > 0;
        ensure!(is_there, Unusable(format!("{shown} is missing or empty; check the path")));
        let member = Member::new(0, path, file);
        let survey = Survey::of(&self.reach.alone(&member), &shown).await?;
        Ok(Some(Surveyed { member, survey }))
    }

    pub async fn open_existing(&self, path: &Path) -> Result<Surveyed> {
        let missing =
            || anyhow!("cannot open {}: there is no such file; check the path", path.display());
        self.open(path).await?.ok_or_else(missing)
    }

    pub async fn create(&self, path: &Path, size_bytes: u64) -> Result<Surveyed> {
        let own_path = path.to_owned();
        self.call(move |files| files.create(&own_path, size_bytes)).await?;
        self.open_existing(path).await
    }

    /// Looks at a member's size again, and gives a file a new one.
    pub async fn fit(&self, member: &Member, size_bytes: Option<u64>) -> Result<()> {
        let file = member.file.clone();
        self.call(move |_| file.fit(size_bytes)).await
    }

    /// See `Survey::check_format`.
    pub async fn check_format(&self, found: &Surveyed, consent: Consent) -> Result<Vec<Record>> {
        let (Surveyed { member, survey }, file) = (found, found.member.file.clone());
        let hints = match survey.contents {
            Contents::NoCache => self.ask(&member.path, move |it, _| it.data_hints(&*file)).await?,
            _ => DataHints::default(),
        };
        survey.check_format(&self.reach.alone(member), consent, &hints).await
    }

    /// The layout that a new cache at `path` would have. Nothing is written.
    pub fn plan_layout(
        &self,
        path: &Path,
        found: Option<&Surveyed>,
        size_bytes: Option<u64>,
    ) -> Result<Layout> {
        let (shown, file) = (path.display(), found.map(|it| &it.member.file));
        let Some(size_bytes) = size_bytes.or(file.map(|it| it.size_bytes()).filter(|&it| it > 0))
        else {
            let next = "check the path, or give --cache-size to create it";
            bail!(Unusable(format!("{shown} is missing or empty; {next}")));
        };
        found.map_or(Ok(()), |it| check_room(&it.member, size_bytes))?;
        self.files.new_layout(size_bytes).map_err(|error| anyhow!("{shown}: {error}"))
    }

    /// Formats what was found, or else a new file. `records` are those of `check_format`.
    pub async fn format(
        &self,
        path: &Path,
        found: Option<Surveyed>,
        layout: Layout,
        records: Vec<Record>,
    ) -> Result<Surveyed> {
        let Surveyed { member, mut survey } = match found {
            Some(found) => found,
            None => self.create(path, layout.size_bytes).await?,
        };
        let (is_file, found_bytes) = (member.file.is_file(), member.file.size_bytes());
        let resizes = found_bytes / BLOCK_BYTES != layout.size_bytes / BLOCK_BYTES;
        // The old superblock goes before the file shrinks, and the file grows before it is written.
        let grows = is_file && found_bytes < layout.size_bytes;
        if grows {
            self.fit(&member, Some(layout.size_bytes)).await?;
        }
        // A hole in a file would give up the space that is reserved for it.
        survey.format(&self.reach.alone(&member), layout, records, !is_file).await?;
        if is_file && !grows {
            self.fit(&member, Some(if resizes { layout.size_bytes } else { found_bytes })).await?;
        }
        Ok(Surveyed { member, survey })
    }
}

/// A file can be made larger, and a device cannot.
pub(super) fn check_room(member: &Member, size_bytes: u64) -> Result<()> {
    let (found, wanted) = (format_size(member.file.size_bytes()), format_size(size_bytes));
    ensure!(
        member.file.is_file() || member.file.size_bytes() >= size_bytes,
        "{} has {found}, not {wanted}; lower --cache-size or leave it out",
        member.path.display()
    );
    Ok(())
}
