//! The advice with which `analyze` and `observe` end.

use serde_json::{Value, json};
use support::{GIB, Host, MIB, Process, Run, Signal, mentions, needs_root};

use crate::observe::{disk, fio};

/// A request's op, offset and length.
type Request = (char, u64, u64);

/// One request a second, of each disk in turn.
fn write_trace(host: &Host, seconds: u64, disks: &mut [(&str, &mut dyn FnMut(u64) -> Request)]) {
    let mut text = "time_us,op,offset,length,disk\n".to_owned();
    for second in 0..=seconds {
        for (name, request) in &mut *disks {
            let (op, offset, length) = request(second);
            text += &format!("{},{op},{offset},{length},{name}\n", second * 1_000_000);
        }
    }
    host.write("t.csv", text);
}

/// Random requests for so many scattered pieces of 64 KiB.
fn hot_set(op: char, pieces: u64) -> impl FnMut(u64) -> Request {
    let mut random = fastrand::Rng::with_seed(pieces);
    move |_| (op, random.u64(..pieces) * 5 * MIB, 65536)
}

fn scan(step: u64) -> Request {
    ('R', step * 16384, 16384)
}

fn advice(host: &Host, flags: &str) -> Value {
    host.ringcache(&format!("analyze t.csv --json --advice {flags}")).json()["advice"].take()
}

/// With its lines joined.
fn words(host: &Host) -> String {
    host.ringcache("analyze t.csv").succeeds().replace('\n', " ")
}

fn number(of: &Value, key: &str) -> f64 {
    of[key].as_f64().unwrap_or_else(|| panic!("no {key} in {of}"))
}

#[test]
fn a_hot_set_gets_the_size_that_holds_it_and_a_command_that_works() {
    let host = Host::new();
    write_trace(&host, 4320, &mut [("db", &mut hot_set('R', 200))]);
    let advice = advice(&host, "");
    assert_eq!([&advice["verdict"], &advice["too_short"]], [&json!("helps"), &json!(false)]);
    assert_eq!(
        [&advice["cache_bytes"], &advice["write_back_helps"]],
        [&json!(16 * MIB), &json!(false)]
    );
    for size in advice["sizes"].as_array().unwrap() {
        let flags = format!("replay t.csv --json --cache-size {}", size["cache_bytes"]);
        let (predicted, replayed) = (&size["write_through"], host.ringcache(&flags).json());
        for key in ["disk_read_seconds", "flash_written_bytes"] {
            assert!((number(predicted, key) / number(&replayed, key) - 1.0).abs() < 0.01, "{size}");
        }
        // The trace is a twentieth of a day.
        assert_eq!(
            number(predicted, "flash_bytes_per_day"),
            20.0 * number(predicted, "flash_written_bytes")
        );
        assert!(number(size, "ram_bytes") > number(size, "cache_bytes") / 16.0);
    }
    let command = advice["command"].as_str().unwrap();
    let text = words(&host);
    mentions(&text, &["A cache of 16 MiB would save 9", "Flash written a day", "RAM needed"]);
    assert!(text.trim_end().ends_with(command), "{text}");

    host.sparse_file("db.img", MIB);
    let flags = command.replace("/dev/DISK1", "db.img").replace("/ssd/", "");
    let daemon = host.start(flags.strip_prefix("ringcache serve").unwrap());
    assert_eq!(daemon.status("db")["state"], "serving");
    assert_eq!(host.ringcache("analyze t.csv --json").json()["advice"], Value::Null);
}

#[test]
fn a_miniature_predicts_the_whole() {
    let host = Host::new();
    write_trace(&host, 12_000, &mut [("db", &mut hot_set('R', 2000))]);
    let report =
        host.ringcache("analyze t.csv --json --advice --sample 1/4 --sizes 64M,256M").json();
    assert_eq!(report["disks"][0]["admission"]["sample_rate"], 0.25);
    for size in report["advice"]["sizes"].as_array().unwrap() {
        let replayed = host
            .ringcache(&format!("replay t.csv --json --cache-size {}", size["cache_bytes"]))
            .json();
        let share = number(&size["write_through"], "disk_read_seconds")
            / number(&replayed, "disk_read_seconds");
        assert!((0.85..1.15).contains(&share), "{share} at {size}");
    }
}

#[test]
fn it_says_when_a_cache_would_not_help_or_it_cannot_tell() {
    let host = Host::new();
    write_trace(&host, 2000, &mut [("tape", &mut scan)]);
    let answer = advice(&host, "");
    assert_eq!([&answer["verdict"], &answer["command"]], [&json!("does-not-help"), &Value::Null]);
    mentions(&words(&host), &["A cache would not help."]);

    write_trace(&host, 500, &mut [("db", &mut hot_set('R', 10))]);
    assert_eq!(advice(&host, "")["too_short"], true);
    mentions(
        &words(&host),
        &["too short to be sure. So far, a cache of 2 MiB", "501 requests in 8m 20s"],
    );

    host.write("t.csv", "time_us,op,offset,length\n");
    assert_eq!(advice(&host, "")["verdict"], "no-traffic");
    host.write("t.csv", "8 8 0 0\n8 8 0 1\n");
    assert_eq!(advice(&host, "")["sizes"][0]["write_through"]["flash_bytes_per_day"], Value::Null);
}

#[test]
fn write_back_is_in_the_command_only_where_nothing_else_helps() {
    let host = Host::new();
    write_trace(&host, 2000, &mut [("log", &mut hot_set('W', 20))]);
    let answer = advice(&host, "");
    assert_eq!(answer["verdict"], "helps-with-write-back");
    mentions(answer["command"].as_str().unwrap(), &["--mode write-back"]);
    mentions(&words(&host), &["only with write-back", "mirror it"]);

    write_trace(&host, 1000, &mut [("a", &mut hot_set('W', 20)), ("a", &mut hot_set('R', 30))]);
    let answer = advice(&host, "");
    assert_eq!([&answer["verdict"], &answer["write_back_helps"]], [&json!("helps"), &json!(true)]);
    assert!(!answer["command"].as_str().unwrap().contains("write-back"));
    mentions(&words(&host), &["Write-back would help", "mirror it"]);
}

#[test]
fn the_flash_goes_to_the_disks_that_gain() {
    let host = Host::new();
    let (mut small, mut large) = (hot_set('R', 20), hot_set('R', 200));
    write_trace(
        &host,
        2000,
        &mut [("small", &mut small), ("tape", &mut scan), ("large", &mut large)],
    );
    let advice = advice(&host, "");
    let [first, second] = &advice["split"].as_array().unwrap()[..] else { panic!("{advice}") };
    assert_eq!([&first["name"], &second["name"]], ["large", "small"]);
    let total_bytes = number(first, "cache_bytes") + number(second, "cache_bytes");
    assert!(total_bytes <= number(&advice, "cache_bytes") && total_bytes < (64 * MIB) as f64);
    assert!(!advice["command"].as_str().unwrap().contains("tape"));
    mentions(&words(&host), &["1 of the 3 disks would get none"]);
}

#[test]
fn it_counts_on_no_more_disks_than_the_cache_has_room_for() {
    let host = Host::new();
    let row = |n: u64| format!("{n},R,{},4096,d{}\n", n / 60 % 2 * 9 * MIB, n % 60);
    host.write(
        "t.csv",
        format!("time_us,op,offset,length,disk\n{}", (0..1200).map(row).collect::<String>()),
    );
    let advice = advice(&host, "--sizes 256M");
    let (cached, saved) =
        (advice["split"].as_array().unwrap().len(), &advice["sizes"][0]["write_through"]);
    assert!((10..60).contains(&cached), "{advice}");
    assert!((number(saved, "saved_share") - 0.9 * cached as f64 / 60.0).abs() < 0.01, "{advice}");
}

#[test]
fn sizes_that_no_cache_can_have_are_left_out_and_huge_ones_cost_nothing() {
    let host = Host::new();
    write_trace(&host, 1000, &mut [("db", &mut hot_set('R', 10))]);
    let sizes = advice(&host, "--sizes 16T,0,4k,1P,16T,1G")["sizes"].take();
    let sizes: Vec<&Value> =
        sizes.as_array().unwrap().iter().map(|it| &it["cache_bytes"]).collect();
    assert_eq!(sizes, [GIB, 16 * 1024 * GIB]);
}

#[test]
fn a_live_device_gets_advice_with_its_path() {
    needs_root!();
    let host = Host::new();
    let disk = disk(&host, "disk");
    let observers = ["1", "1/4"].map(|rate| {
        let mut command =
            host.ringcache(&format!("observe {disk} --json --advice --sample {rate}"));
        let mut observer = Process::spawn(&mut command).unwrap();
        observer.wait_for_log("observing").unwrap();
        observer
    });
    fio(disk.path(), "--rw=randread --bs=32k --size=12m --loops=8");
    for (observer, basis) in observers.into_iter().zip(["replay", "curve"]) {
        let advice = &observer.stop(Signal::SIGINT).json().unwrap()["advice"];
        assert_eq!([&advice["verdict"], &advice["basis"]], ["helps", basis]);
        assert_eq!(advice["too_short"], true);
        mentions(
            advice["command"].as_str().unwrap(),
            &[&format!("--disk {}={disk} ", disk.name())],
        );
    }
}
