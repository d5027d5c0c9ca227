//! Mutual TLS between the roles and to etcd, with the manual's own recipe for certificates.

use std::fs;

use support::cluster::{Etcd, Member};
use support::{Host, MIB, Run, Signal, eventually, mentions, noise, workspace_root};

use super::warm;

/// Returns the flag for a certificate of a new authority, for both addresses.
fn make_certificates(host: &Host, etcd_host: &str) -> String {
    let manual = fs::read_to_string(workspace_root().join("docs/cluster.md")).unwrap();
    let recipe = manual.split("```sh").find(|it| it.contains("openssl")).unwrap();
    let recipe = recipe.split("```").next().unwrap();
    let names = format!("IP:127.0.0.1,IP:{etcd_host}");
    host.tool("sh -ec").arg(recipe.replace("DNS:$host", &names)).succeeds();
    format!("--cluster-certificates {}", host.path("store1").display())
}

#[test]
fn members_with_certificates_work_together_and_others_are_refused() {
    let (own, foreign, etcd_host) = (Host::new(), Host::new(), Etcd::own_host());
    let [flag, foreign_flag] = [&own, &foreign].map(|host| make_certificates(host, &etcd_host));
    let etcd = Etcd::start_secure(&etcd_host, &own.path("store1"));
    etcd.enable_accounts("secret");
    let password = own.write("password", "secret");
    let flag = format!("{flag} --etcd-user cache --etcd-password-file {}", password.display());
    let mut home = Member::home(&etcd.url, &noise(1, 40 * MIB), &flag);
    home.restart();
    let [mut node, mut gateway] = ["node --layer a", "gateway"]
        .map(|role| Member::start(&format!("{role} --etcd {} {flag}", etcd.url)));
    assert!(warm(&gateway, 0..MIB) == noise(1, MIB));
    let (mut client, data) = (gateway.connect(), noise(2, 32 * MIB));
    client.write(512, &data).unwrap();
    home.stop();
    home.restart();
    assert!(client.read(512, 32 * MIB).unwrap() == data);
    node.signal(Signal::SIGHUP);
    assert!(eventually(|| node.log().contains("reloaded the certificates")));
    [&mut node, &mut gateway, &mut home].into_iter().for_each(Member::stop);

    // These get as far as the home, since this etcd asks for nothing.
    let etcd = Etcd::start();
    home.line = format!("serve --etcd {} --disk data=data.img {flag}", etcd.url);
    fs::copy(own.path("ca-cert.pem"), foreign.path("store1/ca-cert.pem")).unwrap();
    for (flag, words) in [(&*foreign_flag, "not signed by"), ("", "have it use TLS")] {
        home.restart();
        let stranger = Member::start(&format!("node --layer a --etcd {} {flag}", etcd.url));
        assert!(eventually(|| home.log().contains(words)), "{}", home.log());
        assert!(eventually(|| stranger.count("home_unreachable") == 1));
        mentions(&stranger.log(), &["cannot reach its home"]);
        assert_eq!([stranger.count("leased"), home.count("holders")], [0, 0]);
    }
}
