//! The few calls to etcd that the cluster needs, through its v3 JSON gateway.
//!
//! The gRPC client crate needs `protoc` to build, and `cargo install` must not.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};

use super::wire::Stream;
use crate::config::cluster::{ClusterOptions, EtcdUrl};
use crate::device::tcp;
use crate::runtime::locked;

const PATIENCE: Duration = Duration::from_secs(3);
const LOGIN: &str = "auth/authenticate";
const MAX_RESPONSE_BYTES: usize = 16 << 20;
const MAX_PASSWORD_BYTES: u64 = 4096;
/// In one transaction. etcd's own bound is 128 by default, and counts those of a nested one too.
pub const MAX_OPERATIONS: usize = 120;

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
    account: Option<Account>,
    /// Empty if etcd's accounts are off. `None` before a login.
    token: Mutex<Option<String>>,
}

pub struct Account {
    user: String,
    password_file: PathBuf,
}

/// etcd is there, and will not do until the operator has changed something.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Misconfigured(String);

/// The login has run out, or etcd has begun to ask for one.
#[derive(Debug, thiserror::Error)]
#[error("it takes no login that it has given")]
struct LoggedOut;

#[derive(Debug, thiserror::Error)]
#[error("its accounts are off")]
struct NoAccounts;

/// Changes that are made if all of their conditions hold.
pub struct Step {
    pub conditions: Vec<Value>,
    pub changes: Vec<Value>,
}

impl Account {
    pub fn of(options: &ClusterOptions) -> Option<Self> {
        let (user, password_file) =
            options.etcd_user.clone().zip(options.etcd_password_file.clone())?;
        Some(Self { user, password_file })
    }

    /// The file's first line. It is read for each login, so a new password needs no restart.
    pub fn password(&self) -> Result<String> {
        let (shown, mut bytes) = (self.password_file.display(), Vec::<u8>::new());
        let read = std::fs::File::open(&self.password_file)
            .and_then(|file| file.take(MAX_PASSWORD_BYTES).read_to_end(&mut bytes));
        let text =
            read.map_err(|error| error.to_string()).and_then(|_| crate::text::to_string(&bytes));
        let line = text.and_then(|text| {
            let line = text.split(['\r', '\n']).next().filter(|it| !it.is_empty());
            line.map(str::to_owned).ok_or_else(|| "its first line is empty".to_owned())
        });
        let next = "put etcd's password in it, or check --etcd-password-file";
        Ok(line.map_err(|error| Misconfigured(format!("cannot use {shown}: {error}; {next}")))?)
    }
}

/// Why a call has failed, with the next step where the answer shows that.
fn explain(status: StatusCode, body: &[u8], has_account: bool) -> anyhow::Error {
    let text: String = String::from_utf8_lossy(body).chars().take(400).collect();
    let remedy = match status {
        StatusCode::NOT_FOUND => {
            "it has no JSON gateway; put `enable-grpc-gateway: true` in the file of its --config-file \
             and restart it, or check that this is a client URL of etcd 3.4 or later"
        }
        _ if text.contains("authentication is not enabled") => return NoAccounts.into(),
        _ if text.contains("CommonName") => {
            "with its accounts on, it refuses a certificate that has a common name; make this host's \
             anew without one, as docs/cluster.md shows"
        }
        _ if text.contains("authentication failed") => {
            "it refuses the login; check --etcd-user and --etcd-password-file"
        }
        _ if ["invalid auth token", "user name is empty", "revision of auth store is old"]
            .iter()
            .any(|it| text.contains(it)) =>
        {
            if has_account {
                return LoggedOut.into();
            }
            "it needs a login; give --etcd-user and --etcd-password-file"
        }
        _ if text.contains("permission denied") => {
            "it denies access; log in as a user that may read and write the prefix /ringcache/"
        }
        _ => return anyhow!("it answers {status}, {:?}", text.trim()),
    };
    Misconfigured(remedy.to_owned()).into()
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

/// A change. With lease 0 the key stays.
pub fn put(key: &str, value: &[u8], lease: i64) -> Value {
    json!({"request_put": {"key": encode(key), "value": encode(value), "lease": lease.to_string()}})
}

pub fn delete(key: &str) -> Value {
    json!({"request_delete_range": {"key": encode(key)}})
}

/// A certificate that either end refuses counts.
fn is_misconfigured(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    error.is::<Misconfigured>() || causes.any(|it| it.kind() == io::ErrorKind::InvalidData)
}

fn entries_in(answer: &Value) -> impl Iterator<Item = Entry> {
    answer["kvs"].as_array().into_iter().flatten().map(|entry| Entry {
        key: String::from_utf8_lossy(&decode(&entry["key"])).into_owned(),
        value: decode(&entry["value"]),
        revision: number(&entry["mod_revision"]),
    })
}

impl Etcd {
    pub fn new(urls: Vec<EtcdUrl>, account: Option<Account>, connect: Connect) -> Self {
        let (preferred, idle, token) = Default::default();
        Self { urls, preferred, connect, idle, account, token }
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
        let mut request = Request::post(format!("/v3/{path}"))
            .header("host", tcp::address(&url.host, url.port))
            .header("content-type", "application/json");
        if let Some(token) =
            locked(&self.token).as_ref().filter(|it| !it.is_empty() && path != LOGIN)
        {
            request = request.header("authorization", token);
        }
        let request = request.body(Full::from(body.to_string()))?;
        connection.ready().await?;
        let response = connection.send_request(request).await?;
        Ok((connection, response))
    }

    async fn exchange(&self, url: &EtcdUrl, path: &str, body: &Value) -> Result<Value> {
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
            _ => Err(explain(status, &bytes, self.account.is_some())),
        }
    }

    async fn call_at(&self, url: &EtcdUrl, path: &str, body: &Value) -> Result<Value> {
        let Some(account) = &self.account else { return self.exchange(url, path, body).await };
        if locked(&self.token).is_some() {
            match self.exchange(url, path, body).await {
                Err(error) if error.is::<LoggedOut>() => {}
                result => return result,
            }
        }
        let login = json!({"name": account.user, "password": account.password()?});
        let token = match self.exchange(url, LOGIN, &login).await {
            Err(error) if error.is::<NoAccounts>() => String::new(),
            answer => answer?["token"].as_str().context("it gives no token")?.to_owned(),
        };
        *locked(&self.token) = Some(token);
        self.exchange(url, path, body).await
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
                Err(error) if is_misconfigured(&error) => {
                    failure = Misconfigured(format!("cannot use etcd at {url}: {error:#}")).into()
                }
                Err(_) if failure.is::<Misconfigured>() => {}
                Err(error) => failure = anyhow!("cannot use etcd at {url}: {error:#}"),
            }
        }
        Err(failure)
    }

    /// The store's revision, and the folder's entries in the order of their keys.
    pub async fn list(&self, folder: &str) -> Result<(i64, Vec<Entry>)> {
        let answer = self.call("kv/range", folder_range(folder)).await?;
        let revision = number(&answer["header"]["revision"]);
        ensure!(revision > 0, "{} does not answer as etcd does", self.url());
        Ok((revision, entries_in(&answer).collect()))
    }

    /// The answer to each of up to `MAX_OPERATIONS`.
    async fn transact(&self, operations: Vec<Value>) -> Result<Vec<Value>> {
        let count = operations.len();
        if count == 0 {
            return Ok(Vec::new());
        }
        match self.call("kv/txn", json!({"success": operations})).await?["responses"].take() {
            Value::Array(answers) if answers.len() == count => Ok(answers),
            _ => bail!("{} does not answer as etcd does", self.url()),
        }
    }

    pub async fn get_all(&self, keys: &[String]) -> Result<Vec<Option<Entry>>> {
        let gets = keys.iter().map(|key| json!({"request_range": {"key": encode(key)}}));
        let answers = self.transact(gets.collect()).await?;
        Ok(answers.iter().map(|answer| entries_in(&answer["response_range"]).next()).collect())
    }

    pub async fn change(&self, change: Value) -> Result<()> {
        self.transact(vec![change]).await.map(drop)
    }

    /// Says of each step whether its conditions held. No two may change the same key.
    pub async fn change_each(&self, steps: &[Step]) -> Result<Vec<bool>> {
        let nest =
            |it: &Step| json!({"request_txn": {"compare": it.conditions, "success": it.changes}});
        let answers = self.transact(steps.iter().map(nest).collect()).await?;
        Ok(answers.iter().map(|answer| answer["response_txn"]["succeeded"] == true).collect())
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
        let etcd = Etcd::new(urls.to_vec(), None, refuse);
        let (one, other) = tokio::join!(etcd.list("one/"), etcd.list("other/"));
        assert!(one.is_err() && other.is_err());
        assert_eq!(*locked(&dialled), [1, 1, 2, 2]);
    }
}
