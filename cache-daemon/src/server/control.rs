//! The control socket: one line of JSON each way, for the daemon's owner alone.

use std::io::{BufRead, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::socket::{MsgFlags, send};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

use super::caller::Caller;
use super::daemon::Daemon;
pub use super::reload::Reloaded;
use crate::config::changes::Changes;
use crate::config::cluster::Role;
use crate::config::serve::DiskSpec;
use crate::export::listen::accept;
use crate::host::folders::RunDir;
use crate::lifecycle::decision::DirtyChoice;
use crate::lifecycle::detach::Leave;
use crate::lifecycle::hardware::request::CacheRequest;
use crate::telemetry::snapshot::Source;

/// So long after its last word, a `warm` that has died no longer counts.
const WARM_READS: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: u64 = 64 << 10;
const MAX_CLIENTS: usize = 256;
const AS_OWNER: &str = "run this as the daemon's user";
const IO_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a caller that waits is looked at.
const HANG_UP_POLL: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Attach {
        disk: DiskSpec,
        choice: Option<DirtyChoice>,
    },
    Detach {
        name: String,
        disconnect: bool,
        discard_dirty: bool,
    },
    Set {
        name: Option<String>,
        changes: Box<Changes>,
    },
    Drain {
        name: String,
    },
    /// Drains a disk, or all, and keeps them complete. A second answer says whether that has lasted:
    /// after the caller's next line, or as soon as it has not.
    Hold {
        name: Option<String>,
    },
    Reload {
        /// Only a file that has changed since it was last applied counts.
        #[serde(default)]
        if_changed: bool,
    },
    ChangeCache(CacheRequest),
    Resize {
        name: String,
    },
    Warm {
        name: String,
        bytes: Range<u64>,
    },
    /// Has the disk admit every read for `WARM_READS`, or no longer.
    WarmReads {
        name: String,
        is_on: bool,
    },
}

type Response = Result<Value, String>;

/// How every version begins its answer to a request of a later one.
pub const UNKNOWN_REQUEST: &str = "the daemon does not know this request";

/// A request that has been sent.
pub struct Call(std::io::BufReader<std::os::unix::net::UnixStream>);

impl Call {
    pub fn begin(run_dir: &RunDir, request: &Request) -> Result<Self> {
        let path = run_dir.control_socket();
        let mut stream = std::os::unix::net::UnixStream::connect(&path).map_err(|error| {
            let next = match error.kind() {
                std::io::ErrorKind::PermissionDenied => AS_OWNER,
                _ => "start it with ringcache serve, or give its --run-dir",
            };
            anyhow!("cannot reach the daemon at {}: {error}; {next}", path.display())
        })?;
        // A refusal may have come, and the socket closed, before the request goes out.
        let _ = writeln!(stream, "{}", serde_json::to_string(request)?);
        Ok(Self(std::io::BufReader::new(stream)))
    }

    /// Waits for as long as it takes.
    pub fn answer(&mut self) -> Result<Value> {
        let mut line = String::new();
        let answered = self.0.read_line(&mut line);
        let response: Option<Response> =
            answered.ok().and_then(|_| serde_json::from_str(&line).ok());
        response
            .context("the daemon hung up before it answered; see its log")?
            .map_err(|error| anyhow!(error))
    }

    /// Ends a hold, and fails unless that has lasted until now.
    pub fn finish(mut self) -> Result<()> {
        let _ = writeln!(self.0.get_mut());
        self.answer().map(drop)
    }
}

pub(super) async fn serve(daemon: Arc<Daemon>, listener: UnixListener) {
    let slots = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let (stream, _) = accept(|| listener.accept()).await;
        let own_user = nix::unistd::geteuid().as_raw();
        let is_owner = stream.peer_cred().is_ok_and(|peer| [0, own_user].contains(&peer.uid()));
        if !is_owner {
            refuse(stream, format!("the daemon refuses this user; {AS_OWNER}"));
        } else if let Ok(permit) = slots.clone().try_acquire_owned() {
            let daemon = daemon.clone();
            tokio::spawn(async move { drop((answer(&daemon, stream).await, permit)) });
        } else {
            refuse(stream, format!("{MAX_CLIENTS} commands are waiting; interrupt some of them"));
        }
    }
}

fn refuse(stream: UnixStream, why: String) {
    let line = serde_json::to_string(&Response::Err(why)).unwrap_or_default() + "\n";
    let _ = stream.into_std().and_then(|mut stream| stream.write(line.as_bytes()));
}

/// A caller that has only stopped sending still waits for its answer.
async fn hang_up(stream: &UnixStream) {
    while send(stream.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL)
        != Err(nix::errno::Errno::EPIPE)
    {
        tokio::time::sleep(HANG_UP_POLL).await;
    }
}

async fn answer(daemon: &Arc<Daemon>, mut stream: UnixStream) -> Result<()> {
    let mut line = String::new();
    let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES));
    tokio::time::timeout(IO_TIMEOUT, reader.read_line(&mut line)).await??;
    let result = match serde_json::from_str(&line) {
        Ok(Request::Hold { name }) => hold(daemon, name.as_deref(), &mut stream).await,
        Ok(request) => {
            // A change that has begun is finished or undone, whoever waits for it.
            let (_presence, caller) = Caller::new();
            tokio::select! {
                result = tokio::spawn(obey(daemon.clone(), request, caller)) => result?,
                () = hang_up(&stream) => return Ok(()),
            }
        }
        Err(error) => Err(anyhow!("{UNKNOWN_REQUEST} ({error}); use its version of ringcache")),
    };
    respond(&mut stream, result).await
}

async fn hold(daemon: &Daemon, name: Option<&str>, stream: &mut UnixStream) -> Result<Value> {
    ensure!(daemon.has_own_disks(), "only a disk's home has its dirty data; run this there");
    let mut holds = tokio::select! {
        holds = daemon.hold(name) => holds?,
        () = hang_up(stream) => bail!("the caller has gone"),
    };
    respond(stream, Ok(Value::Null)).await?;
    tokio::select! {
        biased;
        error = holds.broken() => Err(error),
        _ = stream.read_u8() => Ok(()),
    }?;
    name.map_or_else(|| daemon.check_all_held(&holds), |_| Ok(())).map(|()| Value::Null)
}

async fn respond(stream: &mut UnixStream, result: Result<Value>) -> Result<()> {
    let response: Response = result.map_err(|error| format!("{error:#}"));
    let text = serde_json::to_string(&response)? + "\n";
    Ok(tokio::time::timeout(IO_TIMEOUT, stream.write_all(text.as_bytes())).await??)
}

async fn obey(daemon: Arc<Daemon>, request: Request, caller: Caller) -> Result<Value> {
    daemon
        .cluster
        .iter()
        .try_for_each(|cluster| check_request(cluster.member.duty.role(), &request))?;
    match request {
        Request::Status => {
            if let Some(file) = &daemon.file {
                file.look().await;
            }
            if let Some(cluster) = &daemon.cluster {
                cluster.member.look_at_reports().await;
            }
            return Ok(serde_json::to_value(daemon.snapshot().status)?);
        }
        Request::Reload { if_changed } => {
            return Ok(serde_json::to_value(daemon.reload(if_changed, caller).await?)?);
        }
        Request::Hold { .. } => bail!("a hold needs its connection"),
        Request::Attach { disk, choice } => daemon.attach(disk, choice, caller).await?,
        Request::Detach { name, disconnect, discard_dirty } => {
            let discarded =
                daemon.detach(&name, Leave { disconnect, discard_dirty }, caller).await?;
            if discarded.discarded_bytes > 0 {
                return Ok(serde_json::to_value(discarded)?);
            }
        }
        Request::Set { name, changes } => daemon.set(name, *changes, caller).await?,
        Request::Drain { name } => daemon.drain(&name, caller).await?,
        Request::ChangeCache(request) => daemon.change_cache(request, caller).await?,
        Request::Resize { name } => daemon.resize(&name).await?,
        Request::Warm { name, bytes } => {
            return Ok(serde_json::to_value(daemon.warm(&name, bytes, caller).await?)?);
        }
        Request::WarmReads { name, is_on } => {
            daemon.warm_reads(&name, if is_on { WARM_READS } else { Duration::ZERO }).await?
        }
    }
    Ok(Value::Null)
}

/// Refuses what would make a node or a gateway more than a way to the home.
fn check_request(role: Role, request: &Request) -> Result<()> {
    match (role, request) {
        (Role::Node | Role::Gateway, Request::Attach { .. }) => {
            bail!("nodes and gateways get their disks from the cluster; attach it to a home")
        }
        (Role::Node | Role::Gateway, Request::Warm { .. } | Request::WarmReads { .. }) => {
            bail!("only a disk's home can warm it; run this there")
        }
        (Role::Gateway, Request::Set { .. } | Request::ChangeCache(_)) => {
            bail!("a gateway caches nothing; set that on a node or on the home")
        }
        (Role::Node, Request::Set { changes, .. }) if changes.concern_writes() => {
            bail!("a node takes no writes; set that on the home")
        }
        _ => Ok(()),
    }
}
