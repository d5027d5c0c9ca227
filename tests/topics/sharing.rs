//! Who may connect to a disk, who may write to it, and what else may have its image open.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use support::cluster::{Cluster, DISK};
use support::front_end::FrontEnd;
use support::nbd::{EPERM, Request, TRIM};
use support::{Host, MIB, Nbd, Process, Run, eventually, mentions, needs_root, noise};

const SERVE: &str = "--disk a=a.img --vhost-user-blk --one-writer";
const URI: &str = "nbd+unix:///a?socket=run/nbd.sock";

fn host() -> Host {
    let host = Host::new();
    ["a", "b", "c"].iter().for_each(|name| drop(host.write(&format!("{name}.img"), noise(1, MIB))));
    host
}

fn qemu_io(host: &Host, options: &str, commands: &[&str]) -> Command {
    let mut command = host.tool(&format!("qemu-io -f raw {options}"));
    command.args(commands.iter().flat_map(|it| ["-c", it]));
    command
}

#[test]
fn one_clients_connections_all_write_and_another_client_only_reads() {
    let host = host();
    let daemon = host.start(&format!("{SERVE} --nbd unix:run/nbd.sock --nbd 127.0.0.1:0"));
    let tcp = format!("nbd://{}/a", daemon.address("nbd"));
    for _ in 0..5 {
        qemu_io(&host, URI, &["write 0 4k"]).succeeds();
        host.tool(&format!("nbdcopy --connections=4 b.img {tcp}")).succeeds();
    }
    let (mut one, mut other) = (daemon.connect("a"), daemon.connect("a"));
    qemu_io(&host, &format!("-r {URI}"), &["read 0 4k"]).succeeds();
    one.write(0, &[1; 512]).and_then(|()| other.write(512, &[1; 512])).unwrap();
    let mut guest = FrontEnd::boot(&daemon.vhost_socket("a"));
    guest.write(1024, &[1; 512]).unwrap();
    assert_eq!(daemon.status("a")["writer"], format!("process {}", std::process::id()));
    drop((one, other));
    for uri in [URI, &tcp] {
        mentions(&qemu_io(&host, uri, &["write 0 4k"]).fails_with(1), &["Permission denied"]);
        qemu_io(&host, &format!("-r {uri}"), &["read -P 1 0 1536"]).succeeds();
    }
    drop(guest);
    qemu_io(&host, URI, &["write 0 4k"]).succeeds();
}

#[test]
fn a_second_writer_is_refused_on_every_export_and_stays_so() {
    let host = host();
    let daemon = host.start(SERVE);
    let (socket, mut early) = (daemon.vhost_socket("a"), daemon.connect("a"));
    let writer = Process::spawn(&mut qemu_io(&host, URI, &["write -P 5 0 4k", "sleep 999999"]));
    assert!(eventually(|| daemon.count("a", "writes") == 1));
    assert_eq!(early.write(0, &[1; 512]), Err(EPERM));
    assert_eq!(daemon.connect("a").call(Request::new(TRIM, 0, 4096), &[]), Err(EPERM));
    let mut guest = FrontEnd::new();
    assert!(guest.connect(&socket).and_then(|()| guest.config()).is_err());
    guest.keeps_inflight = false;
    assert!(guest.connect(&socket).and_then(|()| guest.start()).is_err());
    mentions(&daemon.log(), &["may not write, since process"]);
    drop(writer);
    assert_eq!(FrontEnd::boot(&socket).read(0, 512), Ok(vec![5; 512]));
    assert_eq!(early.write(0, &[1; 512]), Err(EPERM));
}

#[test]
fn a_guest_that_returns_after_another_writer_is_fenced() {
    let host = host();
    let daemon = host.start(SERVE);
    let socket = daemon.vhost_socket("a");
    let mut guest = FrontEnd::boot(&socket);
    daemon.kill();
    let daemon = host.start(SERVE);
    qemu_io(&host, URI, &["write 0 4k"]).succeeds();
    guest.reconnect(&socket);
    assert_eq!(guest.write(0, &[1; 512]), Err(1));
    daemon.shows_fault("a", "guest-fenced", "another client");
    qemu_io(&host, URI, &["write 0 4k"]).succeeds();
    guest.reset();
    guest.write(0, &[1; 512]).unwrap();
}

#[test]
fn a_paused_guest_keeps_its_disk_across_a_restart() {
    let host = host();
    let daemon = host.start(SERVE);
    let socket = daemon.vhost_socket("a");
    let mut guest = FrontEnd::boot(&socket);
    guest.stop().unwrap();
    daemon.stop();
    let _daemon = host.start(SERVE);
    guest.connect(&socket).unwrap();
    qemu_io(&host, URI, &["write 0 4k"]).fails_with(1);
    guest.start().unwrap();
    guest.write(0, &[1; 512]).unwrap();
}

#[test]
fn a_home_counts_each_gateway_as_a_client() {
    let cluster = Cluster::start(MIB, "--one-writer", &[], 2);
    let [mut one, mut other] = [0, 1].map(|it| cluster.gateways[it].connect());
    one.write(0, &[1; 512]).unwrap();
    assert!(other.write(0, &[2; 512]).is_err());
    let mut local = Nbd::connect(&cluster.home.host.path("run/nbd.sock"), DISK).unwrap();
    assert_eq!(local.write(0, &[3; 512]), Err(EPERM));
    assert_eq!(other.read(0, 512), Ok(vec![1; 512]));
    drop(one);
    assert!(eventually(|| cluster.home.status()["disks"][0]["writer"].is_null()));
    assert!(other.write(0, &[2; 512]).is_err());
    drop(other);
    assert!(eventually(|| cluster.home.count("gateways") == 0));
    cluster.gateways[1].connect().write(0, &[2; 512]).unwrap();
}

#[test]
fn each_disk_has_its_own_group_and_its_own_rule_for_writers() {
    needs_root!();
    let host = host();
    std::fs::set_permissions(host.root(), PermissionsExt::from_mode(0o711)).unwrap();
    let file = "vhost-user-blk = true\nsocket-group = 61001\n\
        disk = ['a=a.img', {name = 'b', path = 'b.img', socket-group = '61002', one-writer = true}]";
    host.write("ringcache.toml", file);
    let daemon = host.start("--config ringcache.toml");
    host.control("attach c=c.img --socket-group 61003 --one-writer").succeeds();
    let as_member = |group: u32, line: &str| {
        let mut command =
            host.tool(&format!("setpriv --reuid 61000 --regid 61000 --groups {group} {line}"));
        command.finished().status.success()
    };
    for (name, own_group) in ["a", "b", "c"].into_iter().zip(61001..) {
        let socket = daemon.vhost_socket(name).metadata().unwrap();
        assert_eq!((socket.gid(), socket.mode() & 0o777), (own_group, 0o660));
        assert_eq!(daemon.status(name)["one_writer"], name != "a");
        for group in 61001..=61004 {
            let size = format!("nbdinfo --size nbd+unix:///{name}?socket=run/nbd.sock");
            let reach = format!("test -w run/vhost/{name}.sock");
            let found = [&size, &reach, "test -w run/control.sock"].map(|it| as_member(group, it));
            assert_eq!(found, [group == own_group, group == own_group, false], "{name} {group}");
        }
    }
    assert!(!as_member(61004, "test -w run/nbd.sock") && !as_member(61001, "ls run"));
    host.write("ringcache.toml", file.replace("61002", "no-such-group"));
    mentions(&host.control("reload").fails_with(1), &["nothing is reloaded", "no-such-group"]);
    daemon.stop();
    host.refuses("--disk a=a.img --socket-group no-such-group", 1, &["no group", "getent"]);
}

#[test]
fn an_image_is_locked_as_qemu_locks_one() {
    let host = host();
    let opens =
        |options: &str| qemu_io(&host, options, &["read 0 512"]).finished().status.success();
    let ways = ["a.img", "-r a.img", "-r -U a.img"];
    for (flags, expected) in [("", [false; 3]), ("--read-only", [false, true, true])] {
        let _daemon = host.start(&format!("--disk a=a.img {flags}"));
        assert_eq!(ways.map(opens), expected, "{flags}");
        host.tool("qemu-img info -U a.img").succeeds();
        mentions(&host.tool("qemu-img resize -f raw a.img 2M").fails_with(1), &["another process"]);
    }
    for (options, flags, is_served) in
        [("", "--read-only", false), ("-r", "", false), ("-r", "--read-only", true)]
    {
        let line = format!("qemu-nbd -t -f raw {options} --pid-file q.pid a.img -k");
        let mut qemu = Process::spawn(host.tool(&line).arg(host.path("q.sock"))).unwrap();
        qemu.wait_until(|it| host.read_to_string("q.pid").trim() == it.id().to_string()).unwrap();
        let flags = format!("--disk a=a.img {flags}");
        match is_served {
            true => drop(host.start(&flags).stop()),
            false => host.refuses(&flags, 1, &["in use", "qemu-nbd"]),
        }
    }
}

#[test]
fn a_qcow2_image_is_served_as_it_is_with_advice_that_works() {
    let host = host();
    host.tool("qemu-img create -f qcow2 new.qcow2 10M").succeeds();
    host.refuses("--disk a=new.qcow2", 1, &["is a qcow2 image", "qemu-nbd"]);
    host.tool("qemu-img convert -O qcow2 a.img a.qcow2").succeeds();
    let daemon = host.start("--disk a=a.qcow2");
    assert_eq!(daemon.connect("a").read(0, 512).unwrap()[..4], *b"QFI\xfb");
    host.control("detach a").succeeds();
    let advice = host.control("attach a=a.qcow2").finished().stderr;
    host.control("detach a").succeeds();
    mentions(&daemon.log(), &["a.qcow2 is a qcow2 image"]);

    let advice = advice.replace("SOCKET", host.path("q.sock").to_str().unwrap());
    let (command, rest) = advice.split_once("run ").unwrap().1.split_once(" and give ").unwrap();
    let _server = Process::spawn(&mut host.tool(command)).unwrap();
    let attach = format!("attach a={}", rest.split(' ').next().unwrap());
    assert!(eventually(|| host.control(&attach).finished().status.success()));
    assert!(daemon.connect("a").read(0, MIB) == Ok(noise(1, MIB)));
}

#[test]
fn the_manuals_domain_is_valid_for_libvirt() {
    let manual =
        std::fs::read_to_string(support::workspace_root().join("docs/vm-hosts.md")).unwrap();
    let domain = manual.split_once("```xml\n").unwrap().1.split_once("```").unwrap().0;
    let host = Host::new();
    for (text, is_valid) in [(domain, true), (&domain.replace("reconnect", "again"), false)] {
        host.write("vm.xml", text);
        let checked = host.tool("virt-xml-validate vm.xml domain").finished();
        assert_eq!(checked.status.success(), is_valid, "{checked:#?}");
    }
}
