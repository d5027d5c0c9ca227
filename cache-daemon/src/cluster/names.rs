//! The keys in etcd that say whose a disk's name is. Each call here is for a batch of names.

use anyhow::Result;
use serde_json::Value;

use super::etcd::{Entry, Etcd, MAX_OPERATIONS, Step, delete, is_at_revision, put};
use super::membership::{DISKS, HOMES, LAST_HOSTS, Listing};

/// A name has three keys.
pub const BATCH: usize = MAX_OPERATIONS / 3;

/// What etcd has under a name.
pub struct NameState {
    pub listing: Option<Listing>,
    /// The id of the disk for which a lease holds the name, as text.
    holder: Option<Vec<u8>>,
    last_host: Option<Vec<u8>>,
    revisions: [i64; 3],
}

fn keys_of(name: &str) -> [String; 3] {
    [DISKS, HOMES, LAST_HOSTS].map(|folder| format!("{folder}{name}"))
}

fn json(listing: &Listing) -> Vec<u8> {
    serde_json::to_vec(listing).unwrap_or_default()
}

impl NameState {
    pub async fn read(etcd: &Etcd, names: impl Iterator<Item = &String>) -> Result<Vec<Self>> {
        let entries = etcd.get_all(&Vec::from_iter(names.flat_map(|it| keys_of(it)))).await?;
        let state = |entries: &[Option<Entry>; 3]| {
            let [listing, holder, last_host] =
                entries.each_ref().map(|it| Some(it.as_ref()?.value.clone()));
            let revisions = entries.each_ref().map(|it| it.as_ref().map_or(0, |it| it.revision));
            let listing = listing.and_then(|value| serde_json::from_slice(&value).ok());
            Self { listing, holder, last_host, revisions }
        };
        Ok(entries.as_chunks().0.iter().map(state).collect())
    }

    /// One of these ids means this host and this device, which this process holds alone.
    pub fn is_held_for_another(&self, own_ids: &[u64]) -> bool {
        let is_own =
            |holder: &Vec<u8>| own_ids.iter().any(|id| holder == id.to_string().as_bytes());
        self.holder.as_ref().is_some_and(|holder| !is_own(holder))
    }

    /// Whether another host has had the name since this one had.
    pub fn was_elsewhere(&self, own: &Listing) -> bool {
        self.last_host.as_ref().is_some_and(|host| host != own.host.as_bytes())
    }

    /// Takes the name, unless its state has changed meanwhile.
    pub fn take(&self, own: &Listing, lease: i64) -> Step {
        let keys = keys_of(&own.name);

        let changes: Vec<Value> = vec![
            put(&keys[0], &json(own), 0),
            put(&keys[1], own.id.to_string().as_bytes(), lease),
            put(&keys[2], own.host.as_bytes(), 0),
        ];
        Step { conditions: self.unchanged(&own.name), changes }
    }

    /// Frees the name, and replaces or removes its listing, unless its state has changed meanwhile.
    pub fn give_up(&self, name: &str, replacement: Option<&Listing>) -> Step {
        let [listing_key, home_key, _] = keys_of(name);
        let change = replacement.map_or(delete(&listing_key), |it| put(&listing_key, &json(it), 0));
        Step { conditions: self.unchanged(name), changes: vec![change, delete(&home_key)] }
    }

    fn unchanged(&self, name: &str) -> Vec<Value> {
        keys_of(name).iter().zip(self.revisions).map(|(key, it)| is_at_revision(key, it)).collect()
    }
}
