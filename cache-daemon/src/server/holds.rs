//! Drains disks and keeps them complete: for a snapshot, a backup, or a stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use futures_util::future::{join_all, select_all};
use sd_notify::NotifyState;
use tokio::sync::oneshot::{Receiver, channel};

use super::caller::Caller;
use super::daemon::{Daemon, Served};
use super::mailbox::Command;
use crate::config::changes::Changes;
use crate::host::systemd::notify;
use crate::lifecycle::state::DiskState;
use crate::units::format_size;

const PROGRESS_POLL: Duration = Duration::from_secs(1);
/// What systemd is asked to leave for the stop itself, while a drain gets further.
const STOP_TIME: Duration = Duration::from_secs(600);

/// One disk is complete while this lives, unless `broken` has ended.
struct Hold {
    name: String,
    broken: Receiver<Result<()>>,
    _counted: Arc<()>,
}

pub struct Holds(Vec<Hold>);

impl Holds {
    /// Ends once a disk is no longer kept complete.
    pub async fn broken(&mut self) -> anyhow::Error {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let (_, nth, _) = select_all(self.0.iter_mut().map(|hold| &mut hold.broken)).await;
        anyhow!("{} has been detached or stopped", self.0[nth].name)
    }
}

async fn hold(disk: &Served) -> Result<Hold> {
    let (held, broken) = channel::<Result<()>>();
    disk.mailbox.ask(|drained| Command::Hold { drained, held }).await?;
    Ok(Hold { name: disk.export.name.clone(), broken, _counted: disk.holds.clone() })
}

/// One disk's failure does not keep the others from being drained and held.
async fn hold_each(disks: &[Arc<Served>]) -> (Holds, Result<()>) {
    let (mut holds, mut outcome): (Vec<Hold>, _) = (Vec::new(), Ok(()));
    for held in join_all(disks.iter().map(|disk| hold(disk))).await {
        outcome = outcome.and(held.map(|it| holds.push(it)));
    }
    (Holds(holds), outcome)
}

impl Daemon {
    /// Without a name it is all disks.
    pub async fn hold(&self, name: Option<&str>) -> Result<Holds> {
        let disks = match name {
            Some(name) => vec![self.lifecycle.disks.handle(name)?],
            None => self.all_served(),
        };
        let (holds, outcome) = hold_each(&disks).await;
        outcome.and_then(|()| name.map_or_else(|| self.check_all_held(&holds), |_| Ok(())))?;
        Ok(holds)
    }

    /// No disk may be absent with dirty data, or have come since.
    pub fn check_all_held(&self, holds: &Holds) -> Result<()> {
        for (name, state) in self.lifecycle.disks.all() {
            let may_be_complete = match state {
                DiskState::Missing(it) => {
                    it.dirty_bytes.is_none() && self.lifecycle.missing_cache().is_none()
                }
                DiskState::Refused(_) | DiskState::Attaching(..) => false,
                _ => holds.0.iter().any(|it| it.name == name),
            };
            ensure!(
                may_be_complete,
                "{name} was not served, and may lack dirty data; the others are drained, so see ringcache status"
            );
        }
        Ok(())
    }

    /// Clients are served meanwhile. It gives up once no dirty data has moved for the I/O timeout.
    pub async fn drain_for_stop(&self) -> (Option<Holds>, Result<()>) {
        let dirty_bytes =
            || self.all_served().iter().map(|it| it.stats.dirty_bytes.get()).sum::<u64>();
        tracing::info!(
            "draining {} first; a second signal stops at once",
            format_size(dirty_bytes())
        );
        let unlimited = Changes { drain_rate: "off".parse().ok(), ..Changes::default() };
        let _ = self.set(None, unlimited, Caller::default()).await;
        let watch = async {
            let patience =
                Duration::from_nanos(self.lifecycle.rules.io_timeout_ns) + 2 * PROGRESS_POLL;
            let (mut least_bytes, mut moved) = (u64::MAX, Instant::now());
            while moved.elapsed() < patience {
                if dirty_bytes() < least_bytes {
                    (least_bytes, moved) = (dirty_bytes(), Instant::now());
                    notify(NotifyState::ExtendTimeoutUsec(STOP_TIME.as_micros() as u32));
                }
                tokio::time::sleep(PROGRESS_POLL).await;
            }
        };
        let disks = self.all_served();
        tokio::select! {
            (holds, outcome) = hold_each(&disks) => {
                let outcome = outcome.and_then(|()| self.check_all_held(&holds));
                (Some(holds), outcome)
            }
            () = watch => {
                let problem = "the drain gets no further, so dirty data stays in the cache; check the disks";
                (None, Err(anyhow!(problem)))
            }
        }
    }
}
