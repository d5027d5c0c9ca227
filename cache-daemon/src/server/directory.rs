//! How the listeners find a disk's worker.

use std::sync::Arc;

use super::daemon::{Daemon, Served};
use super::mailbox::Command;
use crate::cluster::wire::Hello;
use crate::engine::writers::Writers;
use crate::export::nbd::disk::Negotiated;
use crate::export::nbd::handshake::ExportInfo;
use crate::export::nbd::listener::Visitor;
use crate::export::peers::listener::Handover;
use crate::export::{nbd, peers};
use crate::lifecycle::state::DiskState;

impl nbd::listener::Disks for Daemon {
    fn exports(&self, visitor: &Visitor) -> Option<Vec<ExportInfo>> {
        let export = |(_, state): (String, DiskState<Arc<Served>>)| match state {
            DiskState::Serving(_, disk) if self.admits(visitor, &disk) => {
                let (export, writer) = (disk.export_now(), disk.health.writers.writer());
                let is_second = writer.is_some_and(|it| it != visitor.client);
                Some(ExportInfo { is_read_only: export.is_read_only || is_second, ..export })
            }
            _ => None,
        };
        let table = &self.lifecycle.disks;
        Some(table.all().into_iter().filter_map(export).collect()).filter(|_| !table.is_stopping())
    }

    fn with_one_writer(&self) -> Vec<(String, Writers)> {
        let all = self.all_served().into_iter().filter(|it| it.health.writers.is_enforced());
        all.map(|it| (it.export.name.clone(), it.health.writers.clone())).collect()
    }

    fn connect(&self, export: &ExportInfo, visitor: &Visitor, negotiated: Negotiated) {
        // The disk may have grown since the handshake, and another writer may have left.
        let is_it = |disk: &Arc<Served>| {
            let now = disk.export_now();
            let is_read_only = now.is_read_only || export.is_read_only;
            now.size_bytes >= export.size_bytes
                && ExportInfo { size_bytes: export.size_bytes, is_read_only, ..now } == *export
                && self.admits(visitor, disk)
        };
        if let Some(disk) = self.lifecycle.disks.serving(&export.name).filter(is_it) {
            disk.mailbox.send(Command::Connect(negotiated));
        }
    }
}

impl Daemon {
    fn admits(&self, visitor: &Visitor, disk: &Served) -> bool {
        let groups = visitor.groups.as_ref().filter(|_| self.admittance.has_groups());
        groups.is_none_or(|groups| disk.group.is_some_and(|it| groups.contains(&it)))
    }
}

impl peers::listener::Disks for Daemon {
    fn find(&self, hello: &Hello) -> Result<Handover, &'static str> {
        if self.lifecycle.disks.is_stopping() {
            return Err("the daemon is stopping");
        }
        let is_it =
            |disk: &Arc<Served>| disk.peering.as_ref().is_some_and(|it| it.id() == hello.disk_id);
        let disk = self.lifecycle.disks.serving(&hello.disk).filter(is_it);
        let disk = disk.ok_or("that disk is not served here now")?;
        Ok(Box::new(move |socket, hello, permit| {
            disk.mailbox.send(Command::Peer(socket, hello, permit))
        }))
    }
}
