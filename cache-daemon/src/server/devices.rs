//! Opens what the configuration names. Everything that can be refused is, before anything is written.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout, timeout_at};

use super::cache::is_excusable;
use super::daemon::{Served, run_step};
use super::opening::{Missing, Opening};
use crate::config::memory::Footprint;
use crate::config::serve::{Config, DiskSpec, NbdAddress};
use crate::engine::format::extent::Extent;
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::export::ublk::QUEUE_BYTES;
use crate::export::ublk::control::Driver;
use crate::host::disk::OpenDisk;
use crate::host::file::InUse;
use crate::host::folders::RunDir;
use crate::host::sysfs::{is_kernel_name, is_same_path};
use crate::host::systemd;
use crate::host::udev::{CONTROL_PATH, LINK_FOLDER};
use crate::lifecycle::Lifecycle;
use crate::lifecycle::cache::Unusable;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::finding::{Needs, PlannedCache};
use crate::lifecycle::identity::{Configured, follow_kernel_names};
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::start::{Choices, check_disks, recall_kernel_names};
use crate::units::SECTOR_BYTES;

/// How long a start waits for a silent disk, where there are others.
const PATIENCE: Duration = Duration::from_secs(3);

pub enum StartingDisk {
    Open(OpenDisk),
    /// It has not answered yet.
    Late(Opening),
    /// It is known, and not there.
    Missing,
}

/// The configured devices, opened and not yet written.
pub struct Devices {
    /// In the configuration's order.
    pub disks: Vec<StartingDisk>,
    pub configured: Vec<Configured>,
    /// With an error, the start goes on without it.
    pub cache: Option<Result<PlannedCache>>,
}

pub fn patience(config: &Config) -> Duration {
    let timeout = Duration::from_nanos(config.io_timeout_ns());
    if config.disk.len() > 1 { timeout.min(PATIENCE) } else { timeout }
}

/// A path that hangs here is given twice at worst, which opening it shows too.
pub async fn refuse_repeats(config: Arc<Config>) -> Result<()> {
    let checked = timeout(PATIENCE, spawn_blocking(move || check_for_repeats(&config))).await;
    checked.map_or(Ok(()), |checked| checked?)
}

fn check_for_repeats(config: &Config) -> Result<()> {
    let disks = config.disk.iter().map(|disk| (format!("disk {}", disk.name), disk.path.as_path()));
    let cache = config.cache.as_deref().map(|path| ("the cache".to_owned(), path));
    let mirror = config.cache_mirror.as_deref().map(|path| ("its mirror".to_owned(), path));
    let roles: Vec<(String, &Path)> = disks.chain(cache).chain(mirror).collect();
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

fn describe(config: &Config, disks: &[StartingDisk]) -> Vec<Configured> {
    let described = config.disk.iter().zip(disks).map(|(spec, disk)| {
        let (identity, cache_at) = match disk {
            StartingDisk::Open(disk) => (Some(disk.identity.clone()), disk.cache_at.clone()),
            StartingDisk::Late(opening) => (opening.identity(), None),
            StartingDisk::Missing => (None, None),
        };
        let (name, has_kernel_name) = (spec.name.clone(), is_kernel_name(&spec.path));
        Configured { name, has_kernel_name, identity, cache_at }
    });
    described.collect()
}

/// Gives each name its disk, in the configuration's order. Without its records, the cache may know
/// any disk.
async fn open_disks(
    config: &Config,
    folder: &StateFolder,
    records: Option<&[Record]>,
) -> Result<Vec<StartingDisk>> {
    let begin =
        |spec| Opening::begin(DiskSpec::clone(spec).path, config.is_read_only(spec), |_| Ok(()));
    let openings: Vec<Opening> = config.disk.iter().map(begin).collect::<Result<_>>()?;
    let (mut disks, deadline): (Vec<StartingDisk>, _) =
        (Vec::new(), Instant::now() + patience(config));
    for (spec, mut opening) in config.disk.iter().zip(openings) {
        let is_last_hope = disks.len() + 1 == config.disk.len()
            && disks.iter().all(|it| matches!(it, StartingDisk::Missing));
        let has_name = |record: &Record| !record.is_free() && record.name == spec.name;
        let is_known = records.is_none_or(|records| records.iter().any(has_name));
        // A write that hangs holds a disk after the last daemon has gone.
        let may_come = |error: &anyhow::Error| error.is::<Missing>() || error.is::<Unusable>();
        // At a boot nobody is there to release a disk, and the others' mounts are waiting.
        let is_taken = |error: &anyhow::Error| error.is::<InUse>() && systemd::is_present();
        disks.push(match timeout_at(deadline, opening.opened()).await {
            Ok(Ok(disk)) => StartingDisk::Open(disk),
            Ok(Err(error)) if is_known && !is_last_hope && may_come(&error) => {
                StartingDisk::Missing
            }
            Ok(Err(error)) if is_known && !is_last_hope && is_taken(&error) => {
                tracing::error!("disk {}: {error:#}", spec.name);
                StartingDisk::Missing
            }
            Ok(Err(error)) => return Err(error.context(format!("disk {}", spec.name))),
            Err(_) => StartingDisk::Late(opening),
        });
    }
    let described = describe(config, &disks);
    check_disks(records.unwrap_or_default(), &described)?;
    let paths: Vec<Option<usize>> = match records {
        Some(records) => follow_kernel_names(records, &described).into_iter().map(Some).collect(),
        None => recall_kernel_names(folder, &described),
    };
    let follow = |((index, spec), path): ((usize, &DiskSpec), Option<usize>)| {
        let Some(path) = path else { return Ok(StartingDisk::Missing) };
        if path != index && !matches!(disks[path], StartingDisk::Missing) {
            let (name, path) = (&spec.name, config.disk[path].path.display());
            tracing::warn!(
                "{name}: the disk of this name is now at {path}, and is served from there"
            );
        }
        match std::mem::replace(&mut disks[path], StartingDisk::Missing) {
            StartingDisk::Open(disk) => {
                disk.reopen(config.is_read_only(spec)).map(StartingDisk::Open)
            }
            other => Ok(other),
        }
    };
    config.disk.iter().enumerate().zip(paths).map(follow).collect()
}

/// Passes on an error of the cache that is to end the start, and wraps one that is not.
pub fn excuse<T>(result: Result<T>, config: &Config, folder: &StateFolder) -> Result<Result<T>> {
    let is_excused = |error: &anyhow::Error| {
        !config.disk.is_empty() && config.cache.iter().any(|it| is_excusable(error, it, folder))
    };
    match result {
        Err(error) if !is_excused(&error) => Err(error),
        result => Ok(result),
    }
}

/// Without flash.
fn footprint(config: &Config) -> Footprint {
    let queue_bytes = if config.ublk { QUEUE_BYTES } else { 0 };
    Footprint { disks: config.disk.len() as u64, queue_bytes, ..config.options.footprint(None) }
}

async fn find_cache(
    config: &Arc<Config>,
    lifecycle: &Arc<Lifecycle<Arc<Served>>>,
    choices: &Choices,
) -> Result<PlannedCache> {
    let (config, keeps_doubtful_data) =
        (config.clone(), choices.values().any(|&it| it == DirtyChoice::Keep));
    let find = run_step(lifecycle, async move |local, _, _| {
        let check_memory = |layout: &Layout, extent: &Extent| {
            let (flash_bytes, ram_tier_bytes) =
                (extent.data_bytes(layout), config.options.ram_bytes(Some(extent.size_bytes)));
            Footprint { flash_bytes, ram_tier_bytes, ..footprint(&config) }.check()
        };
        let needs =
            Needs { disks: config.disk.len(), keeps_doubtful_data, check_memory: &check_memory };
        local.find_cache(&config.wanted_cache(), &needs).await
    });
    find.await
}

impl Devices {
    pub async fn open(
        config: &Arc<Config>,
        lifecycle: &Arc<Lifecycle<Arc<Served>>>,
        choices: &Choices,
    ) -> Result<Self> {
        refuse_repeats(config.clone()).await?;
        let folder = &lifecycle.folder;
        let mut cache = match config.cache {
            Some(_) => Some(excuse(find_cache(config, lifecycle, choices).await, config, folder)?),
            None => None,
        };
        footprint(config)
            .check()
            .or_else(|error| if matches!(cache, Some(Ok(_))) { Ok(()) } else { Err(error) })?;
        let records = match &cache {
            Some(cache) => cache.as_ref().ok().map(PlannedCache::records),
            None => Some(Vec::new()),
        };
        let disks = open_disks(config, folder, records.as_deref()).await?;
        let configured = describe(config, &disks);
        if let Some(Ok(planned)) = cache.take_if(|it| it.is_ok()) {
            let (disks, choices) = (configured.clone(), choices.clone());
            let checked = run_step(lifecycle, async move |local, _, _| {
                local.check_planned_cache(&planned, &disks, &choices).await.map(|()| planned)
            });
            cache = Some(excuse(checked.await, config, folder)?);
        }
        Ok(Self { disks, configured, cache })
    }
}

/// Without `--ublk` it is needed only where an earlier daemon may have left devices.
pub fn open_ublk_driver(config: &Config) -> Result<Option<Driver>> {
    if !config.ublk {
        return Ok(Path::new(LINK_FOLDER).exists().then(Driver::open).and_then(Result::ok));
    }
    if !Path::new(CONTROL_PATH).exists() {
        let _ = Command::new("modprobe").arg("ublk_drv").output();
    }
    let error = match Driver::open() {
        Ok(driver) => return Ok(Some(driver)),
        Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
            bail!("cannot open {CONTROL_PATH}: {error}; run as root, or leave out --ublk")
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            "it has no ublk_drv module".to_owned()
        }
        Err(error) => error.to_string(),
    };
    let name = config.disk.first().map_or("NAME", |disk| &disk.name);
    // The kernel's client never asks for it, and would send requests of 512 bytes.
    let open = |disk: &DiskSpec| OpenDisk::open(&disk.path, true, |_| {}).ok();
    let sector_bytes = config.disk.first().and_then(open).map(|disk| disk.sector_bytes);
    let sector = sector_bytes
        .filter(|&it| it > SECTOR_BYTES)
        .map_or(String::new(), |it| format!(" -b {it}"));
    let own_socket = RunDir::or_default(config.run_dir.clone()).0.join("nbd.sock");
    let server = match config.nbd.first().map(|address| &address.0) {
        Some(NbdAddress::Tcp(address)) => format!("{} {}", address.ip(), address.port()),
        Some(NbdAddress::Unix(path)) => format!("-unix {}", path.display()),
        None => format!("-unix {}", own_socket.display()),
    };
    bail!(
        "this kernel cannot make ublk devices: {error}; leave out --ublk, and get a block device \
         with: modprobe nbd && nbd-client {server} /dev/nbd0 -name {name}{sector}"
    )
}
