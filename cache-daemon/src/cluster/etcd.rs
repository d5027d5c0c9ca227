//! The few calls to etcd that the cluster needs, through its v3 JSON gateway.
//!
//! The gRPC client crate needs `protoc` to build, and `cargo install` must not.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use super::wire::Stream;
use crate::config::cluster::EtcdUrl;
use crate::device::tcp;
use crate::runtime::locked;

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_RESPONSE_BYTES: usize = 16 << 20;

pub type Connect =
    Box<dyn Fn(EtcdUrl) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

type Connection = SendRequest<Full<Bytes>>;

pub struct Etcd {
    /// At least one.
    urls: Vec<EtcdUrl>,
    /// The index of the URL that answered last.
    preferred: AtomicUsize,
    connect: Connect,
    idle: Mutex<Option<(EtcdUrl, Connection)>>,
}

pub struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    pub revision: i64,
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

fn decode(value: &Value) -> Vec<u8> {
    value.as_str().and_then(|text| BASE64_STANDARD.decode(text).ok()).unwrap_or_default()
}

/// Wide numbers come as strings, and zeroes are left out.
fn number(value: &Value) -> i64 {
    value.as_str().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// The keys in a folder, whose name ends in `/`.
fn folder_range(folder: &str) -> Value {
    json!({"key": encode(folder), "range_end": encode(format!("{}0", folder.trim_end_matches('/')))})
}

/// A condition. The revision of a key that does not exist is 0.
pub fn is_at_revision(key: &str, revision: i64) -> Value {
    json!({"key": encode(key), "target": "MOD", "mod_revision": revision.to_string()})
}

pub fn has_value(key: &str, value: &[u8]) -> Value {
    json!({"key": encode(key), "target": "VALUE", "value": encode(value)})
}

/// A change. With lease 0 the key stays.
pub fn put(key: &str, value: &[u8], lease: i64) -> Value {
    json!({"request_put": {"key": encode(key), "value": encode(value), "lease": lease.to_string()}})
}

pub fn delete(key: &str) -> Value {
    json!({"request_delete_range": {"key": encode(key)}})
}

impl Etcd {
    pub fn new(urls: Vec<EtcdUrl>, connect: Connect) -> Self {
        Self { urls, preferred: AtomicUsize::new(0), connect, idle: Mutex::default() }
    }

    fn url(&self) -> &EtcdUrl {
        &self.urls[self.preferred.load(Relaxed)]
    }

    async fn post(
        &self,
        url: &EtcdUrl,
        connection: Option<Connection>,
        path: &str,
        body: &Value,
    ) -> Result<(Connection, Response<Incoming>)> {
        let mut connection = match connection.filter(|it| !it.is_closed()) {
            Some(connection) => connection,
            None => {
                let stream = TokioIo::new((self.connect)(url.clone()).await?);
                let (connection, driver) = handshake(stream).await?;
                tokio::spawn(driver);
                connection
            }
        };
        let request = Request::post(format!("/v3/{path}"))
            .header("host", tcp::address(&url.host, url.port))
            .header("content-type", "application/json")
            .body(Full::from(body.to_string()))?;
        connection.ready().await?;
        let response = connection.send_request(request).await?;
        Ok((connection, response))
    }

    async fn call_at(&self, url: &EtcdUrl, path: &str, body: &Value) -> Result<Value> {
        let idle = locked(&self.idle).take().filter(|it| it.0 == *url).map(|it| it.1);
        let (connection, response) = self.post(url, idle, path, body).await?;
        let status = response.status();
        let collected = Limited::new(response.into_body(), MAX_RESPONSE_BYTES).collect().await;
        let bytes = collected.map_err(|error| anyhow!("{error}"))?.to_bytes();
        let answer = serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>().next();
        match answer.and_then(Result::ok) {
            Some(answer) if status.is_success() && answer.get("error").is_none() => {
                *locked(&self.idle) = Some((url.clone(), connection));
                Ok(answer)
            }
            _ => {
                let text: String = String::from_utf8_lossy(&bytes).chars().take(200).collect();
                bail!("it answers {status}, {:?}", text.trim())
            }
        }
    }

    /// Tries each URL once. Every call here is safe to repeat.
    async fn call(&self, path: &str, body: Value) -> Result<Value> {
        let mut failure = anyhow!("no URL is given");
        let first = self.preferred.load(Relaxed);
        for (index, url) in self.urls.iter().enumerate().cycle().skip(first).take(self.urls.len()) {
            let answer = tokio::time::timeout(PATIENCE, self.call_at(url, path, &body)).await;
            match answer.unwrap_or_else(|_| Err(anyhow!("it does not answer"))) {
                Ok(answer) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(answer);
                }
                Err(error) => failure = anyhow!("cannot use etcd at {url}: {error:#}"),
            }
        }
        Err(failure)
    }

    async fn range(&self, range: Value) -> Result<(i64, Vec<Entry>)> {
        let answer = self.call("kv/range", range).await?;
        let revision = number(&answer["header"]["revision"]);
        ensure!(revision > 0, "{} does not answer as etcd does", self.url());
        let entries = answer["kvs"].as_array().into_iter().flatten().map(|entry| Entry {
            key: String::from_utf8_lossy(&decode(&entry["key"])).into_owned(),
            value: decode(&entry["value"]),
            revision: number(&entry["mod_revision"]),
        });
        Ok((revision, entries.collect()))
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>> {
        Ok(self.range(json!({"key": encode(key)})).await?.1.pop())
    }

    /// The store's revision, and the folder's entries in the order of their keys.
    pub async fn list(&self, folder: &str) -> Result<(i64, Vec<Entry>)> {
        self.range(folder_range(folder)).await
    }

    /// Makes all of the changes if all of the conditions hold, and says whether they did.
    pub async fn change(&self, conditions: &[Value], changes: &[Value]) -> Result<bool> {
        let answer =
            self.call("kv/txn", json!({"compare": conditions, "success": changes})).await?;
        Ok(answer["succeeded"] == true)
    }

    pub async fn grant(&self, length: Duration) -> Result<i64> {
        let answer = self.call("lease/grant", json!({"TTL": length.as_secs().to_string()})).await?;
        Some(number(&answer["ID"])).filter(|&id| id != 0).context("etcd has granted no lease")
    }

    /// Returns false if the lease has run out.
    pub async fn keep_alive(&self, lease: i64) -> Result<bool> {
        let answer = self.call("lease/keepalive", json!({"ID": lease.to_string()})).await?;
        Ok(number(&answer["result"]["TTL"]) > 0)
    }

    pub async fn revoke(&self, lease: i64) -> Result<()> {
        self.call("kv/lease/revoke", json!({"ID": lease.to_string()})).await.map(drop)
    }

    /// Returns once the folder may have changed since this revision, or the watch has ended.
    pub async fn watch(&self, folder: &str, revision: i64) -> Result<()> {
        let mut watch = folder_range(folder);
        watch["start_revision"] = revision.saturating_add(1).to_string().into();
        let request = json!({"create_request": watch});
        let (_connection, response) = self.post(self.url(), None, "watch", &request).await?;
        // The first line only says that the watch has begun.
        let (mut body, mut has_begun) = (response.into_body(), false);
        while let Some(frame) = body.frame().await {
            for byte in frame?.into_data().unwrap_or_default() {
                if has_begun {
                    return Ok(());
                }
                has_begun = byte == b'\n';
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn calls_that_fail_together_each_try_every_url() {
        let dialled = Arc::new(Mutex::new(Vec::new()));
        let ports = dialled.clone();
        let refuse: Connect = Box::new(move |url| {
            locked(&ports).push(url.port);
            Box::pin(async {
                tokio::task::yield_now().await;
                Err(io::ErrorKind::ConnectionRefused.into())
            })
        });
        let urls = ["http://localhost:1", "http://localhost:2"].map(|url| url.parse().unwrap());
        let etcd = Etcd::new(urls.to_vec(), refuse);
        let (one, other) = tokio::join!(etcd.get("one"), etcd.get("other"));
        assert!(one.is_err() && other.is_err());
        assert_eq!(*locked(&dialled), [1, 1, 2, 2]);
    }
}
