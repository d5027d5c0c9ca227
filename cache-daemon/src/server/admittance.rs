//! Which groups may connect to the unix sockets. Those of NBD serve all disks, and so all their groups.

use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{Context, Result};
use nix::unistd::Gid;

use crate::config::serve::{Config, DiskSpec};
use crate::export::listen::check_length;
use crate::host::access::{self, find_group};
use crate::host::folders::RunDir;
use crate::runtime::locked;

/// Where a disk is served, and to whom.
pub struct Door {
    pub group: Option<Gid>,
    pub vhost_socket: Option<PathBuf>,
}

impl Door {
    /// It may block, while the group is looked up.
    pub fn of(config: &Config, disk: &DiskSpec) -> Result<Self> {
        let run_dir = RunDir::or_default(config.run_dir.clone());
        let vhost_socket = config.vhost_user_blk.then(|| run_dir.vhost_socket(&disk.name));
        let group = config.socket_group_of(disk).map(find_group).transpose();
        let checked = vhost_socket.iter().try_for_each(|path| check_length(path));
        let group = checked.and(group).with_context(|| format!("disk {}", disk.name))?;
        Ok(Self { group, vhost_socket })
    }

    /// Lets a start or a reload refuse a mistake before it changes anything.
    pub fn check_all(config: &Config) -> Result<Option<Gid>> {
        let for_all = config.socket_group.as_deref().map(find_group).transpose()?;
        config.disk.iter().try_for_each(|disk| Self::of(config, disk).map(drop)).map(|()| for_all)
    }
}

#[derive(Default)]
struct Granted {
    /// Every one that a disk has had since the start. The handshake shows each only its own disks.
    groups: Vec<Gid>,
    nbd_sockets: Vec<PathBuf>,
}

pub struct Admittance {
    run_dir: RunDir,
    granted: Mutex<Granted>,
}

impl Admittance {
    pub fn new(run_dir: &RunDir, for_all: Option<Gid>) -> Self {
        let granted = Granted { groups: Vec::from_iter(for_all), ..Granted::default() };
        Self { run_dir: run_dir.clone(), granted: granted.into() }
    }

    /// Without any, whoever the socket's owner lets connect may use every disk.
    pub fn has_groups(&self) -> bool {
        !locked(&self.granted).groups.is_empty()
    }

    pub fn add_group(&self, group: Gid) -> Result<()> {
        self.change(|it| {
            if !it.groups.contains(&group) {
                it.groups.push(group);
            }
        })
    }

    pub fn add_nbd_socket(&self, path: PathBuf) -> Result<()> {
        self.change(|it| it.nbd_sockets.push(path))
    }

    fn change(&self, change: impl FnOnce(&mut Granted)) -> Result<()> {
        let mut granted = locked(&self.granted);
        change(&mut granted);
        for socket in granted.nbd_sockets.iter().filter(|_| !granted.groups.is_empty()) {
            if socket.starts_with(&self.run_dir.0) {
                access::let_through(&self.run_dir.0)?;
            }
            access::grant(socket, &granted.groups)?;
        }
        Ok(())
    }
}
