//! The configuration file.

use support::{Daemon, Host, MIB, Nbd, Run, mentions, workspace_root};

const FILE: &str = r#"
cache = "cache.img"
cache-size = "8M"
ram = "2M"
admission = "on-miss"
nbd = "unix:exports.sock"
metrics = "off"
run-dir = "run"
state-dir = "state"
probe = "off"

[[disk]]
name = "a"
path = "a.img"

[[disk]]
name = "b"
path = "b.img"
mode = "write-back"
"#;

fn host_with_file() -> Host {
    let host = Host::new();
    host.sparse_file("a.img", MIB);
    host.sparse_file("b.img", MIB);
    host.write("ringcache.toml", FILE);
    host
}

#[test]
fn the_file_alone_configures_a_daemon() {
    let host = host_with_file();
    let daemon = Daemon::start(&host, &mut host.ringcache("serve --config ringcache.toml"));
    let status = host.control("status --json").json();
    assert_eq!([&status["cache"]["size_bytes"], &status["ram_bytes"]], [8 * MIB, 2 * MIB]);
    assert_eq!(daemon.status("a")["mode"], "write-through");
    assert_eq!(daemon.status("b")["mode"], "write-back");
    assert_eq!(daemon.status("b")["admission"], "on-miss");
    Nbd::connect(&host.path("exports.sock"), "b").unwrap().flush().unwrap();
    assert!(!daemon.stop().contains("metrics at"));
}

#[test]
fn a_flag_wins_over_the_file() {
    let host = host_with_file();
    let daemon = host.start("--config ringcache.toml --ram 0 --admission never --disk c=a.img");
    let status = host.control("status --json").json();
    assert_eq!([&status["cache"]["size_bytes"], &status["ram_bytes"]], [8 * MIB, 0]);
    assert_eq!(status["disks"].as_array().unwrap().len(), 1);
    assert_eq!(daemon.status("c")["admission"], "never");
    daemon.stop();
    let daemon = host.start("--config ringcache.toml --mode write-around");
    assert_eq!(daemon.status("b")["mode"], "write-around");
}

#[test]
fn a_wrong_key_or_value_is_named_with_its_line() {
    let host = host_with_file();
    for (right, wrong, words) in [
        ("cache-size", "cache-sise", ["line 3", "cache-sise"]),
        ("\"2M\"", "\"2 megs\"", ["line 4", "2 megs"]),
        ("\"2M\"", "2M", ["line 4", "quote"]),
        ("mode =", "mood =", ["line 19", "mood"]),
        ("\"write-back\"", "\"writeback\"", ["line 19", "write-back"]),
        ("path = \"b.img\"", "", ["line 16", "path"]),
    ] {
        host.write("wrong.toml", FILE.replace(right, wrong));
        host.refuses("--config wrong.toml", 1, &["wrong.toml", words[0], words[1]]);
    }
}

#[test]
fn the_manual_has_every_flag_and_a_sample_that_parses() {
    let manual = std::fs::read_to_string(workspace_root().join("docs/configuration.md")).unwrap();
    let host = Host::new();
    let help = host.ringcache("serve -h").succeeds();
    let flags = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next());
    let flags: Vec<String> = flags.map(|flag| format!("`--{flag}")).collect();
    assert!(flags.len() > 10, "{help}");
    flags.iter().for_each(|flag| mentions(&manual, &[flag]));
    let sample = manual.split("```toml").nth(1).and_then(|rest| rest.split("```").next());
    host.write("sample.toml", sample.unwrap());
    host.serve("--config sample.toml --check").succeeds();
    assert!(!host.path("run").exists());
    host.refuses("--config sample.toml --check --keep-dirty nobody", 2, &["no --disk is named"]);
}
