//! What each role does while etcd is away, far or set up wrongly.

use std::time::Duration;

use support::cluster::{Cluster, DISK, Etcd, Member};
use support::nbd::Failure;
use support::{Host, MIB, Nbd, Proxy, Run, eventually, mentions, noise};

use super::{home_of_many, warm};

fn served_by_etcd(member: &Member) -> usize {
    let catalogue = member.status()["cluster"]["catalogue"].take();
    catalogue.as_array().unwrap().iter().filter(|disk| disk["home_state"] == "up").count()
}

#[test]
fn a_home_of_240_disks_is_back_in_a_few_transactions_after_it_was_cut_off() {
    let etcd = Etcd::start();
    let proxy = Proxy::start(&etcd.address);
    proxy.set_round_trip(Duration::from_millis(10));
    let mut home = home_of_many(&format!("http://{}", proxy.address), 240);
    home.restart();
    let leased_names = || {
        // From /ringcache/1/homes/ to /ringcache/1/homes0.
        let range = serde_json::json!({
            "key": "L3JpbmdjYWNoZS8xL2hvbWVzLw==", "range_end": "L3JpbmdjYWNoZS8xL2hvbWVzMA==", "count_only": true
        });
        etcd.call("kv/range", range)["count"].as_str().map_or(0, |it| it.parse().unwrap())
    };
    assert!(eventually(|| leased_names() == 240));
    proxy.cut("");
    std::thread::sleep(Duration::from_secs(7));
    assert!(eventually(|| leased_names() == 0));
    let revision = etcd.revision();
    proxy.mend();
    assert!(eventually(|| leased_names() == 240 || etcd.revision() > revision + 20));
    assert!(etcd.revision() <= revision + 20);
    assert!(eventually(|| home.is_connected()));
    home.host.sparse_file("more.img", MIB);
    home.host.control("attach more=more.img").succeeds();
    assert_eq!(leased_names(), 241);
    home.stop();
    assert_eq!(leased_names(), 0);
}

#[test]
fn an_etcd_without_its_json_gateway_gets_the_remedy() {
    let mut etcd = Etcd::start();
    etcd.restart_with_file("");
    let mut gateway = Member::new(&format!("gateway --etcd {}", etcd.url));
    let error = gateway.command().fails_with(1);
    etcd.restart_with_file(error.split('`').nth(1).expect(&error));
    gateway.restart();
    assert!(gateway.is_connected());

    // One that knows its cluster starts, and says the same.
    assert!(eventually(|| gateway.host.path("state/0000000000000000.cluster").exists()));
    etcd.restart_with_file("");
    gateway.restart();
    mentions(&gateway.host.control("status --check").finished().stdout, &["enable-grpc-gateway"]);
}

#[test]
fn members_log_in_and_follow_accounts_that_are_turned_on() {
    let (mut etcd, secrets) = (Etcd::start(), Host::new());
    let file = secrets.write("password", "\u{feff}open sesame\r\n");
    let login = |user: &str| format!("--etcd-user {user} --etcd-password-file {}", file.display());
    let mut home = Member::home(&etcd.url, &noise(1, MIB), &login("cache"));
    home.restart();
    etcd.enable_accounts("open sesame");
    let gateway_with = |flags: &str| Member::new(&format!("gateway --etcd {} {flags}", etcd.url));
    mentions(&gateway_with("").command().fails_with(1), &["give --etcd-user"]);
    mentions(&gateway_with(&login("nobody")).command().fails_with(1), &["refuses the login"]);
    mentions(&gateway_with(&login("guest")).command().fails_with(1), &["prefix /ringcache/"]);
    let [node, gateway] = ["node --layer a", "gateway"]
        .map(|role| Member::start(&format!("{role} --etcd {} {}", etcd.url, login("cache"))));
    assert!(warm(&gateway, 0..MIB) == noise(1, MIB));

    // Its tokens end with it.
    etcd.restart();
    home.host.sparse_file("more.img", MIB);
    assert!(eventually(|| home.host.control("attach more=more.img").finished().status.success()));
    assert!(eventually(|| served_by_etcd(&gateway) == 2 && node.is_connected()));
    assert!([&home, &node, &gateway].iter().all(|it| !it.log().contains("sesame")));
}

#[test]
fn each_role_starts_without_etcd_and_does_what_is_safe() {
    // The home must find its last port again, for the gateway to find it.
    let (store, peer_listen) = (Host::new(), format!("--peer-listen {}:0", Etcd::own_host()));
    store.write("a.img", noise(2, MIB));
    let _server = store.nbd_server("", "");
    let shared =
        format!("--disk shared=nbd+unix:///?socket={}", store.path("store.sock").display());
    let old = format!("--disk old={}", store.sparse_file("old.img", MIB).display());
    let mut cluster = Cluster::start(MIB, &format!("{peer_listen} {shared} {old}"), &["a"], 1);
    let Cluster { home, nodes, gateways, etcd } = &mut cluster;
    let (node, gateway) = (&mut nodes[0], &mut gateways[0]);
    [&mut *gateway, node, home].into_iter().for_each(Member::stop);
    etcd.kill();

    home.host.sparse_file("new.img", MIB);
    home.line += " --disk new=new.img";
    [&mut *home, node, gateway].into_iter().for_each(Member::restart);
    let mut client = gateway.connect();
    assert!(client.read(0, MIB).unwrap() == noise(1, MIB));
    client.write(0, &[1; 512]).and(client.flush()).unwrap();
    assert_eq!(home.connect().read(0, 512).unwrap(), [1; 512]);
    let problems = home.host.control("status --check").finished().stdout;
    mentions(
        &problems,
        &["etcd cannot be reached", "the same storage", "not known to be this disk's"],
    );
    assert!(Nbd::connect(&home.host.path("run/nbd.sock"), "shared").is_err());
    home.host.control("detach old").succeeds();
    mentions(&gateway.host.control("status").succeeds(), &["as it was last known"]);
    // One that knows nothing waits.
    let newcomer = Member::start(&format!("gateway --etcd {}", etcd.url));
    assert!(Nbd::connect(&newcomer.host.path("run/nbd.sock"), DISK).is_err());

    etcd.restart();
    assert!(eventually(|| served_by_etcd(&newcomer) == 3));
    assert_eq!(newcomer.status()["cluster"]["catalogue"].as_array().unwrap().len(), 3);
    assert!(newcomer.connect_to("shared").read(0, MIB).unwrap() == noise(2, MIB));
    assert!(warm(gateway, 0..MIB) == home.host.read("data.img"));
    assert_eq!(client.read(0, 512).unwrap(), [1; 512]);

    // A change that the home finds without etcd fences all the same.
    etcd.kill();
    home.stop();
    home.host.write_at("data.img", 0, &[2; 512]);
    home.restart();
    etcd.restart();
    assert!(eventually(|| {
        let read = client.read(0, 512);
        assert!(read.is_err());
        read == Err(Failure::HungUp)
    }));
    assert!(warm(gateway, 0..MIB) == home.host.read("data.img"));
}
