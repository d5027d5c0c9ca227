//! The life of a disk's block device, /dev/ringcache/NAME.

use std::cell::{Cell, RefCell};
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use twox_hash::XxHash3_64;

use super::control::{DeviceId, Driver, Found};
use super::queue::{Labeller, Opened, Queue, open_channel};
use crate::device::{PreferredSizes, Shape};
use crate::engine::health::Fault;
use crate::engine::volume::Volume;
use crate::host::holders;
use crate::host::udev::{Links, link_path};
use crate::lifecycle::export::{Export, Offer, Step, Survivor};
use crate::lifecycle::identity::Identity;
use crate::runtime::executor::Runtime;
use crate::runtime::ring::Ring;
use crate::units::MILLISECOND_NS;

/// udev opens a device for a moment when it appears, and after each writer.
const UDEV_PATIENCE: Duration = Duration::from_secs(5);
const USE_POLL_NS: u64 = 200 * MILLISECOND_NS;

fn tag_of(name: &str, disk_identity: &str) -> u64 {
    XxHash3_64::oneshot(format!("ringcache/{name}/{disk_identity}").as_bytes())
}

/// Whether a device with this tag in the kernel shows the disk. That tag cannot be changed, and
/// twins share a former one, so that counts only until this version has announced the exact one.
fn shows(name: &str, identity: &Identity, kernel_tag: u64, announced_tag: Option<u64>) -> bool {
    let exact = tag_of(name, &identity.text);
    let former = identity.former.as_ref().map(|former| tag_of(name, former));
    [Some(exact), former].contains(&Some(kernel_tag)) && announced_tag.is_none_or(|it| it == exact)
}

/// Opens a block device exclusively, or says who uses it or one of its partitions.
fn claim(device: DeviceId) -> Result<Option<File>, String> {
    claim_path(&device.block_path())
}

/// Whether anybody has the disk's block device open or mounted.
fn is_in_use(disk: &str) -> bool {
    claim_path(&link_path(disk)).is_err()
}

fn claim_path(path: &Path) -> Result<Option<File>, String> {
    let started = Instant::now();
    while let Some(user) = fs::metadata(path).ok().and_then(|it| holders::known_holder(&it)) {
        if !user.contains("udev") || started.elapsed() > UDEV_PATIENCE {
            return Err(user);
        }
        std::thread::sleep(UDEV_PATIENCE / 100);
    }
    // This also sees mounts in other namespaces.
    match OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            Err("it is mounted or claimed".to_owned())
        }
        opened => Ok(opened.ok()),
    }
}

/// The names of the devices that nobody serves.
pub fn unserved_names(driver: &Driver) -> Vec<String> {
    let unserved = driver.list().into_iter().filter(|found| found.has_started && !found.is_served);
    unserved.filter_map(|found| Links::of_host().name_of(&found.id.block_path())).collect()
}

/// What the owner does around the making of a device. Both calls may block.
pub trait Hooks: Send + Sync {
    fn before_start(&self);

    fn labeller(&self) -> Result<Option<Labeller>>;
}

/// Finds, makes and deletes a disk's devices. Every call blocks.
pub struct Devices {
    pub driver: Driver,
    pub name: String,
    /// `None` for a name whose disk is not known.
    pub identity: Option<Identity>,
    /// `None` if the daemon makes no block devices. It still deals with those that were left.
    pub hooks: Option<Arc<dyn Hooks>>,
}

impl Devices {
    /// Those of an earlier daemon that show this disk, or have its name.
    fn left_over(&self) -> Vec<(Found, Survivor)> {
        let describe = |found: Found| {
            let name = Links::of_host().name_of(&found.id.block_path());
            let has_name = name.as_ref() == Some(&self.name) && !found.is_served;
            let name = name.unwrap_or(self.name.clone());
            let announced_tag = Links::of_host().tag_of(&found.id.block_path());
            let is_of_this_disk = (found.is_own || !found.is_served)
                && self.identity.iter().any(|it| shows(&name, it, found.tag, announced_tag));
            let (shape, is_wanted) = (found.shape, self.hooks.is_some());
            let wants_name = is_wanted || self.identity.is_none();
            (is_of_this_disk || has_name && wants_name)
                .then_some((found, Survivor { name, shape, is_of_this_disk, is_wanted }))
        };
        self.driver.list().into_iter().filter_map(describe).collect()
    }

    fn delete(&self, device: DeviceId, name: &str, claim: Option<File>) -> Result<()> {
        let (link, path) = (link_path(name), device.block_path());
        let is_linked = fs::read_link(&link).is_ok_and(|it| it.file_name() == path.file_name());
        let deleted = self.driver.delete(device, claim);
        deleted.map_err(|error| anyhow!("cannot delete {}: {error}", link.display()))?;
        Links::of_host().retract(&path);
        if is_linked {
            let _ = fs::remove_file(link);
        }
        Ok(())
    }

    /// The survivors' users get errors, and can then unmount them.
    pub fn fence(&self) -> Result<()> {
        for (found, Survivor { name, .. }) in self.left_over() {
            if claim(found.id).is_err() {
                let link = link_path(&name);
                tracing::warn!(
                    "{name}: the old {} now fails; unmount it, and check its filesystem",
                    link.display()
                );
            }
            self.delete(found.id, &name, None)?;
        }
        Ok(())
    }

    /// Takes over the device that fits, or else makes one. Others, which nobody uses, are deleted.
    /// Returns its size too, since one that is in use fits a disk that has grown.
    fn prepare(
        &self,
        shape: Shape,
        preferred: PreferredSizes,
    ) -> Result<Option<(DeviceId, Opened, u64)>> {
        let mut fitting: Option<Found> = None;
        for (found, survivor) in self.left_over() {
            let is_outgrown = found.shape.size_bytes < shape.size_bytes && claim(found.id).is_err();
            let size_bytes = if is_outgrown { found.shape.size_bytes } else { shape.size_bytes };
            let (name, shape) = (self.name.clone(), Shape { size_bytes, ..shape });
            if found.has_started
                && survivor == (Survivor { name, shape, is_of_this_disk: true, is_wanted: true })
            {
                fitting = Some(found);
            } else {
                self.delete_unused(found.id, &survivor.name)?;
            }
        }
        let (Some(hooks), Some(identity)) = (&self.hooks, &self.identity) else { return Ok(None) };
        let device = match fitting {
            Some(Found { id, .. }) => self.driver.start_recovery(id).map(|()| id)?,
            None => self.driver.add(tag_of(&self.name, &identity.text), shape, preferred)?,
        };
        let channel = open_channel(device).inspect_err(|_| self.give_up(device))?;
        hooks.before_start();
        Ok(Some((device, channel, fitting.map_or(shape, |it| it.shape).size_bytes)))
    }

    /// Returns once the device takes requests. Its queue must be served by then.
    fn publish(&self, device: DeviceId) -> io::Result<()> {
        let (links, path) = (Links::of_host(), device.block_path());
        let tag = self.identity.as_ref().map_or(0, |identity| tag_of(&self.name, &identity.text));
        (links.announce(&self.name, tag, &path))
            .and_then(|()| self.driver.start(device))
            .and_then(|()| links.link(&self.name, &path))
            .inspect_err(|_| self.give_up(device))
    }

    fn give_up(&self, device: DeviceId) {
        if !device.is_recovered {
            let _ = self.delete(device, &self.name, None);
        }
    }

    /// Deleting a device that is in use would fail its users' writes.
    fn delete_unused(&self, device: DeviceId, name: &str) -> Result<()> {
        let in_use = |user: String| anyhow!("{} is in use: {user}", link_path(name).display());
        self.delete(device, name, claim(device).map_err(in_use)?)
    }
}

/// Users that have been refused a write may remember older data. Those after them may write again.
async fn renew_seat(queue: Rc<Queue>, volume: Rc<Volume>) {
    while queue.wait_for_refusal().await {
        let (runtime, name) = (volume.runtime(), volume.name().to_owned());
        if let Ok(false) = runtime.off_thread(move || is_in_use(&name)).await {
            queue.forget_refusal();
        }
        runtime.sleep(USE_POLL_NS).await;
    }
}

pub struct BlockDevice {
    devices: Arc<Devices>,
    ring: Rc<Ring>,
    runtime: Rc<Runtime>,
    device: Cell<Option<DeviceId>>,
    queue: RefCell<Option<(Rc<Queue>, Rc<Volume>)>>,
}

impl BlockDevice {
    pub fn new(devices: Devices, ring: &Rc<Ring>, runtime: &Rc<Runtime>) -> Rc<Self> {
        let (devices, ring, runtime) = (Arc::new(devices), ring.clone(), runtime.clone());
        Rc::new(Self { devices, ring, runtime, device: Cell::new(None), queue: RefCell::default() })
    }

    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Devices) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let devices = self.devices.clone();
        self.runtime.off_thread(move || work(&devices)).await?
    }

    /// Returns whether the device has that size, or there is none.
    async fn grow_in_place(&self, volume: &Volume, size_bytes: u64) -> Result<bool> {
        let shown_bytes = &volume.health().block_device_bytes;
        let Some(device) = self.device.get().filter(|_| shown_bytes.load(Relaxed) < size_bytes)
        else {
            return Ok(true);
        };
        let grown = self.call(move |devices| Ok(devices.driver.grow(device, size_bytes)?)).await;
        let has_grown =
            grown.map_err(|error| anyhow!("its block device cannot grow: {error}; see dmesg"))?;
        if has_grown {
            shown_bytes.store(size_bytes, Relaxed);
        }
        Ok(has_grown)
    }

    async fn serve(&self, volume: &Rc<Volume>, shape: Shape) -> Result<Option<Rc<Queue>>> {
        let preferred = volume.preferred_sizes();
        let Some((device, channel, size_bytes)) =
            self.call(move |it| it.prepare(shape, preferred)).await?
        else {
            return Ok(None);
        };
        let queue = Queue::serve(&self.ring, volume, channel)?;
        if device.is_recovered {
            queue.seat.reserve();
        }
        if volume.health().writers.is_enforced() {
            let name = volume.name().to_owned();
            volume.health().writers.watch_block_device(move || is_in_use(&name));
            self.runtime.spawn(renew_seat(queue.clone(), volume.clone()));
        }
        self.queue.replace(Some((queue.clone(), volume.clone())));
        self.call(move |devices| Ok(devices.publish(device)?)).await?;
        self.device.set(Some(device));
        volume.health().set(Fault::BlockDeviceFailed, false);
        volume.health().block_device_bytes.store(size_bytes, Relaxed);
        if let Err(error) = self.grow_in_place(volume, shape.size_bytes).await {
            tracing::warn!("{}: {error}", volume.name());
        }
        let (name, how) =
            (volume.name(), if device.is_recovered { "is served again" } else { "is ready" });
        tracing::info!("{name}: {} {how}", link_path(name).display());
        Ok(Some(queue))
    }
}

impl Export for BlockDevice {
    fn has_lasting_clients(&self) -> bool {
        self.devices.hooks.is_some()
    }

    fn survivors(&self) -> Step<'_, Result<Vec<Survivor>>> {
        Box::pin(self.call(|devices| {
            let left = devices.left_over().into_iter();
            Ok(left
                .filter(|(it, _)| it.has_started && claim(it.id).is_err())
                .map(|it| it.1)
                .collect())
        }))
    }

    fn fence(&self) -> Step<'_, Result<()>> {
        Box::pin(self.call(Devices::fence))
    }

    fn start<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            if self.device.get().is_some() {
                return Ok(());
            }
            let queue = self.serve(volume, offer.shape).await.map_err(|error| {
                volume.health().set(Fault::BlockDeviceFailed, true);
                anyhow!("cannot make its block device: {error}; see dmesg")
            })?;
            if let Some((queue, hooks)) = queue.zip(self.devices.hooks.clone()) {
                queue.labeller.replace(self.call(move |_| hooks.labeller()).await?);
            }
            Ok(())
        })
    }

    /// Where the kernel cannot grow it, one that nobody uses is made anew.
    fn grow<'a>(&'a self, volume: &'a Rc<Volume>, offer: &'a Offer) -> Step<'a, Result<()>> {
        Box::pin(async move {
            if self.grow_in_place(volume, offer.shape.size_bytes).await?
                || self.withdraw(false).await.is_err()
            {
                return Ok(());
            }
            self.quiesce().await;
            self.start(volume, offer).await
        })
    }

    fn withdraw(&self, may_disconnect: bool) -> Step<'_, Result<()>> {
        Box::pin(async move {
            let Some(device) = self.device.get() else { return Ok(()) };
            let has_failed = |(_, it): &(Rc<Queue>, Rc<Volume>)| {
                it.health().has(Fault::BlockDeviceFailed) || it.health().has(Fault::Halted)
            };
            let is_forced = may_disconnect && self.queue.borrow().as_ref().is_none_or(has_failed);
            self.call(move |devices| match is_forced {
                true => devices.delete(device, &devices.name, None),
                false => devices.delete_unused(device, &devices.name),
            })
            .await?;
            self.device.set(None);
            Ok(())
        })
    }

    fn quiesce(&self) -> Step<'_, ()> {
        Box::pin(async {
            if let Some((queue, _)) = self.queue.take() {
                queue.leave().await;
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_of_version_0_1_0_is_not_a_twins_once_its_disk_has_been_served() {
        let twin = Identity::new("file:1 on 2", Some("file:1"));
        let kernel_tag = tag_of("data", "file:1");
        for origin in [Identity::new("file:1 on 1", Some("file:1")), Identity::new("file:1", None)]
        {
            assert!(shows("data", &origin, kernel_tag, None));
            let announced_tag = Some(tag_of("data", &origin.text));
            assert!(shows("data", &origin, kernel_tag, announced_tag));
            assert!(!shows("data", &twin, kernel_tag, announced_tag));
        }
        assert!(!shows("data", &Identity::new("file:2", None), kernel_tag, None));
    }
}
