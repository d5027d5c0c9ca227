//! Keeps the operator's commands apart from the daemon's own tries of a disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::timeout;

use crate::config::serve::Config;

/// How long a command waits for a try that is under way.
const TURN_PATIENCE: Duration = Duration::from_secs(5);

/// For each configured name, a lock. It says whether the disk has been taken up unasked, and no
/// command has learnt of that.
pub struct Turns(BTreeMap<String, Arc<Mutex<bool>>>);

impl Turns {
    pub fn of(config: &Config) -> Self {
        Self(config.disk.iter().map(|disk| (disk.name.clone(), Arc::default())).collect())
    }

    pub async fn take(&self, name: &str) -> Option<OwnedMutexGuard<bool>> {
        timeout(TURN_PATIENCE, self.0.get(name)?.clone().lock_owned()).await.ok()
    }
}
