//! The files of nodes and gateways, and the whole cluster in `status`.

use support::cluster::{Cluster, Member};
use support::{Host, MIB, Run, eventually, mentions};

use super::warm;

#[test]
fn a_node_and_a_gateway_read_and_reload_their_files_and_each_role_shows_all() {
    let mut cluster = Cluster::start(MIB, "", &[], 0);
    let etcd = format!("etcd = '{}'\n", cluster.etcd.url);
    let [mut node, mut gateway] =
        ["node", "gateway"].map(|it| Member::new(&format!("{it} --config c.toml")));
    node.host.write("c.toml", format!("{etcd}layer = 'A'\nram = '8M'"));
    gateway.host.write("c.toml", format!("{etcd}max-connections = 9"));
    for member in [&mut node, &mut gateway] {
        mentions(&member.command().arg("--check").succeeds(), &["valid"]);
        member.restart();
        mentions(&member.host.control("reload").succeeds(), &["No setting has changed"]);
    }
    warm(&gateway, 0..MIB);

    node.host.write(
        "c.toml",
        format!("{etcd}layer = 'b'\ncapacity = 3\nram = '4M'\nram-policy = 'lru'"),
    );
    mentions(&node.host.control("status").succeeds(), &["capacity is 1, and in the file 3"]);
    let changes = node.host.control("reload").succeeds();
    mentions(&changes, &["layer is now b", "ram is now 4 MiB", "Not applied: ram-policy"]);
    gateway.host.write("c.toml", format!("{etcd}layer = 'a'"));
    mentions(&gateway.host.control("reload").fails_with(1), &["line 2", "not of gateway"]);
    gateway.host.write("c.toml", format!("{etcd}max-connections = 7\nread-only = true"));
    let changes = gateway.host.control("reload").succeeds();
    mentions(&changes, &["max-connections is now 7", "Not applied: read-only"]);
    warm(&gateway, 0..MIB);

    let roles = |member: &Member| {
        let members = member.status()["cluster"]["members"].take();
        let reported = members.as_array().unwrap().iter().filter(|it| it["version"].is_string());
        Vec::from_iter(reported.map(|it| it["role"].as_str().unwrap().to_owned()))
    };
    for member in [&cluster.home, &node, &gateway] {
        assert!(eventually(|| roles(member) == ["home", "node", "gateway"]));
        assert!(eventually(|| member.status()["cluster"]["nodes"][0]["capacity"] == 3));
        let addresses = [&cluster.home, &node].map(Member::peer_address);
        let words = ["node b, capacity 3", &addresses[0], &addresses[1]];
        mentions(&member.host.control("status").succeeds(), &words);
    }
    cluster.home.stop();
    assert!(eventually(|| roles(&gateway) == ["node", "gateway"]));
    assert!(eventually(|| {
        let status = gateway.host.control("status").succeeds();
        status.contains("stopped") && status.contains("it cannot reach the home of data")
    }));
}

#[test]
fn the_keys_of_each_role_are_its_flags() {
    let host = Host::new();
    let flags_of = |role: &str| {
        let help = host.ringcache(&format!("{role} -h")).succeeds();
        let flags =
            help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
        Vec::from_iter(flags.filter(|it| !["config", "check"].contains(it)).map(str::to_owned))
    };
    let all = ["serve", "node", "gateway"].map(flags_of);
    for (role, own) in [("node", &all[1]), ("gateway", &all[2])] {
        for key in std::collections::BTreeSet::from_iter(all.concat()) {
            host.write("c.toml", format!("{key} = [[]]"));
            let error = host.ringcache(&format!("{role} --check --config c.toml")).fails_with(1);
            assert_eq!(!error.contains(" a key"), own.contains(&key), "{role} {key}: {error}");
        }
    }
    host.write("c.toml", "etcd = 'http://localhost'");
    mentions(&host.ringcache("node --check --config c.toml").fails_with(2), &["--layer"]);
}
