//! What the daemon tells systemd.

use std::os::unix::net::UnixDatagram;

use support::{Daemon, Host, MIB, Nbd, PATIENCE, Process, Run, Signal, mentions, needs_root};

#[test]
fn it_reports_ready_once_clients_can_connect_then_feeds_the_watchdog() {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let systemd = UnixDatagram::bind(host.path("notify.sock")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    };
    host.write("as-service.sh", "export WATCHDOG_PID=$$ WATCHDOG_USEC=400000; exec \"$@\"");
    let mut serve = host.wrap("sh as-service.sh", &host.serve("--disk a=a.img"));
    let mut daemon = Process::spawn(serve.env("NOTIFY_SOCKET", host.path("notify.sock"))).unwrap();
    assert_eq!(next(), "READY=1");
    Nbd::connect(&host.path("run/nbd.sock"), "a").unwrap().flush().unwrap();
    assert_eq!([next(), next()], ["WATCHDOG=1", "WATCHDOG=1"]);
    daemon.signal(Signal::SIGTERM);
    assert_eq!(std::iter::repeat_with(next).find(|it| it != "WATCHDOG=1").unwrap(), "STOPPING=1");
    daemon.wait().success().unwrap();
}

#[test]
fn as_a_service_it_starts_before_the_network_has_its_address() {
    needs_root!();
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    let flags = "--disk a=a.img --metrics off --nbd 192.0.2.1:10809 --allow-unauthenticated-nbd";
    host.write("alone.sh", "ip link set lo up && exec \"$@\"");
    let mut serve = host.wrap("unshare --net sh alone.sh", &host.serve(flags));
    mentions(&serve.env_remove("NOTIFY_SOCKET").fails_with(1), &["cannot listen on 192.0.2.1"]);
    let _systemd = UnixDatagram::bind(host.path("notify.sock")).unwrap();
    let daemon = Daemon::start(&host, serve.env("NOTIFY_SOCKET", host.path("notify.sock")));
    mentions(&daemon.stop(), &["once this host has that address"]);
}
