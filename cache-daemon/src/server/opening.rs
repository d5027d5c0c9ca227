//! Opens a disk on a thread of its own, since it may never answer.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow};
use tokio::sync::oneshot;

use crate::host::disk::OpenDisk;
use crate::lifecycle::identity::Identity;
use crate::runtime::helper_thread;

/// The error of a disk that is not there, as opposed to one that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Missing(anyhow::Error);

pub struct Opening {
    identity: Arc<OnceLock<Identity>>,
    result: oneshot::Receiver<Result<OpenDisk>>,
}

impl Opening {
    /// `check` may block too.
    pub fn begin(
        path: PathBuf,
        read_only: bool,
        check: impl FnOnce(&Path) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let (identity, (answer, result)) =
            (Arc::<OnceLock<Identity>>::default(), oneshot::channel());
        let found = identity.clone();
        let open = move || {
            check(&path)?;
            let opened = OpenDisk::open(&path, read_only, |it| drop(found.set(it.clone())));
            opened.map_err(|it| if OpenDisk::is_missing(&path) { Missing(it).into() } else { it })
        };
        helper_thread().name("open".to_owned()).spawn(|| drop(answer.send(open())))?;
        Ok(Self { identity, result })
    }

    /// It is known before the disk has answered.
    pub fn identity(&self) -> Option<Identity> {
        self.identity.get().cloned()
    }

    /// It may be dropped and called again.
    pub async fn opened(&mut self) -> Result<OpenDisk> {
        (&mut self.result).await.unwrap_or_else(|error| Err(anyhow!(error)))
    }
}
