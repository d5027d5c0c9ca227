//! Keeps the cluster's state in the state folder, for a start while etcd is down.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::membership::{Listing, Membership, View};
use super::placement::NodeRecord;
use crate::lifecycle::markers::StateFolder;

/// Changes that come together are noted together.
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
struct Note {
    etcd: Vec<String>,
    peer_port: Option<u16>,
    nodes: Vec<NodeRecord>,
    disks: Vec<Listing>,
}

#[derive(Clone)]
pub struct Memory {
    pub folder: StateFolder,
    pub etcd_urls: Vec<String>,
    pub peer_port: Option<u16>,
}

async fn read_note(folder: StateFolder) -> Option<Note> {
    serde_json::from_slice(&spawn_blocking(move || folder.cluster()).await.ok()??).ok()
}

/// A daemon that may take any port tries this one first, since peers remember it and a node's stripes
/// follow from it.
pub async fn last_peer_port(folder: &StateFolder) -> Option<u16> {
    read_note(folder.clone()).await?.peer_port
}

impl Memory {
    /// What was noted with none of these URLs is of another cluster.
    pub async fn recall(&self) -> Option<View> {
        let Note { etcd, nodes, disks, .. } = read_note(self.folder.clone()).await?;
        etcd.iter().any(|url| self.etcd_urls.contains(url)).then(|| View::new(nodes, disks))
    }

    async fn note(&self, view: &View) -> std::io::Result<()> {
        let (nodes, disks) = (view.nodes.clone(), view.disks.values().cloned().collect());
        let bytes = serde_json::to_vec(&Note {
            etcd: self.etcd_urls.clone(),
            peer_port: self.peer_port,
            nodes,
            disks,
        })?;
        let folder = self.folder.clone();
        spawn_blocking(move || folder.note_cluster(&bytes)).await?
    }

    pub async fn keep(self, membership: Arc<Membership>) {
        let (mut views, mut has_warned) = (membership.subscribe(), false);
        loop {
            let view = views.borrow_and_update().clone();
            if view.is_from_etcd
                && let Err(error) = self.note(&view).await
                && !std::mem::replace(&mut has_warned, true)
            {
                tracing::warn!(
                    "cannot note the cluster's state in {}: {error}; make it writable, or the next \
                     start needs etcd",
                    self.folder.store
                );
            }
            tokio::time::sleep(PAUSE).await;
            if views.changed().await.is_err() {
                return;
            }
        }
    }
}
