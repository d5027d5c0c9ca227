//! Background fill, the endurance budget and the daily cycle, through `ringcache replay`.

use std::fmt::Write;

use fastrand::Rng;
use serde_json::Value;
use support::{GIB, Host, KIB, MIB, Run, mentions};

const SECOND_US: u64 = 1_000_000;
const HOUR_US: u64 = 3600 * SECOND_US;
const DAY_US: u64 = 24 * HOUR_US;

struct Trace {
    host: Host,
    text: String,
}

struct Replayed {
    figures: Value,
    /// The time and the offset of each read that reached a disk.
    reads: Vec<(u64, u64)>,
}

impl Trace {
    fn new() -> Self {
        Self { host: Host::new(), text: "time_us,op,offset,length,disk\n".to_owned() }
    }

    fn add(&mut self, time_us: u64, op: char, offset: u64, length: u64, disk: &str) {
        writeln!(self.text, "{time_us},{op},{offset},{length},{disk}").unwrap();
    }

    fn read(&mut self, time_us: u64, offset: u64, length: u64) {
        self.add(time_us, 'R', offset, length, "a");
    }

    /// Opens files of 16 MiB all over the disk, and reads 20 places of each, `gap_us` apart.
    fn browse(&mut self, start_us: u64, files: u64, gap_us: u64) {
        let (mut random, mut file) = (Rng::with_seed(start_us), 0);
        for nth in 0..20 * files {
            if nth % 20 == 0 {
                file = (1024 + random.u64(..1 << 16)) * 16 * MIB;
            }
            self.read(start_us + nth * gap_us, file + random.u64(..256) * 64 * KIB, 16 * KIB);
        }
    }

    /// Reads each of so many scattered objects of 64 KiB once, in any order.
    fn sweep(&mut self, start_us: u64, objects: u64, gap_us: u64, base: u64, disk: &str) {
        let mut order: Vec<u64> = (0..objects).collect();
        Rng::with_seed(start_us).shuffle(&mut order);
        for (nth, object) in (0..).zip(order) {
            self.add(start_us + nth * gap_us, 'R', base + object * 40 * 64 * KIB, 64 * KIB, disk);
        }
    }

    fn replay(&self, flags: &str) -> Replayed {
        self.host.write("t.csv", &self.text);
        let figures =
            self.host.ringcache(&format!("replay t.csv --json --disk-log d.csv {flags}")).json();
        let log = String::from_utf8(self.host.read("d.csv")).unwrap();
        let rows = log.lines().map(|line| line.split(',').collect::<Vec<&str>>());
        let read =
            |row: Vec<&str>| (row[0].parse::<f64>().unwrap() as u64, row[2].parse().unwrap());
        Replayed { figures, reads: rows.filter(|row| row[1] == "R").map(read).collect() }
    }
}

impl Replayed {
    fn number(&self, key: &str) -> f64 {
        self.figures[key].as_f64().unwrap_or_else(|| panic!("no {key} in {}", self.figures))
    }

    fn wait(&self) -> f64 {
        self.number("read_wait_seconds")
    }

    fn reads_during(&self, times_us: std::ops::Range<u64>, below_offset: u64) -> usize {
        self.reads.iter().filter(|it| times_us.contains(&it.0) && it.1 < below_offset).count()
    }
}

#[test]
fn idle_time_takes_the_wait_away_and_fill_ends_with_the_traffic() {
    let mut trace = Trace::new();
    trace.browse(0, 100, SECOND_US / 2);
    trace.add(DAY_US, 'W', 0, 4096, "a");
    let [on, off] =
        ["auto", "off"].map(|it| trace.replay(&format!("--cache-size 8G --background-fill {it}")));
    assert!((off.wait() / off.number("disk_read_seconds") - 1.0).abs() < 1e-9);
    assert!(on.wait() < 0.2 * off.wait(), "{} against {}", on.wait(), off.wait());
    assert!(on.number("used_fill_bytes") > 1000.0 * 16384.0 && off.number("filled_bytes") == 0.0);
    // It has learnt that nothing beyond the file pays.
    assert!(on.number("filled_bytes") < (2 * 100 * 16 * MIB) as f64, "{}", on.figures);
    assert_eq!(on.reads_during(1031 * SECOND_US..u64::MAX, u64::MAX), 0);
    for flags in ["--admission on-miss", "--flash-cost 30", "--mode pass-through"] {
        assert_eq!(
            trace.replay(&format!("--cache-size 8G {flags}")).number("filled_bytes"),
            0.0,
            "{flags}"
        );
    }
    let text = trace.host.ringcache("replay t.csv --cache-size 8G").succeeds();
    mentions(&text, &[&format!("Reads wait {:.1} s, against", on.wait()), "--flash-cost 30"]);
    let forced = trace.replay("--cache-size 8G --admission on-miss --background-fill on");
    assert!(forced.number("filled_bytes") > 0.0);
}

#[test]
fn fill_costs_little_and_dies_down_where_it_cannot_help() {
    let (mut uniform, mut random) = (Trace::new(), Rng::with_seed(1));
    (0..10_000)
        .for_each(|nth| uniform.read(nth * 40_000, random.u64(..1000 * GIB / 4096) * 4096, 4096));
    let (mut busy, mut nearly_busy) = (Trace::new(), Trace::new());
    busy.browse(0, 300, 1000);
    nearly_busy.browse(0, 300, 12_000);
    for trace in [&uniform, &busy, &nearly_busy] {
        let [on, off] = ["on", "off"]
            .map(|it| trace.replay(&format!("--cache-size 1G --background-fill {it}")));
        assert!(on.wait() <= 1.03 * off.wait(), "{} against {}", on.wait(), off.wait());
    }
    let late_reads =
        uniform.replay("--cache-size 1G").reads_during(100 * SECOND_US..u64::MAX, u64::MAX);
    assert!(late_reads <= 7500, "{late_reads}");
}

#[test]
fn a_month_stays_within_the_budget_and_still_fills_at_its_end() {
    let mut trace = Trace::new();
    (0..30).for_each(|day| trace.browse(day * DAY_US, 12, 60 * SECOND_US));
    for (flags, drive_writes) in
        [("", 0.3), ("--drive-writes-per-day 0.05", 0.05), ("--drive-writes-per-day 1", 1.0)]
    {
        let month = trace.replay(&format!("--cache-size 512M {flags}"));
        let budget_bytes = (512 * MIB) as f64 * (1.0 + 30.0 * drive_writes);
        let spent_share = month.number("flash_written_bytes") / budget_bytes;
        assert!((0.2..=1.0).contains(&spent_share), "{flags}: {spent_share}");
        let is_fill =
            |read: &&(u64, u64)| read.0 > 25 * DAY_US && !read.0.is_multiple_of(60 * SECOND_US);
        assert!(drive_writes < 0.3 || month.reads.iter().filter(is_fill).count() > 100, "{flags}");
    }
}

#[test]
fn write_back_spends_the_budget_too() {
    let mut trace = Trace::new();
    (0..4000).for_each(|nth| trace.add(nth * 1000, 'W', nth % 8 * 2 * MIB, 256 * KIB, "a"));
    trace.browse(HOUR_US, 10, SECOND_US);
    let filled = |mode: &str| {
        trace.replay(&format!("--cache-size 512M --mode {mode}")).number("filled_bytes")
    };
    assert!(filled("write-back") == 0.0 && filled("write-around") > 0.0);
}

#[test]
fn a_copy_onto_a_new_cache_does_not_fill_it() {
    let mut trace = Trace::new();
    (0..4096).for_each(|nth| trace.add(nth * 6000, 'W', nth * MIB, MIB, "a"));
    for mode in ["write-through", "write-back"] {
        let copy = trace.replay(&format!("--cache-size 2G --mode {mode}"));
        assert!(copy.number("flash_written_bytes") < (100 * MIB) as f64, "{}", copy.figures);
    }
}

#[test]
fn a_file_that_is_read_every_ten_minutes_comes_from_flash_by_the_third_time() {
    let mut trace = Trace::new();
    (0..4 * 256).for_each(|nth| {
        trace.read(nth / 256 * 600 * SECOND_US + nth % 256 * 6000, nth % 256 * MIB, MIB)
    });
    for flags in ["", "--background-fill off"] {
        let replayed = trace.replay(&format!("--cache-size 1G {flags}"));
        assert_eq!(replayed.reads_during(1200 * SECOND_US..u64::MAX, 256 * MIB), 0, "{flags}");
    }
}

#[test]
fn fill_leaves_a_working_set_in_place() {
    let mut trace = Trace::new();
    for hour in 0..60 {
        trace.sweep(hour * HOUR_US, 1200, 100_000, 0, "a");
        trace.browse(hour * HOUR_US + HOUR_US / 2, u64::from(hour % 12 == 3), SECOND_US);
    }
    let replayed = trace.replay("--cache-size 128M --ram 0 --admission on-miss --background-fill on --drive-writes-per-day 10");
    assert!(replayed.number("filled_bytes") > 0.0);
    assert_eq!(replayed.reads_during(3 * HOUR_US..u64::MAX, 16 * GIB), 0);
}

#[test]
fn a_nightly_job_does_not_take_the_working_set_of_the_day() {
    for nightly_disk in ["media", "vm"] {
        let mut trace = Trace::new();
        for day in 0..5 {
            (0..4).for_each(|pass| {
                trace.sweep(day * DAY_US + pass * 3 * HOUR_US, 600, 15 * SECOND_US, 0, "vm")
            });
            trace.sweep(day * DAY_US + 16 * HOUR_US, 8192, 30_000, 100 * GIB, nightly_disk);
        }
        let [auto, equal] = ["auto", "equal"].map(|split| {
            trace
                .replay(&format!("--cache-size 128M --split {split}"))
                .reads_during(DAY_US..u64::MAX, 100 * GIB)
        });
        assert!(auto <= equal && auto < 4 * 600 / 5, "{nightly_disk}: {auto} against {equal}");
    }
}
