//! The advice with which `analyze` and `observe` end.

use serde_json::{Value, json};
use support::{GIB, HardDisk, Host, MIB, NbdDevice, Process, Run, Signal, mentions, needs_root};

use crate::observe::{disk, fio, keep_udev_away};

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

/// Of a replay, as the advice counts it.
fn saving(replayed: &Value) -> f64 {
    let keys = ["read_wait_seconds", "disk_write_seconds", "disk_flush_seconds"];
    let [cached, bare]: [f64; 2] = ["", "uncached_"]
        .map(|prefix| keys.iter().map(|key| number(replayed, &format!("{prefix}{key}"))).sum());
    1.0 - (cached + number(replayed, "used_fill_bytes") / 200e6) / bare
}

fn chosen(advice: &Value) -> &Value {
    let mut sizes = advice["sizes"].as_array().unwrap().iter();
    sizes.find(|size| size["cache_bytes"] == advice["cache_bytes"]).expect("a size is advised")
}

/// So many flushed appends to a journal, evenly over this time.
fn write_commits(host: &Host, count: u64, length_bytes: u64, seconds: u64) {
    let commit = |nth: u64| {
        let time_us = nth * seconds * 1_000_000 / (count - 1);
        format!("{time_us},W,{},{length_bytes}\n{time_us},F,0,0\n", nth % 64 * length_bytes)
    };
    host.write(
        "t.csv",
        format!("time_us,op,offset,length\n{}", (0..count).map(commit).collect::<String>()),
    );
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
        for key in ["read_wait_seconds", "flash_written_bytes"] {
            assert!((number(predicted, key) / number(&replayed, key) - 1.0).abs() < 0.01, "{size}");
        }
        // The trace is a twentieth of a day.
        assert_eq!(
            number(predicted, "flash_bytes_per_day"),
            20.0 * number(predicted, "flash_written_bytes")
        );
        assert!(number(size, "ram_bytes") > (number(size, "cache_bytes") / 16.0).min(GIB as f64));
    }
    let command = advice["command"].as_str().unwrap();
    let text = words(&host);
    mentions(&text, &["A cache of 16 MiB would save 9", "Flash written a day", "RAM needed"]);
    mentions(&text, &["one SSD of 250 GB", "2 TB", "in place of 10.3 ms", "needs no mirror"]);
    assert_eq!([&advice["mirror"], &advice["wears_out_early"]], [false, false]);
    assert!(text.trim_end().ends_with(command), "{text}");

    host.sparse_file("db.img", MIB);
    let flags = command.replace("/dev/DISK1", "db.img").replace("/ssd/", "").replace("--ublk", "");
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
        if size["cache_bytes"] == report["advice"]["cache_bytes"] {
            let range = &size["write_through"]["saved_share_range"];
            let [least, most] = [0, 1].map(|end| range[end].as_f64().unwrap());
            assert!((least..most).contains(&saving(&replayed)) && most - least < 0.2, "{range}");
        }
    }
    let text = host.ringcache("analyze t.csv --sample 1/4 --sizes 256M").succeeds();
    mentions(&text.replace('\n', " "), &["% to ", "a sample of 1 request in "]);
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

    let thin = host.ringcache("analyze t.csv --sample 0.000001").succeeds().replace('\n', " ");
    mentions(&thin, &["too thin to rule one out", "these reads take 4."]);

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

#[test]
fn commits_count_and_only_write_back_shortens_them() {
    let host = Host::new();
    write_commits(&host, 1280, 4096, 3600);
    let advice = advice(&host, "");
    assert!((number(&advice["uncached"], "disk_flush_seconds") - 1280.0 * 0.00417).abs() < 1e-6);
    // One commit in 64 seeks.
    let bare_seconds = 0.00417 + 0.010 / 64.0 + 4096.0 / 200e6;
    let commit_seconds = |of: &Value| number(of, "commit_seconds");
    assert!((commit_seconds(&advice["uncached_latency"]) - bare_seconds).abs() < 1e-6);
    let [through, back] = ["write_through", "write_back"].map(|mode| &chosen(&advice)[mode]);
    assert!((commit_seconds(&through["latency"]) - bare_seconds).abs() < 1e-6);
    assert!(commit_seconds(&back["latency"]) < 0.0011, "{back}");
    assert_eq!(
        [&advice["verdict"], &advice["mirror"]],
        [&json!("helps-with-write-back"), &json!(true)]
    );
    mentions(&words(&host), &["Commit wait", "two SSDs", "in place of 4.3 ms", "for flushes"]);

    let slow = self::advice(&host, "--positioning-time 650ms --disk-bandwidth 4096000");
    assert!(
        (commit_seconds(&slow["uncached_latency"]) - 0.00417 - 0.65 / 64.0 - 0.001).abs() < 1e-6
    );
}

#[test]
fn a_few_commits_among_many_reads_are_shown_what_write_back_does() {
    let host = Host::new();
    let mut read = hot_set('R', 10);
    let mut request = |second: u64| match second % 40 {
        0 => ('W', second * MIB, 4096),
        1 => ('F', 0, 0),
        _ => read(second),
    };
    write_trace(&host, 2000, &mut [("db", &mut request)]);
    mentions(
        &words(&host),
        &["would speed up commits. Commits would wait 1.0 ms in place of 4.2 ms"],
    );
}

#[test]
fn it_warns_of_early_wear_but_not_of_the_first_filling() {
    let host = Host::new();
    // 200 commits a second, of 36 KiB with the header, are 593 GiB a day: 0.65 years, less
    // what the summaries take.
    write_commits(&host, 2001, 32768, 10);
    let answer = advice(&host, "");
    let years = number(&chosen(&answer)["write_back"], "ssd_life_years");
    assert!(answer["wears_out_early"] == true && (0.5..0.65).contains(&years), "{answer}");
    mentions(
        &words(&host),
        &["would wear out an ordinary SSD of 250 GB in ", " months", "TB written"],
    );

    // Nothing is read twice, but the neighbours of each read are.
    let read = |nth: u64| {
        format!("{},R,{},4096\n", nth * 5000, nth / 8 * MIB + nth * 5 % 8 * 131_072 + nth % 2 * GIB)
    };
    host.write(
        "t.csv",
        format!("time_us,op,offset,length\n{}", (0..2000).map(read).collect::<String>()),
    );
    let answer = advice(&host, "--sizes 200G");
    let through = &chosen(&answer)["write_through"];
    assert!(
        number(through, "flash_bytes_per_day") > 1e12 && number(through, "ssd_life_years") > 5.0
    );
    assert_eq!([&answer["wears_out_early"], &answer["miss_ratio"]], [&json!(false), &json!(1.0)]);
    mentions(&words(&host), &["The miss ratio at that size is 100%, and yet much is saved"]);
}

#[test]
fn many_disks_get_what_they_are_promised() {
    let host = Host::new();
    for (disks, pieces, requests) in [(24, 64, 400), (240, 4, 40)] {
        let mut random = fastrand::Rng::with_seed(disks);
        let row = |n: u64| {
            format!("{},R,{},8192,d{}\n", n * 1000, random.u64(..pieces) * 5 * MIB, n % disks)
        };
        let rows: String = (0..disks * requests).map(row).collect();
        host.write("t.csv", format!("time_us,op,offset,length,disk\n{rows}"));
        let advice = advice(&host, "");
        assert_eq!(advice["split"].as_array().unwrap().len() as u64, disks, "{advice}");
        let flags = format!("replay t.csv --json --cache-size {}", advice["cache_bytes"]);
        let (promised, replayed) =
            (&chosen(&advice)["write_through"], saving(&host.ringcache(&flags).json()));
        assert!(
            replayed > 0.7 && (number(promised, "saved_share") - replayed).abs() < 0.03,
            "{promised} for {replayed}"
        );
    }
}

#[test]
fn it_writes_a_configuration_that_serve_takes_and_replaces_none() {
    let host = Host::new();
    write_trace(&host, 1000, &mut [("db", &mut hot_set('R', 10))]);
    host.ringcache("analyze t.csv --json --write-config a.toml --cache cache").succeeds();
    let written = String::from_utf8(host.read("a.toml")).unwrap();
    mentions(&written, &[host.path("cache").to_str().unwrap(), "/dev/DISK1"]);
    assert!(!host.path("cache").exists());
    let can_ublk = host.ringcache("doctor").finished().stdout.contains("with --ublk: yes");
    assert!(written.contains("ublk = true") == can_ublk || !support::is_root());

    host.sparse_file("db.img", MIB);
    host.write("a.toml", written.replace("/dev/DISK1", "db.img").replace("ublk = true", ""));
    assert_eq!(host.start("--config a.toml").status("db")["state"], "serving");
    mentions(
        &host.ringcache("analyze none --write-config a.toml").fails_with(1),
        &["a.toml exists"],
    );
    mentions(&String::from_utf8_lossy(&host.read("a.toml")), &["db.img"]);

    write_trace(&host, 1000, &mut [("tape", &mut scan)]);
    let finished = host.ringcache("analyze t.csv --write-config b.toml").finished();
    assert!(finished.stderr.contains("no cache is advised") && !host.path("b.toml").exists());
}

#[test]
fn it_measures_a_hard_disk_and_predicts_what_that_counts() {
    needs_root!();
    let host = Host::new();
    host.sparse_file("a.img", GIB);
    let disk = HardDisk::serve(&host, "a.img", "disk.sock");
    let device = NbdDevice::attach(&host, "disk.sock", "a");
    let _lock = keep_udev_away(&device.device);
    let mut command = host.ringcache(&format!("observe {} --json --advice", device.device));
    let mut observer = Process::spawn(&mut command).unwrap();
    observer.wait_for_log("observing").unwrap();
    let before = disk.totals();
    fio(device.device.path(), "--rw=randread --number_ios=80");
    fio(device.device.path(), "--rw=write --size=800k --fdatasync=1");
    let (report, after) = (observer.stop(Signal::SIGINT).json().unwrap(), disk.totals());

    // The times depend on the machine's load, so the prediction is priced as the disk prices.
    let (speed, uncached) = (&report["disks"][0]["speed"], &report["advice"]["uncached"]);
    assert!(
        speed["source"] == "measured" && number(speed, "positioning_seconds") > 0.009,
        "{speed}"
    );
    let seeking_seconds =
        number(uncached, "disk_read_seconds") + number(uncached, "disk_write_seconds");
    let seconds = seeking_seconds * 0.010 / number(speed, "positioning_seconds")
        + number(uncached, "disk_flush_seconds");
    let share = seconds / (after.busy - before.busy).as_secs_f64();
    assert!((0.95..1.05).contains(&share), "{share}: {uncached}");
}
