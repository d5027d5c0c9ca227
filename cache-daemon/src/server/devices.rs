//! Opens what the configuration names. Everything that can be refused is, before anything is written.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use crate::config::memory;
use crate::config::serve::{Config, NbdAddress};
use crate::engine::format::layout::Layout;
use crate::engine::format::record::Record;
use crate::export::ublk::control::Driver;
use crate::host::cache_file::{CacheFile, plan_layout};
use crate::host::disk::OpenDisk;
use crate::host::file::DeviceFile;
use crate::host::folders::RunDir;
use crate::host::sysfs::{is_kernel_name, is_same_path};
use crate::host::udev::{CONTROL_PATH, LINK_FOLDER};
use crate::lifecycle::cache::SharedCache;
use crate::lifecycle::identity::{Configured, follow_kernel_names};
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::start::{Choices, FoundCache, check_disks, check_new_cache};
use crate::runtime::ring::run_on_ring;
use crate::units::format_size;

/// The configured devices, opened and not yet written.
pub struct Devices {
    /// In the configuration's order. `None` is a disk that the cache knows and that is missing.
    pub disks: Vec<Option<OpenDisk>>,
    cache: Option<(CacheFile, FoundCache)>,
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

pub fn describe(config: &Config, disks: &[Option<OpenDisk>]) -> Vec<Configured> {
    let described = config.disk.iter().zip(disks).map(|(spec, disk)| Configured {
        name: spec.name.clone(),
        has_kernel_name: is_kernel_name(&spec.path),
        identity: disk.as_ref().map(|disk| disk.identity.clone()),
        cache_at: disk.as_ref().and_then(|disk| disk.cache_at.clone()),
    });
    described.collect()
}

fn open_cache(
    path: &Path,
    config: &Config,
    folder: &StateFolder,
) -> Result<Option<(CacheFile, FoundCache)>> {
    let Some(cache) = CacheFile::open_if_present(path)? else { return Ok(None) };
    let (label, hints, folder) = (cache.label(), cache.data_hints()?, folder.clone());
    let wanted_bytes = config.options.cache_bytes();
    let found = cache.run(async move |device, survey| {
        FoundCache::on(device, &survey, &label, wanted_bytes, &hints, &folder).await
    })?;
    Ok(Some((cache, found)))
}

/// Gives each name its disk, in the configuration's order.
fn open_disks(config: &Config, records: &[Record]) -> Result<Vec<Option<OpenDisk>>> {
    let mut disks: Vec<Option<OpenDisk>> = Vec::new();
    for (index, spec) in config.disk.iter().enumerate() {
        let is_last_hope = index + 1 == config.disk.len() && disks.iter().all(Option::is_none);
        let is_known = records.iter().any(|record| !record.is_free() && record.name == spec.name);
        disks.push(match OpenDisk::open(&spec.path, config.is_read_only(spec)) {
            Ok(disk) => Some(disk),
            Err(_) if is_known && !is_last_hope && OpenDisk::is_missing(&spec.path) => None,
            Err(error) => return Err(error.context(format!("disk {}", spec.name))),
        });
    }
    let described = describe(config, &disks);
    check_disks(records, &described)?;
    let paths = follow_kernel_names(records, &described);
    let follow = |((index, spec), path): ((usize, &crate::config::serve::DiskSpec), usize)| {
        let Some(disk) = disks[path].take() else { return Ok(None) };
        if path != index {
            let (name, path) = (&spec.name, disk.path.display());
            tracing::warn!(
                "{name}: the disk of this name is now at {path}, and is served from there"
            );
        }
        disk.reopen(config.is_read_only(spec)).map(Some)
    };
    config.disk.iter().enumerate().zip(paths).map(follow).collect()
}

impl Devices {
    pub fn open(config: &Config, folder: &StateFolder, choices: &Choices) -> Result<Self> {
        refuse_repeats(config)?;
        let cache =
            config.cache.as_deref().map(|it| open_cache(it, config, folder)).transpose()?.flatten();
        let old_layout = match &cache {
            Some((_, FoundCache::Usable(catalog))) => Some(catalog.layout),
            _ => None,
        };
        let plan = |path: &Path| {
            plan_layout(path, cache.as_ref().map(|it| &it.0), config.options.cache_bytes())
        };
        let new_layout =
            config.cache.as_deref().filter(|_| old_layout.is_none()).map(plan).transpose()?;
        if let Some(layout) = new_layout.filter(|it| config.disk.len() > it.records as usize) {
            let (size, most) = (format_size(layout.size_bytes), layout.records);
            bail!("a cache of {size} has room for {most} disks; use a larger one");
        }
        let layout = new_layout.or(old_layout);
        memory::check(
            layout.as_ref(),
            config.options.planner_config(layout.as_ref(), true).ram_bytes,
        )?;
        let records = cache.as_ref().map(|(_, found)| found.records()).unwrap_or_default();
        let disks = open_disks(config, &records)?;
        if old_layout.is_none() {
            let (folder, disks, choices) =
                (folder.clone(), describe(config, &disks), choices.clone());
            run_on_ring(async move |_, runtime| {
                check_new_cache(&folder, &runtime, &records, &disks, &choices).await
            })??;
        }
        Ok(Self { disks, cache, new_layout })
    }

    pub fn prepare_cache(
        &mut self,
        config: &Config,
    ) -> Result<Option<(Arc<DeviceFile>, SharedCache)>> {
        let (cache, catalog) =
            match (self.cache.take(), config.cache.as_deref().zip(self.new_layout)) {
                (Some((cache, FoundCache::Usable(catalog))), _) => (cache, catalog),
                (_, None) => return Ok(None),
                (found, Some((path, layout))) => {
                    let records =
                        found.as_ref().map(|(_, found)| found.records()).unwrap_or_default();
                    let cache = CacheFile::format(path, found.map(|it| it.0), layout, records)?;
                    let catalog = cache.run(async |device, survey| survey.catalog(device).await)?;
                    (cache, catalog)
                }
            };
        let label = cache.label();
        let shared =
            cache.run(async |device, _| SharedCache::open(device, catalog, label).await)?;
        Ok(Some((cache.file, shared)))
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
    let own_socket = RunDir::or_default(config.run_dir.clone()).0.join("nbd.sock");
    let server = match config.nbd.first().map(|address| &address.0) {
        Some(NbdAddress::Tcp(address)) => format!("{} {}", address.ip(), address.port()),
        Some(NbdAddress::Unix(path)) => format!("-unix {}", path.display()),
        None => format!("-unix {}", own_socket.display()),
    };
    bail!(
        "this kernel cannot make ublk devices: {error}; leave out --ublk, and get a block device \
         with: modprobe nbd && nbd-client {server} /dev/nbd0 -name {name}"
    )
}
