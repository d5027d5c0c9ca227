//! NBD over TLS, with QEMU and libnbd as clients and the manual's own recipe for certificates.

use std::fs;
use std::process::Command;

use support::nbd::{Failure, OPT_GO, REP_ACK};
use support::{
    Daemon, Host, MIB, Nbd, Process, Run, Signal, eventually, mentions, noise, workspace_root,
};

const FLAGS: &str =
    "--disk a=a.img --nbd 127.0.0.1:0 --nbd unix:nbd.sock --tls-certificates own/server";
const OPT_STARTTLS: u32 = 5;

fn shell(host: &Host, folder: &str, script: &str) {
    fs::create_dir_all(host.path(folder)).unwrap();
    host.tool("sh -ec").arg(script).current_dir(host.path(folder)).succeeds();
}

/// Makes an authority in the folder, with `server` and `client` in it.
fn make_certificates(host: &Host, folder: &str) {
    let manual = fs::read_to_string(workspace_root().join("docs/nbd.md")).unwrap();
    shell(host, folder, manual.split("```sh").nth(1).unwrap().split("```").next().unwrap());
}

fn host_with_certificates() -> Host {
    let host = Host::new();
    host.write("a.img", noise(1, 40 * MIB));
    make_certificates(&host, "own");
    host
}

fn uri(daemon: &Daemon, folder: &str) -> String {
    format!("nbds://{}/a?tls-certificates={folder}", daemon.address("nbds"))
}

fn qemu_io(host: &Host, daemon: &Daemon, credentials: &str) -> Command {
    let port = daemon.address("nbds").replace("127.0.0.1:", "");
    host.tool(&format!(
        "qemu-io --object tls-creds-x509,id=tls,endpoint=client,{credentials} \
         --image-opts driver=nbd,host=127.0.0.1,port={port},export=a,tls-creds=tls"
    ))
}

#[test]
fn libnbd_and_qemu_read_and_write_through_it() {
    let host = host_with_certificates();
    let daemon = host.start(FLAGS);
    let (uri, data) = (uri(&daemon, "own/client"), noise(2, 40 * MIB));
    assert_eq!(host.tool("nbdinfo --json").arg(&uri).json()["TLS"], true);
    mentions(&host.tool("nbdinfo --list").arg(&uri).succeeds(), &["export=\"a\""]);
    host.write("in", &data);
    host.tool(&format!("nbdcopy --connections=4 --threads=4 --flush in {uri}")).succeeds();
    assert!(host.read("a.img") == data);
    host.tool(&format!("nbdcopy --request-size={} {uri} out", 32 * MIB)).succeeds();
    assert!(host.read("out") == data);
    for (byte, version) in [(1, "1.2"), (2, "1.3")] {
        let credentials = format!("dir=own/client,priority=NORMAL:-VERS-ALL:+VERS-TLS{version}");
        let steps = ["write", "read"].map(|verb| format!("-c{verb} -P {byte} 512 32M"));
        qemu_io(&host, &daemon, &credentials).args(steps).succeeds();
    }
    assert!(eventually(|| daemon.count("a", "connections") == 0));
    let mut plain = Nbd::connect(&host.path("nbd.sock"), "a").unwrap();
    assert_eq!(plain.read(512, 512).unwrap(), [2; 512]);
    assert!(!daemon.stop().contains("WARN NBD"));
}

#[test]
fn nothing_is_told_before_tls() {
    let host = host_with_certificates();
    let daemon = host.start(FLAGS);
    let greet = || Nbd::greet_tcp(&daemon.address("nbds"), 3).unwrap();
    let mut client = greet();
    // List, info, go, and one that nobody has defined.
    for (option, data) in
        [(3, vec![]), (6, Nbd::naming("a")), (OPT_GO, Nbd::naming("a")), (99, vec![])]
    {
        let kinds: Vec<u32> = client.option(option, &data).unwrap().iter().map(|it| it.0).collect();
        assert_eq!(kinds, [1 << 31 | 5]);
    }
    assert_eq!(client.option(OPT_STARTTLS, b"data").unwrap()[0].0, 1 << 31 | 3);
    client.send_option(1, b"a").unwrap();
    assert_eq!(client.take(1), Err(Failure::HungUp));
    // There is no way back to plain text.
    let mut client = greet();
    assert_eq!(client.option(OPT_STARTTLS, &[]).unwrap(), [(REP_ACK, vec![])]);
    client.send_option(OPT_GO, &Nbd::naming("a")).unwrap();
    assert_eq!(client.take(20), Err(Failure::HungUp));
    let plain = format!("nbdinfo nbd://{}/a", daemon.address("nbds"));
    host.tool(&plain).fails_with(1);
    assert!(eventually(|| daemon.log().matches("has not started TLS").count() == 2));
}

#[test]
fn a_client_without_a_good_certificate_is_refused_and_the_log_says_why() {
    let host = host_with_certificates();
    make_certificates(&host, "other");
    shell(
        &host,
        "own",
        "mkdir none; cp ca-cert.pem none; cp -r ../other/client foreign; cp ca-cert.pem foreign
         cp -r none server-only; for it in cert key; do cp server/server-$it.pem server-only/client-$it.pem; done
         cp -r client expired
         openssl req -new -key client/client-key.pem -subj /CN=old -addext extendedKeyUsage=clientAuth |
             openssl x509 -req -copy_extensions copy -CA ca-cert.pem -CAkey ca-key.pem -days 0 > expired/client-cert.pem
         sleep 1",
    );
    let mut daemon = host.start(FLAGS);
    for (folder, reason) in [
        ("own/none", "shows no certificate"),
        ("own/foreign", "not signed by ca-cert.pem"),
        ("own/server-only", "does not allow extended key usage"),
        ("own/expired", "xpired"),
    ] {
        assert!(!host.tool("nbdinfo").arg(uri(&daemon, folder)).finished().status.success());
        daemon.process.wait_for_log(reason).unwrap();
    }
    assert_eq!(daemon.count("a", "reads"), 0);
    host.tool("nbdinfo").arg(uri(&daemon, "own/client")).succeeds();
}

#[test]
fn a_hangup_reloads_the_folder_and_spares_open_connections() {
    let host = host_with_certificates();
    let mut daemon = host.start(FLAGS);
    let uri = uri(&daemon, "own/client");
    let (commands, mut keyboard) = std::io::pipe().unwrap();
    let open = Process::spawn_reading(&mut qemu_io(&host, &daemon, "dir=own/client"), commands);
    assert!(eventually(|| daemon.count("a", "connections") == 1));

    host.write("own/server/ca-crl.pem", "not yet");
    daemon.process.signal(Signal::SIGHUP);
    daemon.process.wait_for_log("the earlier certificates are used").unwrap();
    host.tool("nbdinfo").arg(&uri).succeeds();

    shell(
        &host,
        "own",
        "printf '[ca]\ndefault_ca=ca\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n' > conf
         touch index; echo 01 > number; ca='openssl ca -config conf -cert ca-cert.pem -keyfile ca-key.pem'
         $ca -revoke client/client-cert.pem; $ca -gencrl -crldays 1 -out server/ca-crl.pem",
    );
    daemon.process.signal(Signal::SIGHUP);
    daemon.process.wait_for_log("reloaded").unwrap();
    assert!(!host.tool("nbdinfo").arg(&uri).finished().status.success());
    daemon.process.wait_for_log("revokes its certificate").unwrap();

    std::io::Write::write_all(&mut keyboard, b"write -P 7 0 512\n").unwrap();
    assert!(eventually(|| host.read_at("a.img", 0, 512) == [7; 512]));
    daemon.stop();
    drop(open);
}

#[test]
fn an_unusable_folder_stops_the_start_and_names_its_file() {
    let host = host_with_certificates();
    let path = |name: &str| format!("own/server/{name}");
    let certificate = host.read(&path("server-cert.pem"));
    shell(
        &host,
        "own",
        "openssl pkey -in server/server-key.pem -aes128 -passout pass:word -out locked",
    );
    for (name, contents, words) in [
        ("server-key.pem", host.read("own/client/client-key.pem"), "is not the key of"),
        ("server-key.pem", host.read("own/locked"), "without a passphrase"),
        ("server-cert.pem", certificate[..200].to_vec(), "cut short"),
        ("ca-cert.pem", Vec::new(), "PEM"),
    ] {
        let good = host.read(&path(name));
        host.write(&path(name), contents);
        host.refuses(&format!("{FLAGS} --cache cache.img --cache-size 4M"), 1, &[name, words]);
        host.write(&path(name), good);
    }
    let windows =
        format!("\u{feff}{}", String::from_utf8(certificate).unwrap().replace('\n', "\r\n"));
    host.write(&path("server-cert.pem"), windows);
    host.serve(&format!("{FLAGS} --check")).succeeds();
    fs::remove_file(host.path(&path("ca-cert.pem"))).unwrap();
    host.refuses(&format!("{FLAGS} --check"), 1, &["cannot read", "ca-cert.pem"]);
}

#[test]
fn a_disk_is_reached_through_it_and_keeps_its_dirty_data_when_that_begins() {
    let host = host_with_certificates();
    make_certificates(&host, "other");
    let start_server = |tls: &str| {
        let folder = host.path("own/server");
        host.nbd_server(&format!("{tls} --tls-certificates={}", folder.display()), "")
    };
    let cache = "--cache cache.img --cache-size 16M --mode write-back";
    let flags = |folder: &str| {
        format!(
            "--disk a=nbds+unix:///?socket=store.sock&tls-certificates={folder}&tls-hostname=127.0.0.1"
        )
    };
    let server = start_server("--tls=off");
    host.refuses(&flags("own/client"), 1, &["offers no TLS"]);
    let daemon =
        host.start(&format!("--disk a=nbd+unix:///?socket=store.sock {cache} --drain-rate 1"));
    daemon.connect("a").write(512, &[1; 512]).unwrap();
    daemon.stop();
    drop(server);

    let required = "--tls=require --tls-verify-peer";
    let server = start_server(required);
    host.refuses("--disk a=nbd+unix:///?socket=store.sock", 1, &["requires TLS", "nbds"]);
    host.refuses(&flags("other/client"), 1, &["TLS fails", "other/client"]);
    host.refuses(&flags("own/client").replace("127.0.0.1", "elsewhere"), 1, &["TLS fails"]);
    host.refuses(&format!("{} --check", flags("none")), 1, &["none/ca-cert.pem"]);
    host.refuses(&flags("own"), 1, &["client-cert.pem"]);
    let daemon = host.start(&format!("{} {cache}", flags("own/client")));
    let (mut client, data) = (daemon.connect("a"), noise(2, 32 * MIB));
    client.write(MIB, &data).and(client.flush()).unwrap();
    host.control("drain a").succeeds();
    assert!(
        host.read_at("a.img", MIB, 32 * MIB) == data && host.read_at("a.img", 512, 512) == [1; 512]
    );

    drop(server);
    let _server = start_server(required);
    assert!(client.read(MIB, 32 * MIB).unwrap() == data);
    daemon.stop();
}
