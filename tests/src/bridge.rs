//! An NBD export as a FUSE file, for a loop device. Unlike in nbdfuse, a request has a connection
//! to itself, so none waits for a read or a write.
//!
//! Requests do wait for a flush or for zeroing, during which the kernel holds the loop device's
//! worker and the file's lock.

use std::ffi::OsStr;
use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, anyhow, ensure};
use fuser::{
    Config, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry,
    ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use nix::libc::{FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::getppid;

use crate::nbd::{self, Failure, Outcome};
use crate::{MIB, Nbd};

/// With a thread each. Only a request beyond this many waits for its turn.
pub const BRIDGE_CONNECTIONS: usize = 32;
pub(crate) const FILE_NAME: &str = "nbd";
const FILE_INODE: INodeNo = INodeNo(2);
const ATTRIBUTE_LIFETIME: Duration = Duration::from_secs(3600);

/// Serves until `folder` is unmounted. It must have a process of its own: one that ends with a
/// request to the filesystem above in flight would wait for ever for its own dead threads.
///
/// If the thread that started it ends, the parent was killed, and the bridge cleans up for it.
pub fn serve_bridge(parent_id: i32, folder: &Path, socket: &Path, export: &str) -> Result<()> {
    let orphaned = SigSet::from(Signal::SIGTERM);
    orphaned.thread_block()?;
    set_pdeathsig(Signal::SIGTERM)?;
    ensure!(getppid().as_raw() == parent_id, "process {parent_id} is not the bridge's parent");
    let bridge = Bridge::connect(socket, export)?;
    let sockets: Vec<UnixStream> =
        bridge.idle.lock().unwrap().iter().map(Nbd::clone_socket).collect::<io::Result<_>>()?;
    let mut config = Config::default();
    config.n_threads = Some(BRIDGE_CONNECTIONS);
    let session = fuser::Session::new(bridge, folder, &config)?;
    let folder = folder.to_owned();
    std::thread::spawn(move || {
        let _ = orphaned.wait();
        // A server in the parent is dead, but its sockets stay open while the parent waits for I/O.
        sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        let _ = dismantle(&folder);
        // This fails the requests of whatever still has a file open.
        std::process::exit(1);
    });
    Ok(session.run()?)
}

/// By other processes, because unmounting waits for this one's answers.
fn dismantle(folder: &Path) -> io::Result<()> {
    let mut losetup = Command::new("losetup");
    losetup.args(["--noheadings", "--output=NAME", "--associated"]).arg(folder.join(FILE_NAME));
    for device in String::from_utf8_lossy(&losetup.output()?.stdout).split_whitespace() {
        Command::new("umount").args(["--lazy", device]).status()?;
        Command::new("losetup").args(["--detach", device]).status()?;
    }
    Command::new("umount").arg("--lazy").arg(folder).status().map(drop)
}

struct Bridge {
    size_bytes: u64,
    idle: Mutex<Vec<Nbd>>,
}

impl Bridge {
    fn connect(socket: &Path, export: &str) -> Result<Self> {
        let failed = |failure: Failure| anyhow!("cannot open {export} at {socket:?}: {failure:?}");
        let (size_bytes, flags) = Nbd::describe(socket, export).map_err(failed)?;
        let is_shared = flags & nbd::CAN_MULTI_CONN != 0;
        ensure!(is_shared, "a flush of {export} would not cover its other connections");
        let idle = (0..BRIDGE_CONNECTIONS).map(|_| Nbd::connect(socket, export).map_err(failed));
        let idle: Vec<Nbd> = idle.collect::<Result<_>>()?;
        Ok(Self { size_bytes, idle: Mutex::new(idle) })
    }

    fn call<T>(&self, request: impl FnOnce(&mut Nbd) -> Outcome<T>) -> Result<T, Errno> {
        let mut connection = self.idle.lock().unwrap().pop().expect("there is one a thread");
        let outcome = request(&mut connection);
        self.idle.lock().unwrap().push(connection);
        outcome.map_err(|failure| match failure {
            Failure::Code(code) => Errno::from_i32(code as i32),
            Failure::HungUp => Errno::EIO,
        })
    }

    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let is_file = inode == FILE_INODE;
        FileAttr {
            ino: inode,
            size: if is_file { self.size_bytes } else { 0 },
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if is_file { FileType::RegularFile } else { FileType::Directory },
            perm: if is_file { 0o600 } else { 0o700 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl Filesystem for Bridge {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Or the loop device would have one request in flight at a time.
        let is_async = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok();
        let is_large = config.set_max_write(MIB as u32).is_ok();
        // A lower limit would stall the loop device's worker, and the flushes behind it.
        let is_deep = config.set_max_background(u16::MAX).is_ok();
        if is_async && is_large && is_deep {
            return Ok(());
        }
        Err(io::Error::other("this kernel's FUSE lacks large asynchronous direct I/O"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name != FILE_NAME {
            return reply.error(Errno::ENOENT);
        }
        reply.entry(&ATTRIBUTE_LIFETIME, &self.attributes(FILE_INODE), Generation(0));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTE_LIFETIME, &self.attributes(inode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(FileHandle(0), flags);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        length_bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.size_bytes.saturating_sub(offset_bytes).min(length_bytes.into()) {
            0 => reply.data(&[]),
            length_bytes => match self.call(|nbd| nbd.read(offset_bytes, length_bytes)) {
                Ok(data) => reply.data(&data),
                Err(errno) => reply.error(errno),
            },
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.call(|nbd| nbd.write(offset_bytes, data)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        match self.call(Nbd::flush) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset_bytes: u64,
        length_bytes: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags: u16 = match mode & !FALLOC_FL_KEEP_SIZE {
            _ if length_bytes > u32::MAX.into() => return reply.error(Errno::EINVAL),
            // A loop device punches holes to write zeroes too, and a trim may leave the data.
            FALLOC_FL_PUNCH_HOLE => 0,
            FALLOC_FL_ZERO_RANGE => nbd::NO_HOLE,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let request = nbd::Request::new(nbd::WRITE_ZEROES, offset_bytes, length_bytes).with(flags);
        match self.call(|nbd| nbd.call(request, &[])) {
            Ok(_) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }
}
