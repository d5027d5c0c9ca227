//! How the listeners find a disk's worker.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::daemon::{Daemon, Served};
use super::mailbox::Command;
use crate::cluster::wire::Hello;
use crate::export::limits::Permit;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::nbd::request::Dialect;
use crate::export::peers::listener::Handover;
use crate::export::{nbd, peers};
use crate::lifecycle::state::DiskState;

impl nbd::listener::Disks for Daemon {
    fn exports(&self) -> Vec<ExportInfo> {
        let export = |(_, state): (String, DiskState<Arc<Served>>)| match state {
            DiskState::Serving(_, disk) => Some(disk.export_now()),
            _ => None,
        };
        self.lifecycle.disks.all().into_iter().filter_map(export).collect()
    }

    fn connect(&self, export: &ExportInfo, dialect: Dialect, socket: OwnedFd, permit: Arc<Permit>) {
        // The disk may have grown since the handshake.
        let is_it = |disk: &Arc<Served>| {
            let now = disk.export_now();
            now.size_bytes >= export.size_bytes
                && ExportInfo { size_bytes: export.size_bytes, ..now } == *export
        };
        if let Some(disk) = self.lifecycle.disks.serving(&export.name).filter(is_it) {
            disk.mailbox.send(Command::Connect(socket, dialect, permit));
        }
    }
}

impl peers::listener::Disks for Daemon {
    fn find(&self, hello: &Hello) -> Result<Handover, &'static str> {
        if self.lifecycle.disks.is_stopping() {
            return Err("it is stopping");
        }
        let is_it =
            |disk: &Arc<Served>| disk.peering.as_ref().is_some_and(|it| it.id() == hello.disk_id);
        let disk = self.lifecycle.disks.serving(&hello.disk).filter(is_it);
        let disk = disk.ok_or("it does not serve that disk")?;
        Ok(Box::new(move |socket, hello, permit| {
            disk.mailbox.send(Command::Peer(socket, hello, permit))
        }))
    }
}
