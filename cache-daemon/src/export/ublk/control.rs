//! Creates, starts, recovers and deletes devices. Every call blocks, up to a deadline.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use io_uring::types::Fd;
use io_uring::{IoUring, cqueue, opcode::UringCmd80, squeue};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{FORMER_QUEUE_DEPTH, MAX_TRANSFER_BYTES, QUEUE_DEPTH, SECTOR_SHIFT, opcode};
use crate::device::{PreferredSizes, Shape};
use crate::host::udev::CONTROL_PATH;
use crate::runtime::helper_thread;
use crate::units::BLOCK_BYTES;

/// Some kernels hang in these commands, and one needs 30 s to notice that a daemon has died.
const DEADLINE: Duration = Duration::from_secs(60);

#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Command {
    device_id: u32,
    queue_id: u16,
    length_bytes: u16,
    address: u64,
    data: u64,
    unused: u64,
}

const fn command(writes: bool, number: u8) -> u32 {
    opcode(writes, number, size_of::<Command>())
}

const GET_INFO: u32 = command(false, 0x02);
const ADD: u32 = command(true, 0x04);
const DELETE: u32 = command(true, 0x05);
const START: u32 = command(true, 0x06);
const SET_PARAMETERS: u32 = command(true, 0x08);
const GET_PARAMETERS: u32 = command(false, 0x09);
const START_RECOVERY: u32 = command(true, 0x10);
const END_RECOVERY: u32 = command(true, 0x11);
const GET_FEATURES: u32 = command(false, 0x13);
const DELETE_WITHOUT_WAITING: u32 = command(false, 0x14);
const UPDATE_SIZE: u32 = command(true, 0x15);

/// The device outlives the daemon, and requests that were in flight are sent again.
const RECOVERY_WITH_REISSUE: u64 = 1 << 3 | 1 << 4;
const IOCTL_ENCODING: u64 = 1 << 6;
/// Since Linux 6.16.
const CAN_UPDATE_SIZE: u64 = 1 << 10;
const STATE_DEAD: u16 = 0;
const STATE_LIVE: u16 = 1;
const READ_ONLY: u32 = 1;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Info {
    queues: u16,
    queue_depth: u16,
    state: u16,
    padding: u16,
    max_transfer_bytes: u32,
    device_id: u32,
    server_pid: [u32; 2],
    flags: u64,
    /// The kernel keeps this for us.
    tag: u64,
    unused: [u64; 3],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Parameters {
    length_bytes: u32,
    types: u32,
    attributes: u32,
    /// Logical, physical, optimal and minimal.
    size_shifts: [u8; 4],
    max_sectors: u32,
    chunk_sectors: u32,
    device_sectors: u64,
    boundary_mask: u64,
    discard_alignment: u32,
    discard_granularity: u32,
    max_discard_sectors: u32,
    max_zeroes_sectors: u32,
    max_discard_segments: u16,
    padding: [u16; 3],
}

impl Parameters {
    fn shape(&self) -> Shape {
        Shape {
            size_bytes: self.device_sectors << SECTOR_SHIFT,
            sector_bytes: 1u64.checked_shl(self.size_shifts[0].into()).unwrap_or(0),
            is_read_only: self.attributes & READ_ONLY != 0,
        }
    }

    fn new(
        Shape { size_bytes, sector_bytes, is_read_only }: Shape,
        preferred: PreferredSizes,
    ) -> Self {
        const BASIC_AND_DISCARD: u32 = 1 | 2;
        const VOLATILE_CACHE_AND_FUA: u32 = 1 << 2 | 1 << 3;
        let sizes = [sector_bytes, BLOCK_BYTES, preferred.optimal_bytes, preferred.minimum_bytes];
        Self {
            length_bytes: size_of::<Self>() as u32,
            types: BASIC_AND_DISCARD,
            attributes: VOLATILE_CACHE_AND_FUA | if is_read_only { READ_ONLY } else { 0 },
            size_shifts: sizes.map(|bytes| bytes.ilog2() as u8),
            max_sectors: MAX_TRANSFER_BYTES >> SECTOR_SHIFT,
            device_sectors: size_bytes >> SECTOR_SHIFT,
            discard_granularity: BLOCK_BYTES as u32,
            max_discard_sectors: 1 << (30 - SECTOR_SHIFT),
            max_zeroes_sectors: 1 << (30 - SECTOR_SHIFT),
            max_discard_segments: 1,
            ..Self::new_zeroed()
        }
    }
}

#[derive(Clone)]
pub struct Driver {
    control: Arc<File>,
    features: u64,
}

/// A device that waits for its queue to be served.
#[derive(Clone, Copy, Debug)]
pub struct DeviceId {
    pub number: u32,
    pub queue_depth: u16,
    /// An earlier daemon left it, and its users are waiting.
    pub is_recovered: bool,
}

#[derive(Clone, Copy)]
pub struct Found {
    pub id: DeviceId,
    pub tag: u64,
    pub shape: Shape,
    pub has_started: bool,
    pub is_served: bool,
    /// This process is its server, or was.
    pub is_own: bool,
}

impl DeviceId {
    pub fn block_path(self) -> PathBuf {
        format!("/dev/ublkb{}", self.number).into()
    }

    pub(super) fn channel_path(self) -> PathBuf {
        format!("/dev/ublkc{}", self.number).into()
    }
}

/// Tries again while the kernel is still busy with what came before.
pub(super) fn patiently<T>(
    kind: io::ErrorKind,
    attempt: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    let started = Instant::now();
    loop {
        match attempt() {
            Err(error) if error.kind() == kind && started.elapsed() < DEADLINE => {
                std::thread::sleep(Duration::from_millis(20));
            }
            result => return result,
        }
    }
}

/// On older kernels, such as 6.8, the driver's limit on devices holds for root too.
fn explain_limit(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EACCES) => io::Error::other(
            "the kernel allows no more ublk devices, 64 by default; raise ublk_drv's parameter ublks_max",
        ),
        _ => error,
    }
}

impl Driver {
    pub fn open() -> io::Result<Self> {
        let control = Arc::new(OpenOptions::new().read(true).write(true).open(CONTROL_PATH)?);
        let driver = Self { control, features: 0 };
        let features: u64 = driver.call(GET_FEATURES, u32::MAX, 0, 0).unwrap_or(0);
        let needed = RECOVERY_WITH_REISSUE | IOCTL_ENCODING;
        if features & needed != needed {
            return Err(io::Error::other("its driver is older than that of Linux 6.5"));
        }
        Ok(Self { features, ..driver })
    }

    /// The command runs on a thread of its own, which keeps `argument` if the kernel never answers.
    fn call<T>(&self, opcode: u32, device_id: u32, data: u64, mut argument: T) -> io::Result<T>
    where
        T: FromBytes + IntoBytes + Send + 'static,
    {
        let (control, (answer, answered)) = (self.control.clone(), std::sync::mpsc::channel());
        let run = move || -> io::Result<T> {
            let bytes = argument.as_mut_bytes();
            let address = if bytes.is_empty() { 0 } else { bytes.as_mut_ptr() as u64 };
            let length_bytes = bytes.len() as u16;
            let command =
                Command { device_id, queue_id: u16::MAX, length_bytes, address, data, unused: 0 };
            let mut inline: [u8; 80] = [0; 80];
            inline[..size_of::<Command>()].copy_from_slice(command.as_bytes());
            let entry = UringCmd80::new(Fd(control.as_raw_fd()), opcode).cmd(inline).build();
            let mut ring: IoUring<squeue::Entry128, cqueue::Entry> = IoUring::builder().build(2)?;
            // SAFETY: `argument` and `control` live until the loop below has seen the completion.
            unsafe { ring.submission().push(&entry) }.map_err(io::Error::other)?;
            let result = loop {
                let entered = ring.submit_and_wait(1);
                if let Some(completion) = ring.completion().next() {
                    break completion.result();
                }
                if !ring.submission().is_empty() {
                    entered?;
                }
            };
            if result < 0 { Err(io::Error::from_raw_os_error(-result)) } else { Ok(argument) }
        };
        helper_thread()
            .name("ublk control".to_owned())
            .spawn(move || answer.send(run()).is_ok())?;
        let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, "the kernel does not answer");
        answered.recv_timeout(DEADLINE).map_err(timed_out)?
    }

    /// Every ublk device of this host, whoever made it.
    pub fn list(&self) -> Vec<Found> {
        let entries = std::fs::read_dir("/sys/class/ublk-char").into_iter().flatten().flatten();
        let numbers =
            entries.filter_map(|it| it.file_name().to_str()?.strip_prefix("ublkc")?.parse().ok());
        let describe = |info: Info| {
            let blank = Parameters {
                length_bytes: size_of::<Parameters>() as u32,
                ..Parameters::new_zeroed()
            };
            let parameters = self.call(GET_PARAMETERS, info.device_id, 0, blank).unwrap_or(blank);
            let has_our_queue = (info.queues, info.max_transfer_bytes) == (1, MAX_TRANSFER_BYTES)
                && [QUEUE_DEPTH, FORMER_QUEUE_DEPTH].contains(&info.queue_depth);
            let server = PathBuf::from(format!("/proc/{}/exe", info.server_pid[0]));
            let has_server = server.try_exists().unwrap_or(true);
            Found {
                id: DeviceId {
                    number: info.device_id,
                    queue_depth: info.queue_depth,
                    is_recovered: true,
                },
                tag: info.tag,
                shape: if has_our_queue { parameters.shape() } else { Shape::default() },
                has_started: info.state != STATE_DEAD,
                is_own: info.server_pid[0] == std::process::id(),
                is_served: info.state == STATE_LIVE && has_server,
            }
        };
        numbers
            .flat_map(|it: u32| self.call(GET_INFO, it, 0, Info::new_zeroed()))
            .map(describe)
            .collect()
    }

    pub fn start_recovery(&self, device: DeviceId) -> io::Result<()> {
        let start = || self.call(START_RECOVERY, device.number, 0, ());
        match patiently(io::ErrorKind::ResourceBusy, start) {
            // A daemon was killed after this command and before its fetches, which are all that is due.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            started => started,
        }
    }

    pub fn add(&self, tag: u64, shape: Shape, preferred: PreferredSizes) -> io::Result<DeviceId> {
        let info = Info {
            queues: 1,
            queue_depth: QUEUE_DEPTH,
            max_transfer_bytes: MAX_TRANSFER_BYTES,
            device_id: u32::MAX,
            flags: RECOVERY_WITH_REISSUE | IOCTL_ENCODING | self.features & CAN_UPDATE_SIZE,
            tag,
            ..Info::new_zeroed()
        };
        let added = self.call(ADD, u32::MAX, 0, info).map_err(explain_limit)?;
        let new =
            DeviceId { number: added.device_id, queue_depth: QUEUE_DEPTH, is_recovered: false };
        self.call(SET_PARAMETERS, new.number, 0, Parameters::new(shape, preferred))
            .inspect_err(|_| drop(self.delete(new, None)))?;
        Ok(new)
    }

    /// Returns once the block device takes requests. Its queue must be served by then.
    pub fn start(&self, device: DeviceId) -> io::Result<()> {
        let opcode = if device.is_recovered { END_RECOVERY } else { START };
        self.call(opcode, device.number, std::process::id().into(), ())
    }

    /// For a device that has started. Returns false if the kernel cannot do that.
    pub fn grow(&self, device: DeviceId, size_bytes: u64) -> io::Result<bool> {
        if self.features & CAN_UPDATE_SIZE == 0 {
            return Ok(false);
        }
        self.call(UPDATE_SIZE, device.number, size_bytes >> SECTOR_SHIFT, ()).map(|()| true)
    }

    /// Fails every later request, and ends the queue. `claim` keeps new users out until then.
    pub fn delete(&self, device: DeviceId, claim: Option<File>) -> io::Result<()> {
        let deleted = self.call(DELETE_WITHOUT_WAITING, device.number, 0, ());
        drop(claim);
        match deleted {
            // Older kernels can only wait until the last user has closed the device.
            Err(error) if error.kind() != io::ErrorKind::TimedOut => {
                self.call(DELETE, device.number, 0, ())
            }
            deleted => deleted,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_on_devices_is_named() {
        let explained = |code| explain_limit(io::Error::from_raw_os_error(code)).to_string();
        assert!(explained(libc::EACCES).contains("ublks_max"));
        assert!(!explained(libc::ENOMEM).contains("ublks_max"));
    }
}
