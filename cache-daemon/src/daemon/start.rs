//! Start-up and shutdown. Everything that can be refused is, before anything is written.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use tokio::signal::unix::{SignalKind, signal};

use super::cache::{self, Consent, Survey};
use super::cluster::Cluster;
use super::config::{Config, DiskSpec};
use super::dirs::{RunDir, StateDir};
use super::guard::Guard;
use super::places::{OpenDisk, Places, match_by_identity};
use super::reminder::{CacheLabel, Reminders};
use super::sockets::Sockets;
use super::status::CacheStatus;
use super::tuning::Tuning;
use super::ublk::BlockDevices;
use super::watch::Watch;
use super::{Absent, Daemon, locked, memory, supervisor};
use crate::engine::flash::attach::DirtyChoice;
use crate::engine::format::catalog::Catalog;
use crate::engine::format::layout::Layout;
use crate::engine::format::superblock::Contents;
use crate::host::identity::is_same_path;
use crate::units::{BLOCK_BYTES, format_size};

/// Serves until SIGTERM or SIGINT.
pub fn serve(config: Config, choices: BTreeMap<String, DirtyChoice>) -> Result<()> {
    // Sockets and the cache give access to the disks' data.
    umask(Mode::from_bits_truncate(0o077));
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    if config.ublk {
        crate::host::process::protect_from_reclaim();
    }
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let result = runtime.block_on(run(config, choices));
    runtime.shutdown_background();
    result
}

async fn run(config: Config, choices: BTreeMap<String, DirtyChoice>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // A closed terminal or a limit on file sizes must not take the disks away.
    let mut hangup = signal(SignalKind::hangup())?;
    let _ignored = signal(SignalKind::from_raw(libc::SIGXFSZ));

    let block_devices = BlockDevices::open(&config)?;
    let mut devices = Devices::open(&config)?;
    let state_dir = StateDir::or_default(config.state_dir.clone());
    devices.check_reminders(&config, &state_dir, &choices)?;
    let watch = Watch::start(&config)?;
    let run_dir = RunDir::or_default(config.run_dir.clone());
    let _claim = run_dir.claim()?;
    let sockets = Sockets::reserve(&config, &run_dir)?;
    let cluster = tokio::select! {
        joined = Cluster::join(&config, &run_dir) => joined?,
        _ = terminate.recv(), if !config.cluster.etcd.is_empty() => return Ok(()),
        _ = interrupt.recv(), if !config.cluster.etcd.is_empty() => return Ok(()),
    };
    let places = devices.prepare_cache(&config)?;
    let layout = places.as_ref().map(|places| places.layout);
    let daemon = Arc::new(Daemon {
        defaults: Mutex::new(config.options.clone()),
        read_only: config.read_only,
        reminders: Reminders {
            folder: state_dir.clone(),
            cache: places.as_ref().map(|it| CacheLabel::of(&it.file, Some(it.layout.cache_id))),
        },
        state_dir,
        cache: places.as_ref().map(CacheStatus::of),
        places: tokio::sync::Mutex::new(places),
        served: Mutex::default(),
        absent: Mutex::default(),
        watch,
        cluster: cluster.clone(),
        block_devices,
        guard: Guard::new(config.probe.unwrap_or_default()),
        pins: config.pin.iter().map(|pin| pin.0.clone()).collect(),
        disks_attached: Default::default(),
        stopping: Default::default(),
        tuning: Tuning::start(config.options.planner_config(layout.as_ref(), true))?,
    });
    let (tls, clients) = (sockets.tls.clone(), sockets.clients.clone());
    cluster.iter().for_each(|it| drop(tokio::spawn(it.clone().keep_lease(daemon.clone()))));
    let served: Result<()> = async {
        attach_all(&daemon, &config, devices.disks, &choices).await?;
        if let Some(cluster) = &cluster {
            cluster.open(&daemon).await?;
        }
        let _socket_files = sockets.listen(&daemon, &run_dir)?;
        tracing::info!("ready");
        supervisor::report_ready(&daemon);
        loop {
            tokio::select! {
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangup.recv() => {
                    tls.iter().for_each(|tls| tls.reload());
                    cluster.iter().for_each(|cluster| cluster.reload_certificates());
                }
            }
        }
        tracing::info!("stopping");
        supervisor::report_stopping();
        Ok(())
    }
    .await;
    let closed = daemon.close().await;
    if let Some(cluster) = &cluster {
        cluster.leave(&daemon, closed.is_ok()).await;
    }
    clients.wait_until_empty().await;
    served.and(closed)
}

/// The configured devices, opened and not yet written.
struct Devices {
    /// In the configuration's order. `None` is a disk that the cache knows and that is missing.
    disks: Vec<Option<OpenDisk>>,
    survey: Option<Survey>,
    catalog: Option<Catalog>,
    /// Set if the cache is to be formatted.
    new_layout: Option<Layout>,
}

fn refuse_repeats(config: &Config) -> Result<()> {
    let disks = config.disk.iter().map(|disk| (format!("disk {}", disk.name), disk.path.as_path()));
    let cache = config.cache.as_deref().map(|path| ("the cache".to_owned(), path));
    let roles: Vec<(String, &Path)> = disks.chain(cache).collect();
    for (index, (role, path)) in roles.iter().enumerate() {
        for (earlier, other) in &roles[..index] {
            ensure!(
                !is_same_path(path, other),
                "{} is given twice, as {earlier} and as {role}; give each its own device",
                path.display()
            );
        }
    }
    Ok(())
}

impl Devices {
    fn open(config: &Config) -> Result<Self> {
        refuse_repeats(config)?;
        let survey = config.cache.as_deref().map(cache::survey_if_present).transpose()?.flatten();
        let wanted_bytes = config.options.cache_bytes();
        let usable = survey.as_ref().filter(|survey| match survey.contents {
            Contents::Cache(layout) => {
                wanted_bytes.is_none_or(|it| it / BLOCK_BYTES == layout.size_bytes / BLOCK_BYTES)
            }
            _ => false,
        });
        let catalog = usable.map(Survey::catalog).transpose()?;
        let mut new_layout: Option<Layout> = None;
        if let Some(path) = config.cache.as_deref().filter(|_| catalog.is_none()) {
            survey.as_ref().map(|survey| survey.check_format(Consent::default())).transpose()?;
            new_layout = Some(cache::plan_layout(path, survey.as_ref(), wanted_bytes)?);
        }
        if let Some(layout) =
            new_layout.filter(|layout| config.disk.len() > layout.records as usize)
        {
            let (size, most) = (format_size(layout.size_bytes), layout.records);
            bail!("a cache of {size} has room for {most} disks; use a larger one");
        }
        let layout = new_layout.or(catalog.as_ref().map(|catalog| catalog.layout));
        memory::check(
            layout.as_ref(),
            config.options.planner_config(layout.as_ref(), true).ram_bytes,
        )?;

        let places = catalog.iter().flat_map(|catalog| &catalog.entries);
        let known: Vec<&str> =
            places.filter(|it| !it.record.is_free()).map(|it| it.record.name.as_str()).collect();
        let mut disks: Vec<Option<OpenDisk>> = Vec::new();
        for (index, spec) in config.disk.iter().enumerate() {
            let is_last_hope = index + 1 == config.disk.len() && disks.iter().all(Option::is_none);
            let may_be_missed = known.contains(&spec.name.as_str()) && !is_last_hope;
            disks.push(match OpenDisk::open(&spec.path, config.is_read_only(spec)) {
                Ok(disk) => Some(disk),
                Err(_) if may_be_missed && OpenDisk::is_missing(&spec.path) => None,
                Err(error) => return Err(error.context(format!("disk {}", spec.name))),
            });
        }
        let present: Vec<&OpenDisk> = disks.iter().flatten().collect();
        for (index, disk) in present.iter().enumerate() {
            let mut places = catalog.iter().flat_map(|catalog| &catalog.entries);
            let is_known = places.any(|place| place.record.identity == disk.identity);
            disk.check(is_known, present[..index].iter().map(|other| other.identity.as_str()))?;
        }
        if let Some(catalog) = &catalog {
            let names: Vec<&str> = config.disk.iter().map(|spec| spec.name.as_str()).collect();
            match_by_identity(catalog, &names, &mut disks);
            for (spec, disk) in config.disk.iter().zip(&mut disks) {
                *disk = disk.take().map(|it| it.reopen(config.is_read_only(spec))).transpose()?;
            }
        }
        Ok(Self { disks, survey, catalog, new_layout })
    }

    /// No new cache is made in the place of one that a disk still needs.
    fn check_reminders(
        &self,
        config: &Config,
        folder: &StateDir,
        choices: &BTreeMap<String, DirtyChoice>,
    ) -> Result<()> {
        // A device that has turned blank is formatted unasked, and so does not count as that cache.
        let survey = self
            .survey
            .as_ref()
            .filter(|it| matches!(it.contents, Contents::Cache(_) | Contents::Unfinished));
        let cache = survey.map(|survey| CacheLabel::of(&survey.file, None));
        let reminders = Reminders { folder: folder.clone(), cache };
        for (spec, disk) in config.disk.iter().zip(&self.disks) {
            if let (Some(disk), None) = (disk, &self.catalog) {
                reminders.check(&spec.name, &disk.identity, choices.get(&spec.name).copied())?;
            }
        }
        Ok(())
    }

    fn prepare_cache(&mut self, config: &Config) -> Result<Option<Places>> {
        if let (Some(path), Some(layout)) = (&config.cache, self.new_layout) {
            let survey = cache::make(path, self.survey.take(), layout)?;
            self.catalog = Some(survey.catalog()?);
            self.survey = Some(survey);
        }
        let opened = self.survey.take().zip(self.catalog.take());
        opened.map(|(survey, catalog)| Places::new(survey.file, catalog)).transpose()
    }
}

/// One disk's trouble does not keep the others from starting.
async fn attach_all(
    daemon: &Daemon,
    config: &Config,
    disks: Vec<Option<OpenDisk>>,
    choices: &BTreeMap<String, DirtyChoice>,
) -> Result<()> {
    let mut problems: BTreeMap<String, anyhow::Error> = BTreeMap::new();
    let mut present: Vec<(&DiskSpec, OpenDisk)> = Vec::new();
    {
        let mut places = daemon.places.lock().await;
        places
            .as_mut()
            .map(|places| release_absent_clean_disks(places, config, &disks))
            .transpose()?;
        present
            .extend(config.disk.iter().zip(disks).filter_map(|(spec, disk)| Some((spec, disk?))));
        // Until they are attached, known disks hold their segments against new ones.
        present
            .sort_by_key(|(_, disk)| !places.as_ref().is_some_and(|it| it.knows(&disk.identity)));
    }
    for (spec, disk) in present {
        if let Err(error) =
            daemon.attach_open(spec.clone(), disk, choices.get(&spec.name).copied()).await
        {
            problems.insert(spec.name.clone(), error);
        }
    }
    // A disk that is served and has a problem lacks its block device, which was asked for.
    if daemon.all_served().iter().all(|disk| problems.contains_key(&disk.export.name))
        && !problems.is_empty()
    {
        let messages: Vec<String> = problems.values().map(|error| format!("{error:#}")).collect();
        bail!("{}", messages.join("\n"));
    }
    for (_, error) in problems.extract_if(.., |name, _| daemon.served(name).is_some()) {
        tracing::error!("{error:#}");
    }
    let places = daemon.places.lock().await;
    let mut absent: BTreeMap<String, Absent> = BTreeMap::new();
    for (name, error) in problems {
        absent.insert(
            name,
            Absent { is_refused: true, problem: format!("{error:#}"), dirty_bytes: None },
        );
    }
    for (places, place) in
        places.iter().flat_map(|places| places.absent().map(move |it| (places, it)))
    {
        let name = &place.record.name;
        let problem = format!(
            "{name}: the disk is missing; once it is back, run: ringcache attach {name}=PATH"
        );
        let entry = absent.entry(name.clone()).or_insert(Absent {
            is_refused: false,
            problem,
            dirty_bytes: None,
        });
        entry.dirty_bytes = places.dirty_bytes(place)?;
    }
    for Absent { problem, dirty_bytes, .. } in absent.values() {
        let kept =
            dirty_bytes.map(|bytes| format!(" ({} of dirty data is kept)", format_size(bytes)));
        tracing::error!("{problem}{}", kept.unwrap_or_default());
    }
    *locked(&daemon.absent) = absent;
    Ok(())
}

fn release_absent_clean_disks(
    places: &mut Places,
    config: &Config,
    disks: &[Option<OpenDisk>],
) -> Result<()> {
    let present =
        || config.disk.iter().zip(disks).filter_map(|(spec, disk)| Some((spec, disk.as_ref()?)));
    let mut released: Vec<String> = Vec::new();
    for place in places.absent() {
        let record = &place.record;
        // A disk that is present under another name keeps its place, and takes that name.
        let is_present = present().any(|(_, disk)| disk.identity == record.identity);
        let name_is_taken_over = present().any(|(spec, disk)| {
            spec.name == record.name
                && places.absent().all(|it| it.record.identity != disk.identity)
        });
        if !is_present && !name_is_taken_over && places.dirty_bytes(place)?.is_none() {
            released.push(record.name.clone());
        }
    }
    for name in released {
        let is_missing =
            config.disk.iter().zip(disks).any(|(spec, disk)| spec.name == name && disk.is_none());
        places.release(&name, is_missing)?;
    }
    Ok(())
}
