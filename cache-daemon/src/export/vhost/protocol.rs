//! A front end's messages. The `vhost` crate reads and answers them with calls that block, so each
//! connection has a thread for that, which has the worker make every change.

#![allow(unsafe_code, reason = "it takes a descriptor from the kernel")]

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};

use anyhow::{anyhow, ensure};
use futures_util::future::LocalBoxFuture;
use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recv, recvmsg};
use nix::sys::statfs::{FsType, fstatfs};
use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::{
    FrontendReq, VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags,
    VhostUserInflight, VhostUserLog, VhostUserMemoryRegion, VhostUserShMemConfig,
    VhostUserSharedMsg, VhostUserSingleMemoryRegion, VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    BackendReqHandler, Error, GpuBackend, Result, VhostUserBackendReqHandlerMut,
    VhostUserProtocolFeatures,
};

use super::MAX_QUEUES;
use super::guest::Guest;
use super::inflight::{self, Dimensions};
use super::mapping::Mapping;
use super::memory::{MAX_REGIONS, Region};
use super::queue::Interrupt;
use crate::device::ring_socket::wait_for_bell;
use crate::runtime::helper_thread;
use crate::runtime::ring::Ring;

/// The filesystem of eventfds.
const ANONYMOUS_INODES: FsType = FsType(0x0904_1934);

type Call = Box<dyn for<'a> FnOnce(&'a Rc<Guest>) -> LocalBoxFuture<'a, ()> + Send>;

enum Message {
    Call(Call),
    /// With the front end's fault, unless it has only hung up.
    End(Option<String>),
}

/// The worker's side of a connection's thread.
pub struct Messages {
    received: Receiver<Message>,
    bell: Arc<EventFd>,
}

impl Messages {
    /// The thread ends once the socket is shut down.
    pub fn from(socket: UnixStream) -> io::Result<Self> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        let (sender, received) = sync_channel(1);
        let handler = Handler { sender, bell: bell.clone() };
        helper_thread().name("vhost-user".to_owned()).spawn(move || handler.run(socket))?;
        Ok(Self { received, bell })
    }

    /// Returns once the connection has ended, with the front end's fault if there was one.
    pub async fn obey(self, ring: &Rc<Ring>, guest: &Rc<Guest>) -> Option<String> {
        loop {
            match self.received.try_recv() {
                Ok(Message::Call(call)) => call(guest).await,
                Ok(Message::End(fault)) => return fault,
                Err(_) => wait_for_bell(ring.clone(), self.bell.clone()).await.ok()?,
            }
        }
    }
}

#[derive(Clone)]
struct Handler {
    sender: SyncSender<Message>,
    bell: Arc<EventFd>,
}

fn fault(error: anyhow::Error) -> Error {
    Error::ReqHandlerError(io::Error::other(error.to_string()))
}

fn not_offered<T>() -> Result<T> {
    Err(fault(anyhow!("it uses a feature that was not offered")))
}

/// The socket for the device's own messages, if the next message brings it. The crate takes that
/// for itself, and cannot send the one about a new size.
fn peek_back_channel(socket: &UnixStream) -> nix::Result<Option<OwnedFd>> {
    let mut request: [u8; 4] = [0; 4];
    recv(socket.as_raw_fd(), &mut request, MsgFlags::MSG_PEEK)?;
    if u32::from_ne_bytes(request) != u32::from(FrontendReq::SET_BACKEND_REQ_FD) {
        return Ok(None);
    }
    // The kernel passes no more than these.
    let (mut room, mut data) = (nix::cmsg_space!([RawFd; 253]), [IoSliceMut::new(&mut request)]);
    let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut data, Some(&mut room), flags)?;
    let numbers = message.cmsgs()?.flat_map(|it| match it {
        ControlMessageOwned::ScmRights(numbers) => numbers,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just made these descriptors, for this call alone.
    Ok(Vec::from_iter(numbers.map(|it| unsafe { OwnedFd::from_raw_fd(it) })).pop())
}

fn eventfd(file: Option<File>) -> anyhow::Result<Option<File>> {
    let is_eventfd =
        |it: &File| fstatfs(it).is_ok_and(|it| it.filesystem_type() == ANONYMOUS_INODES);
    ensure!(file.iter().all(is_eventfd), "it notifies by something other than an eventfd");
    Ok(file)
}

fn map(region: &VhostUserMemoryRegion, file: File) -> Result<Region> {
    let &VhostUserMemoryRegion { guest_phys_addr, memory_size, user_addr, mmap_offset } = region;
    Region::map(file, [guest_phys_addr, memory_size, user_addr, mmap_offset]).map_err(fault)
}

impl Handler {
    fn run(self, socket: UnixStream) {
        let fault = match self.answer_all(socket) {
            Err(Error::ReqHandlerError(error)) => Some(error.to_string()),
            Ok(()) | Err(Error::Disconnected | Error::SocketBroken(_) | Error::PartialMessage) => {
                None
            }
            Err(error) => Some(format!("it does not speak vhost-user: {error}")),
        };
        self.send(Message::End(fault));
    }

    fn answer_all(&self, socket: UnixStream) -> Result<()> {
        let own = socket.try_clone().map_err(Error::ReqHandlerError)?;
        let backend = Arc::new(Mutex::new(self.clone()));
        let mut messages = BackendReqHandler::from_stream(socket, backend);
        loop {
            let back_channel = match peek_back_channel(&own) {
                Err(Errno::EINTR) => continue,
                Err(_) => return Ok(()),
                Ok(found) => found,
            };
            messages.handle_request()?;
            if let Some(socket) = back_channel {
                self.call(move |guest| {
                    guest.set_back_channel(socket);
                    Ok(())
                })?;
            }
        }
    }

    fn send(&self, message: Message) {
        let _ = self.sender.send(message);
        let _ = self.bell.write(1);
    }

    fn call_async<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&Rc<Guest>) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = sync_channel(1);
        self.send(Message::Call(Box::new(move |guest| {
            Box::pin(async move { drop(answer.send(work(guest).await)) })
        })));
        answered.recv().map_err(|_| Error::Disconnected)?.map_err(fault)
    }

    fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Rc<Guest>) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call_async(async |guest| work(guest))
    }
}

impl VhostUserBackendReqHandlerMut for Handler {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    /// The protocol advises to ignore it.
    fn reset_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        self.call(|guest| Ok(guest.offered_features()))
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        self.call(move |guest| {
            guest.set_features(features);
            Ok(())
        })
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        use VhostUserProtocolFeatures as Feature;
        Ok(Feature::MQ
            | Feature::CONFIG
            | Feature::BACKEND_REQ
            | Feature::INFLIGHT_SHMFD
            | Feature::CONFIGURE_MEM_SLOTS)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUES as u64)
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGIONS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        let regions = regions.iter().zip(files).map(|(region, file)| map(region, file));
        let regions: Vec<Region> = regions.collect::<Result<_>>()?;
        self.call(|guest| {
            let mut memory = guest.device.memory.borrow_mut();
            memory.clear();
            regions.into_iter().try_for_each(|region| memory.add(region)).map(|()| None)
        })
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<VhostUserMemoryRegionBase>> {
        let region = map(region, file)?;
        self.call(|guest| guest.device.memory.borrow_mut().add(region).map(|()| None))
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        let (address, length_bytes) = (region.guest_phys_addr, region.memory_size);
        self.call_async(async move |guest| guest.remove_memory(address, length_bytes).await)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        let size = u16::try_from(size).unwrap_or(0);
        self.call(move |guest| guest.place(index, |it| it.size = size))
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _: u64,
    ) -> Result<()> {
        self.call(move |guest| {
            guest.place(index, |it| it.addresses = [descriptors, available, used])
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.call(move |guest| guest.place(index, |it| it.base = base as u16))
    }

    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let base = self.call_async(async move |guest| guest.stop_queue(index).await)?;
        Ok(VhostUserVringState::new(index, base.into()))
    }

    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let kick = eventfd(file).and_then(|it| it.ok_or(anyhow!("it never kicks a queue")));
        let kick = kick.map_err(fault)?;
        self.call_async(async move |guest| guest.start_queue(index.into(), kick).await)
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let interrupt = eventfd(file).and_then(|it| it.map(Interrupt::new).transpose());
        let interrupt = interrupt.map_err(fault)?;
        self.call(move |guest| guest.set_interrupt(index.into(), interrupt))
    }

    fn set_vring_err(&mut self, _: u8, _: Option<File>) -> Result<()> {
        Ok(())
    }

    /// QEMU before 7.2 never enables a block device's queues, so one that is started is served.
    fn set_vring_enable(&mut self, _: u32, _: bool) -> Result<()> {
        Ok(())
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        let space = self.call(|guest| guest.config_space())?;
        Ok(space.skip(offset as usize).take(size as usize).collect())
    }

    /// No field that was offered can be written.
    fn set_config(&mut self, _: u32, _: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        Ok(())
    }

    fn get_inflight_fd(&mut self, asked: &VhostUserInflight) -> Result<(VhostUserInflight, File)> {
        let dimensions = Dimensions { queues: asked.num_queues, queue_size: asked.queue_size };
        let ticket = self.call(|guest| Ok(guest.ticket()))?;
        let file = inflight::create(dimensions, ticket).map_err(fault)?;
        let mmap_size = dimensions.region_bytes().map_err(fault)?;
        Ok((VhostUserInflight { mmap_size, mmap_offset: 0, ..*asked }, file))
    }

    fn set_inflight_fd(&mut self, given: &VhostUserInflight, file: File) -> Result<()> {
        let dimensions = Dimensions { queues: given.num_queues, queue_size: given.queue_size };
        let length_bytes = dimensions.region_bytes().map_err(fault)?;
        let mapping = Mapping::new(file, given.mmap_offset, length_bytes).map_err(fault)?;
        self.call(move |guest| guest.set_inflight(mapping, dimensions))
    }

    fn reset_device(&mut self) -> Result<()> {
        not_offered()
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        not_offered()
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        not_offered()
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        not_offered()
    }

    fn check_device_state(&mut self) -> Result<()> {
        not_offered()
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        not_offered()
    }

    fn set_log_base(&mut self, _: &VhostUserLog, _: File) -> Result<()> {
        not_offered()
    }
}
