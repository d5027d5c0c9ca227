//! Start-up and shutdown.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use sd_notify::NotifyState;
use tokio::net::TcpSocket;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

use super::admittance::{Admittance, Door};
use super::arrivals::attach_all;
use super::catalogue;
use super::config_file::ConfigFile;
use super::daemon::{Daemon, run_step};
use super::devices::{Devices, excuse, open_ublk_driver};
use super::holds::Holds;
use super::mailbox::Command;
use super::sockets::{BACKLOG, Sockets};
use super::tuning::Tuning;
use super::turns::Turns;
use super::watch::Watch;
use crate::cluster::member::Member;
use crate::cluster::memory::last_peer_port;
use crate::config::cluster::Role;
use crate::config::serve::Config;
use crate::engine::format::layout::Format;
use crate::engine::settings::StartLimits;
use crate::export::peers::disk::Cluster;
use crate::export::peers::network::Network;
use crate::export::ublk::device::unserved_names;
use crate::export::{listen, peers};
use crate::host::cache_file::HostFiles;
use crate::host::folders::{RunDir, StateDir};
use crate::host::guard::Guard;
use crate::host::process::{protect_from_reclaim, random_seed};
use crate::host::systemd::{self, notify};
use crate::host::udev::look_again;
use crate::lifecycle::finding::PlannedCache;
use crate::lifecycle::identity::Configured;
use crate::lifecycle::markers::StateFolder;
use crate::lifecycle::start::Choices;
use crate::lifecycle::{BRIEF_COMPARISON_NS, COMPARISON_NS, Lifecycle, Rules};
use crate::policy::planner::PlannerConfig;
use crate::runtime::locked;

/// Serves until SIGTERM or SIGINT.
pub fn serve(config: Config, file: Option<Arc<ConfigFile>>, choices: Choices) -> Result<()> {
    // Sockets and the cache give access to the disks' data.
    umask(Mode::from_bits_truncate(0o077));
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    if config.ublk {
        protect_from_reclaim();
    }
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let result = runtime.block_on(run(Arc::new(config), file, choices));
    runtime.shutdown_background();
    result
}

fn next_stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
    })
}

async fn run(config: Arc<Config>, file: Option<Arc<ConfigFile>>, choices: Choices) -> Result<()> {
    let stop_signal = next_stop_signal()?;
    // A closed terminal or a limit on file sizes must not take the disks away.
    let mut hangup = signal(SignalKind::hangup())?;
    let _ignored = signal(SignalKind::from_raw(libc::SIGXFSZ));

    let mut stop = pin!(async {
        stop_signal.await;
        tracing::info!("stopping");
        notify(NotifyState::Stopping);
    });

    let socket_group = Door::check_all(&config)?;
    let ublk_driver = open_ublk_driver(&config)?;
    let folder = StateDir::or_default(config.state_dir.clone());
    let rules = Rules {
        comparison_ns: COMPARISON_NS,
        brief_comparison_ns: BRIEF_COMPARISON_NS,
        start_limits: StartLimits::QUICK,
        io_timeout_ns: config.io_timeout_ns(),
        allows_write_back_without_flush: config.allow_write_back_without_flush,
        allows_write_back_without_mirror: config.allow_write_back_without_mirror,
    };
    let lifecycle =
        Lifecycle::new(folder.clone(), Arc::new(HostFiles(Some(folder))), rules, random_seed());
    lifecycle.endurance.set_terms(config.options.endurance_terms());
    lifecycle.change_wanted_cache(|wanted| *wanted = config.wanted_cache());
    let Devices { disks, configured, cache } = tokio::select! {
        opened = Devices::open(&config, &lifecycle, &choices) => opened?,
        () = &mut stop => return stop_before_start(&config),
    };
    let watch = Watch::start(&config)?;
    let run_dir = RunDir::or_default(config.run_dir.clone());
    let _claim = run_dir.claim()?;
    let sockets = Sockets::reserve(&config, &run_dir)?;
    let (cluster, peer_port) = tokio::select! {
        joined = join_cluster(&config, &run_dir, &lifecycle.folder) => joined?,
        () = &mut stop => return stop_before_start(&config),
    };
    let layout = cache.iter().flatten().next().map(|cache| cache.layout);
    let cache_bytes = cache.iter().flatten().next().map(|cache| cache.extent.size_bytes);
    let ram_bytes = config.options.ram_bytes(cache_bytes);
    // The planner gets the flash once the cache is adopted.
    let planner = PlannerConfig {
        segments: 0,
        ram_bytes,
        ..config.options.planner_config(layout.as_ref(), true)
    };
    let daemon = Arc::new(Daemon {
        tuning: Tuning::start(planner, lifecycle.endurance.clone())?,
        lifecycle,
        turns: Turns::of(&config),
        workers: Default::default(),
        config: Mutex::new(Config::clone(&config)),
        config_changes: Default::default(),
        changing_config: Default::default(),
        file,
        applied_file: Config::clone(&config).into(),
        tls: sockets.tls.clone(),
        clients: sockets.clients.clone(),
        admittance: Admittance::new(&run_dir, socket_group),
        next_disk_id: Default::default(),
        guard: Guard::new(config.probe.unwrap_or_default()),
        ublk_driver,
        makes_block_devices: config.ublk,
        watch,
        cluster: cluster.clone(),
    });
    if let Some(cluster) = cluster.clone() {
        tokio::spawn(catalogue::keep_lease(daemon.clone(), cluster));
    }
    let started = tokio::sync::Notify::new();
    let serve = async {
        if let Some(cache) = cache {
            let listed = cluster.iter().flat_map(catalogue::expected_disks);
            let expected = Vec::from_iter(configured.iter().cloned().chain(listed));
            start_cache(&daemon, &config, cache, &expected).await?;
        }
        attach_all(&daemon, &config, (disks, &configured), &choices).await?;
        if let Some(cluster) = &cluster {
            open_to_cluster(&daemon, cluster, peer_port).await?;
        }
        let unserved = daemon.ublk_driver.as_ref().filter(|_| config.ublk).map(unserved_names);
        let report = run_step(&daemon.lifecycle, async |local, _, _| {
            local.report_absent(&unserved.unwrap_or_default()).await;
            Ok(())
        });
        report.await?;
        daemon.keep_cache().await;
        tokio::spawn(daemon.clone().keep_records());
        let _socket_files = sockets.listen(&daemon, &run_dir)?;
        if daemon.lifecycle.cache().is_some() {
            tracing::info!("{}", daemon.tuning.with(|models| daemon.footprint(models)).describe());
        }
        if systemd::is_present() {
            // The configuration may be newer than udev's last look at its disks.
            let config = config.clone();
            tokio::task::spawn_blocking(move || {
                config.disk.iter().for_each(|it| look_again(&it.path))
            });
        }
        tracing::info!("ready");
        notify(NotifyState::Ready);
        started.notify_one();
        if let Some(patience) = sd_notify::watchdog_enabled() {
            tokio::spawn(feed_watchdog(daemon.clone(), patience / 4));
        }
        while hangup.recv().await.is_some() {
            // A stop must not drop it halfway.
            let _ = tokio::spawn(daemon.clone().reload_and_log()).await;
        }
        anyhow::Ok(())
    };
    let drain = async {
        stop.await;
        if !locked(&daemon.config).drain_at_stop {
            return Ok((None, Ok(())));
        }
        let (second_signal, drained) = (next_stop_signal()?, async {
            started.notified().await;
            daemon.drain_for_stop().await
        });
        tokio::select! { drained = drained => Ok(drained), () = second_signal => Ok((None, Ok(()))) }
    };
    let ended = tokio::select! { served = serve => Ok((None, served)), drained = drain => drained };
    let (_holds, served): (Option<Holds>, _) = ended.unwrap_or_else(|error| (None, Err(error)));
    let stopped = daemon.stop().await;
    let noted = run_step(&daemon.lifecycle, async |local, _, _| {
        local.note_account(true).await;
        Ok(())
    });
    let _ = noted.await;
    if let Some(cluster) = &cluster {
        let complete = daemon
            .all_served()
            .into_iter()
            .filter(|it| stopped.is_ok() && !it.health.has_dirty_data());
        cluster
            .member
            .leave(&complete.map(|disk| disk.export.name.clone()).collect::<Vec<_>>())
            .await;
    }
    daemon.clients.wait_until_empty().await;
    served.and(stopped)
}

/// Fails only for a mistake. With any other trouble, the start goes on without the cache.
async fn start_cache(
    daemon: &Arc<Daemon>,
    config: &Config,
    cache: Result<PlannedCache>,
    disks: &[Configured],
) -> Result<()> {
    let started = match cache {
        Ok(cache) => {
            let disks = disks.to_vec();
            let adopt = run_step(&daemon.lifecycle, async move |local, _, _| {
                local.adopt_cache(cache, Format::NEWEST, &disks).await
            });
            excuse(adopt.await, config, &daemon.lifecycle.folder)?
        }
        Err(excused) => Err(excused),
    };
    started.unwrap_or_else(|error| daemon.lifecycle.miss_cache(format!("{error:#}")));
    daemon.share_out();
    Ok(())
}

/// Reserves the port for peers and reads the cluster's state, and so far writes nothing to etcd.
async fn join_cluster(
    config: &Config,
    run_dir: &RunDir,
    folder: &StateFolder,
) -> Result<(Option<Cluster>, Option<TcpSocket>)> {
    let (options, duty) = (&config.cluster, config.duty.clone());
    if options.etcd.is_empty() {
        return Ok((None, None));
    }
    let network = Network::new(options)?;
    let last_port = last_peer_port(folder).await;
    let reserve = || {
        let address = options.listen_address().map_err(|error| anyhow!(error))?;
        let at =
            |port: u16| listen::reserve_tcp(SocketAddr::new(address.ip(), port), "--peer-listen");
        let as_before = last_port.filter(|_| address.port() == 0).and_then(|port| at(port).ok());
        as_before.map_or_else(|| listen::reserve_tcp(address, "--peer-listen"), Ok)
    };
    let socket = (duty.role() != Role::Gateway).then(reserve).transpose()?;
    let port = socket.as_ref().map(TcpSocket::local_addr).transpose()?.map(|it| it.port());
    let folders = (run_dir, folder.clone());
    let member = Member::join(options, duty, port, folders, network.clone().to_etcd()).await?;
    Ok((Some(Cluster { member, network, control_plane: Handle::current() }), socket))
}

/// Takes the catalogue's disks if the daemon has none of its own, and lets peers in.
async fn open_to_cluster(
    daemon: &Arc<Daemon>,
    cluster: &Cluster,
    socket: Option<TcpSocket>,
) -> Result<()> {
    let role = cluster.member.duty.role();
    if role != Role::Home {
        catalogue::catch_up(daemon, cluster).await;
        tokio::spawn(catalogue::follow(daemon.clone(), cluster.clone()));
    }
    if let Some(socket) = socket {
        let _registers_with = cluster.network.threads.enter();
        let listener = (socket.listen(BACKLOG))
            .map_err(|error| anyhow!("cannot listen: {error}; choose another --peer-listen"))?;
        tracing::info!("peers at {}", listener.local_addr()?);
        tokio::spawn(peers::listener::serve(
            daemon.clone(),
            cluster.network.clone(),
            cluster.member.clone(),
            listener,
        ));
    }
    let options = locked(&daemon.config).node;
    cluster.member.enrol(options).await;
    Ok(())
}

/// A worker answers however slow its devices are, so only a fault that a restart cures starves it.
async fn feed_watchdog(daemon: Arc<Daemon>, interval: Duration) {
    loop {
        let mut all_answer = true;
        for disk in daemon.all_served() {
            let answer = tokio::time::timeout(interval, disk.mailbox.ask(Command::Ping)).await;
            all_answer &= matches!(answer, Ok(Ok(())))
                || daemon.lifecycle.disks.serving(&disk.export.name).is_none();
        }
        if all_answer {
            notify(NotifyState::Watchdog);
        }
        tokio::time::sleep(interval).await;
    }
}

fn stop_before_start(config: &Config) -> Result<()> {
    anyhow::ensure!(
        !config.drain_at_stop,
        "it was stopped before it had its disks, so nothing is drained; start it again"
    );
    Ok(())
}
