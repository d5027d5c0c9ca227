//! Applies the configuration file to the running daemon. All that can be refused is, before any change.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tokio::time::timeout;

use super::admin::is_at;
use super::admittance::Door;
use super::caller::Caller;
use super::daemon::{Daemon, Served};
use super::devices::{patience, refuse_repeats};
use super::opening::Opening;
use crate::config::differences::Difference;
use crate::config::serve::{Config, DiskSpec};
use crate::device::tls::Tls;
use crate::engine::health::Fault;
use crate::engine::settings::Mode;
use crate::host::udev::look_again;
use crate::lifecycle::detach::Leave;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::runtime::locked;

const NOT_RELOADED: &str = "nothing is reloaded";

#[derive(Default, Serialize, Deserialize)]
pub struct Reloaded {
    pub changed: Vec<Difference>,
    pub remaining: Vec<Difference>,
    /// Why some of the file could not be applied.
    pub failures: Vec<String>,
}

fn find<'a>(config: &'a Config, name: &str) -> Option<&'a DiskSpec> {
    config.disk.iter().find(|disk| disk.name == name)
}

/// What the file has changed about the cache. A device that `set` has put in the place of the file's
/// stays, since that one may be dying.
fn cache_request(before: &Config, file: &Config) -> Result<CacheRequest> {
    let changed = |path: fn(&Config) -> &Option<std::path::PathBuf>| {
        let absolute = || path(file).as_ref().map(std::path::absolute).transpose();
        (path(before) != path(file)).then(absolute).transpose()
    };
    Ok(CacheRequest {
        cache: changed(|it| &it.cache)?,
        mirror: changed(|it| &it.cache_mirror)?,
        size_bytes: file
            .options
            .cache_bytes()
            .filter(|_| before.wanted_cache() != file.wanted_cache()),
    })
}

impl Daemon {
    /// As SIGHUP asks for it.
    pub async fn reload_and_log(self: Arc<Self>) {
        match self.reload(true, Caller::default()).await {
            Err(error) if self.file.is_some() => tracing::error!("{error:#}"),
            _ => {}
        }
    }

    /// With `if_changed`, renewing a certificate undoes nothing that was done by hand.
    pub async fn reload(self: &Arc<Self>, if_changed: bool, caller: Caller) -> Result<Reloaded> {
        let of_cluster = self.cluster.iter().flat_map(|it| &it.network.tls);
        let certificates: Vec<&Tls> = self.tls.as_deref().into_iter().chain(of_cluster).collect();
        certificates.iter().for_each(|tls| tls.reload());
        let Some(source) = &self.file else {
            ensure!(
                !certificates.is_empty(),
                "the daemon has no file to read again; start it with --config FILE, or use ringcache set"
            );
            return Ok(Reloaded::default());
        };
        let mut applied = self.applied_file.lock().await;
        let file = source.read().await.context(NOT_RELOADED)?;
        let before = self.running_config().differences(&file);
        let is_same = applied.differences(&file).is_empty() && !source.is_half_applied.load(SeqCst);
        if if_changed && is_same {
            return Ok(Reloaded { remaining: before, ..Reloaded::default() });
        }
        self.check_file(&applied, &file).await.context(NOT_RELOADED)?;
        // This can fail in ways that no check foresees, so it comes first.
        let request = cache_request(&applied, &file).context(NOT_RELOADED)?;
        if request != CacheRequest::default() {
            let changed = self.change_cache(request, caller.clone()).await;
            changed.context("the cache is not as the file has it, so nothing else is reloaded")?;
        }
        source.is_half_applied.store(true, SeqCst);
        let (failures, modes) = self.apply_file(&mut applied, &file, if_changed, &caller).await;
        drop(applied);
        let drained = self.fulfil_modes(&modes, &caller).await.err();
        let failures: Vec<String> =
            failures.iter().chain(&drained).map(|it| format!("{it:#}")).collect();
        source.is_half_applied.store(!failures.is_empty(), SeqCst);
        let remaining = self.running_config().differences(&file);
        let stays = |it: &Difference| {
            remaining.iter().any(|other| (&other.key, &other.disk) == (&it.key, &it.disk))
        };
        let changed: Vec<Difference> = before.into_iter().filter(|it| !stays(it)).collect();
        tracing::info!("reloaded {}, with {} changes", source.path.display(), changed.len());
        remaining.iter().for_each(|it| tracing::warn!("{it}"));
        failures.iter().for_each(|it| tracing::error!("{it}"));
        Ok(Reloaded { changed, remaining, failures })
    }

    async fn check_file(&self, applied: &Config, file: &Config) -> Result<()> {
        let served = self.all_served();
        let is_leaving = |name: &str| find(applied, name).is_some() && find(file, name).is_none();
        let extra = served
            .iter()
            .filter(|it| find(applied, &it.export.name).or(find(file, &it.export.name)).is_none());
        self.check_memory_for(file, (file.disk.len() + extra.count()) as u64)?;
        block_in_place(|| Door::check_all(file))?;
        refuse_repeats(Arc::new(file.clone())).await?;
        for spec @ DiskSpec { name, path, .. } in &file.disk {
            if let Ok(disk) = self.lifecycle.disks.handle(name) {
                let is_allowed = self.lifecycle.rules.allows_write_back_without_flush;
                ensure!(
                    file.settings_of(spec).mode != Mode::WriteBack
                        || is_allowed
                        || !disk.health.has(Fault::NoFlush),
                    "{name} offers no flush, so it gets no write-back; use another mode"
                );
            } else if find(applied, name).is_none_or(|known| known.path != *path) {
                match block_in_place(|| served.iter().find(|disk| is_at(disk, path))) {
                    Some(disk) if is_leaving(&disk.export.name) => continue,
                    Some(disk) => bail!(
                        "{} is served already, as {}; check the path",
                        path.display(),
                        disk.export.name
                    ),
                    None => {}
                }
                let mut opening =
                    Opening::begin(path.clone(), file.is_read_only(spec), |_| Ok(()))?;
                let opened = timeout(patience(file), opening.opened()).await;
                opened
                    .map_err(|_| anyhow!("it does not answer; check it"))
                    .flatten()
                    .context(format!("disk {name}"))?;
            }
        }
        Ok(())
    }

    /// Returns the failures, and the disks whose mode has changed. `applied` is left without the disks
    /// that have failed to come, and with those that have failed to go, so that the next reload tries again.
    async fn apply_file(
        self: &Arc<Self>,
        applied: &mut Config,
        file: &Config,
        if_changed: bool,
        caller: &Caller,
    ) -> (Vec<anyhow::Error>, Vec<(Arc<Served>, Mode)>) {
        let (before, mut failures) = (std::mem::replace(applied, file.clone()), Vec::new());
        // A disk that was attached by hand has never been in the file, and stays.
        let gone: Vec<&DiskSpec> =
            before.disk.iter().filter(|it| find(file, &it.name).is_none()).collect();
        for &disk in gone.iter().filter(|it| self.lifecycle.disks.get(&it.name).is_some()) {
            if let Err(error) = self.detach(&disk.name, Leave::default(), caller.clone()).await {
                failures.push(error.context(format!("{} stays", disk.name)));
                applied.disk.push(disk.clone());
            }
        }
        let modes = self.take_up_file(file).await;
        failures.extend(self.set_modes(&modes).await.err());
        for disk in &file.disk {
            let has_moved = find(&before, &disk.name).is_none_or(|it| it.path != disk.path);
            let state = self.lifecycle.disks.get(&disk.name);
            let was_detached_by_hand = state.is_none() && !has_moved;
            if state.is_none_or(|it| has_moved && it.absence().is_some())
                && !(if_changed && was_detached_by_hand)
                && let Err(error) = self.attach(disk.clone(), None, caller.clone()).await
            {
                failures.push(error);
                applied.disk.retain(|it| it.name != disk.name);
            }
        }
        let new = file.disk.iter().filter(|it| find(&before, &it.name).is_none());
        block_in_place(|| new.chain(gone).for_each(|disk| look_again(&disk.path)));
        (failures, modes)
    }

    /// Returns the disks that are to change their mode, or have yet to be drained for it.
    async fn take_up_file(&self, file: &Config) -> Vec<(Arc<Served>, Mode)> {
        let _alone = self.changing_config.lock().await;
        let wanted = self.running_config().reloaded(file);
        let mut modes: Vec<(Arc<Served>, Mode)> = Vec::new();
        for disk in self.all_served() {
            let name = &disk.export.name;
            let Some((spec, in_file)) = find(&wanted, name).zip(find(file, name)) else { continue };
            let is_same_disk =
                spec.path == in_file.path || block_in_place(|| is_at(&disk, &in_file.path));
            let path = if is_same_disk { &in_file.path } else { &spec.path };
            *locked(&disk.spec) = DiskSpec { path: path.clone(), ..spec.clone() };
            let mode = wanted.settings_of(spec).mode;
            let is_undrained = mode != Mode::WriteBack && disk.health.has_dirty_data();
            if mode != locked(&disk.modes)[1] || is_undrained {
                modes.push((disk, mode));
            }
        }
        self.take_up(Config { disk: file.disk.clone(), ..wanted });
        if let Some(cluster) = &self.cluster {
            cluster.member.enrol(file.node).await;
        }
        modes
    }
}
