//! Attaches the configured disks: at the start, and whenever one that was not served comes within reach.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::daemon::Daemon;
use super::devices::{StartingDisk, patience};
use super::opening::{Missing, Opening};
use super::worker::{self, Arrival, Source};
use crate::config::serve::{Config, DiskSpec};
use crate::host::sysfs::is_kernel_name;
use crate::lifecycle::decision::Refusal;
use crate::lifecycle::export::NameUnconfirmed;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::start::{Choices, missing_problem, others};
use crate::lifecycle::state::{Absence, DiskState};
use crate::runtime::back_off::BackOff;
use crate::runtime::locked;
use crate::units::SECOND_NS;

/// Between tries of a disk that is there and fails. One that is missing gets the shortest.
const PAUSES_NS: std::ops::Range<u64> = SECOND_NS..30 * SECOND_NS;

/// Each attach takes threads and memory for a moment, so a start begins few at a time. One that takes
/// longer than this makes way for the next.
const ATTACHES_AT_ONCE: usize = 6;
const HEAD_START: Duration = Duration::from_millis(30);

/// The end of an attach of the start, which may still be under way.
type Outcome = BoxFuture<'static, Result<()>>;

/// Returns once each disk is served, has failed, or is silent. Those are then tried again.
pub async fn attach_all(
    daemon: &Arc<Daemon>,
    config: &Arc<Config>,
    (disks, configured): (Vec<StartingDisk>, &[Configured]),
    choices: &Choices,
) -> Result<()> {
    let table = &daemon.lifecycle.disks;
    let arrival = |index: usize| {
        let spec = config.disk[index].clone();
        let (choice, others) = (choices.get(&spec.name).copied(), others(configured, index));
        move |disk| Arrival { choice, others, ..Arrival::new(spec, Source::Open(disk)) }
    };
    let (mut open, mut outcomes) = (BTreeMap::new(), BTreeMap::<usize, Outcome>::new());
    let (mut late, mut specs): (Vec<usize>, Vec<DiskSpec>) = (Vec::new(), config.disk.clone());
    for (index, disk) in disks.into_iter().enumerate() {
        let name = &configured[index].name;
        match disk {
            StartingDisk::Open(disk) => {
                // The kernel may have given the disk another name.
                specs[index].path.clone_from(&disk.path);
                open.insert(index, disk);
            }
            StartingDisk::Late(mut opening) => {
                let (daemon, arrival, name) = (daemon.clone(), arrival(index), name.clone());
                let read_only = config.is_read_only(&config.disk[index]);
                let attach = async move {
                    let disk = opening.opened().await?;
                    let disk = tokio::task::block_in_place(|| disk.reopen(read_only))?;
                    // Its identity may have come too late for the start's check of the names.
                    let path = disk.path.clone();
                    let had_name = daemon.lifecycle.folder.had_name(&name, &disk.identity);
                    ensure!(
                        !is_kernel_name(&path) || had_name != Some(false),
                        another_disk(&name, &path)
                    );
                    attach_if_awaited(daemon, arrival(disk)).await
                };
                outcomes.insert(index, attach.boxed());
                late.push(index);
            }
            StartingDisk::Missing => {
                table.miss(name, Absence { problem: missing_problem(name), ..Absence::default() });
            }
        }
    }
    let (open, outcomes) = (RefCell::new(open), RefCell::new(outcomes));
    let turns = Semaphore::new(ATTACHES_AT_ONCE);
    let attach = async |index: usize| {
        let Some(disk) = open.borrow_mut().remove(&index) else { return Ok(()) };
        let (on_silence, silent) = oneshot::channel::<()>();
        let arrival =
            Arrival { on_silence: Some((patience(config), on_silence)), ..arrival(index)(disk) };
        let turn = turns.acquire().await;
        let mut attached =
            tokio::spawn(worker::spawn(daemon.clone(), arrival)).map(|it| it?).boxed();
        if let Ok(result) = timeout(HEAD_START, &mut attached).await {
            attached = std::future::ready(result).boxed();
        }
        drop(turn);
        tokio::select! {
            biased;
            result = &mut attached => {
                if let Some(refusal) = result.as_ref().err().and_then(|it| it.downcast_ref::<Refusal>()) {
                    let refused = std::future::ready(Err(refusal.clone().into()));
                    outcomes.borrow_mut().insert(index, refused.boxed());
                }
                result
            }
            Ok(()) = silent => {
                table.stall(&configured[index].name, configured[index].identity.clone());
                outcomes.borrow_mut().insert(index, attached);
                Ok(())
            }
        }
    };
    daemon.lifecycle.attach_all(configured, attach).await?;
    late.iter().for_each(|&it| table.stall(&configured[it].name, configured[it].identity.clone()));
    for (index, spec) in specs.into_iter().enumerate() {
        let outcome = outcomes.borrow_mut().remove(&index);
        if outcome.is_some() || table.handle(&spec.name).is_err() {
            let has_cache = daemon.lifecycle.cache().is_some();
            tokio::spawn(keep_trying(
                daemon.clone(),
                spec,
                config.disk[index].path.clone(),
                outcome,
                has_cache,
            ));
        }
    }
    Ok(())
}

/// Ends once the disk is served, or has been detached.
async fn keep_trying(
    daemon: Arc<Daemon>,
    spec: DiskSpec,
    configured_path: PathBuf,
    first: Option<Outcome>,
    mut had_cache: bool,
) {
    let (table, name, mut pauses) = (&daemon.lifecycle.disks, &spec.name, BackOff::new(PAUSES_NS));
    let awaits_etcd = AtomicBool::new(false);
    let note = |result: Result<()>| {
        let Err(error) = result else { return false };
        awaits_etcd.store(error.is::<NameUnconfirmed>(), Relaxed);
        let is_news = |it: &Absence| it.problem != format!("{error:#}");
        if !table.is_stopping()
            && table.get(name).is_some_and(|it| it.absence().is_some_and(is_news))
        {
            tracing::error!("{error:#}");
            table.refuse(name, &error, None);
        }
        error.is::<Refusal>()
    };
    let mut is_refused = match first {
        Some(outcome) => note(outcome.await),
        None => false,
    };
    while !table.is_stopping() {
        sleep(Duration::from_nanos(pauses.next_ns())).await;
        let lacks_etcd =
            daemon.cluster.as_ref().is_some_and(|it| !it.member.membership.is_current());
        if awaits_etcd.load(Relaxed) && lacks_etcd {
            pauses.reset();
            continue;
        }
        let Some(mut is_taken_up) = daemon.turns.take(name).await else { continue };
        let has_cache = daemon.lifecycle.cache().is_some();
        let absence = match table.get(name) {
            Some(DiskState::Missing(absence) | DiskState::Refused(absence)) => absence,
            Some(state) if state.absence().is_some() => continue,
            _ => return,
        };
        // Only the operator, or the cache that was missing, can answer a refusal.
        if is_refused && has_cache == had_cache {
            pauses.reset();
            continue;
        }
        // A reload may have changed its settings, and tries another path itself.
        let latest = locked(&daemon.config).disk.iter().find(|it| it.name == *name).cloned();
        let spec = match latest {
            Some(latest) if latest.path != configured_path => latest,
            Some(latest) => DiskSpec { path: spec.path.clone(), ..latest },
            None => spec.clone(),
        };
        match try_disk(&daemon, &spec, &absence).await {
            Ok(()) => return *is_taken_up = true,
            Err(error) if error.is::<Missing>() => pauses.reset(),
            failed => (is_refused, had_cache) = (note(failed), has_cache),
        }
    }
}

async fn try_disk(daemon: &Arc<Daemon>, spec: &DiskSpec, absence: &Absence) -> Result<()> {
    let read_only = locked(&daemon.config).is_read_only(spec);
    let disk = Opening::begin(spec.path.clone(), read_only, |_| Ok(()))?.opened().await?;
    let is_it = match &absence.identity {
        Some(known) => {
            [Some(&disk.identity.text), disk.identity.former.as_ref()].contains(&Some(&known.text))
        }
        None => !is_kernel_name(&spec.path),
    };
    ensure!(is_it, another_disk(&spec.name, &spec.path));
    attach_if_awaited(daemon.clone(), Arrival::new(spec.clone(), Source::Open(disk))).await
}

fn another_disk(name: &str, path: &Path) -> String {
    let path = path.display();
    format!(
        "{name}: {path} may be another disk; if it is meant, run: ringcache attach {name}={path}"
    )
}

/// The operator may have detached the disk while it did not answer.
async fn attach_if_awaited(daemon: Arc<Daemon>, arrival: Arrival) -> Result<()> {
    let (name, table) = (&arrival.spec.name, &daemon.lifecycle.disks);
    let is_awaited = matches!(table.get(name), Some(DiskState::Missing(_) | DiskState::Refused(_)));
    ensure!(is_awaited, "{name} is no longer awaited");
    worker::spawn(daemon, arrival).await
}
