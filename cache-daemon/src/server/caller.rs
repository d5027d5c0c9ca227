//! Whether whoever has given a command still waits for it.

use anyhow::{Result, bail};
use tokio::sync::watch;

/// The default is the daemon itself, which never leaves.
#[derive(Clone, Default)]
pub struct Caller(Option<watch::Receiver<()>>);

impl Caller {
    /// It has gone once the first is dropped.
    pub fn new() -> (watch::Sender<()>, Self) {
        let (presence, caller) = watch::channel(());
        (presence, Self(Some(caller)))
    }

    pub fn has_gone(&self) -> bool {
        self.0.as_ref().is_some_and(|caller| caller.has_changed().is_err())
    }

    pub async fn waits_for<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(mut caller) = self.0.clone() else { return work.await };
        tokio::select! {
            biased;
            result = work => result,
            _ = caller.changed() => bail!("the caller has gone"),
        }
    }
}
