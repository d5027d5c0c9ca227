//! `ringcache observe`, with the probe in the kernel, on loop devices.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use support::{LoopDevice, Process, Run, Scratch, Signal, is_root, needs_root, ringcache, skip};

const MIB: u64 = 1 << 20;
const MIXED: &str = "--rw=randrw --bsrange=512-256k --norandommap --number_ios=6000 --io_size=1t";

pub fn disk(scratch: &Scratch, name: &str) -> LoopDevice {
    LoopDevice::attach(&scratch.sparse_file(name, 128 * MIB)).unwrap()
}

fn observe(devices: &[&Path], flags: &[&str]) -> Process {
    let mut command = ringcache();
    let mut process = Process::spawn(
        command.args(["observe", "--json", "--no-advice"]).args(flags).args(devices),
    )
    .unwrap();
    process.wait_for_log("observing").unwrap();
    process
}

fn report(observer: Process) -> Value {
    observer.stop(Signal::SIGINT).json().unwrap()
}

/// Returns what fio issued, in the order of [`counts`].
pub fn fio(device: &Path, flags: &str) -> [u64; 4] {
    let mut fio = Command::new("fio");
    fio.args(["--name=job", "--direct=1", "--output-format=json", "--filename"]).arg(device);
    let job = &fio.args(flags.split(' ')).json()["jobs"][0];
    [("read", "total_ios"), ("write", "total_ios"), ("read", "io_bytes"), ("write", "io_bytes")]
        .map(|(op, key)| job[op][key].as_u64().unwrap())
}

/// udev reads a device whenever a writer closes it, unless it is locked.
pub fn keep_udev_away(device: &LoopDevice) -> fs::File {
    let file = fs::File::open(device.path()).unwrap();
    file.lock().unwrap();
    file
}

/// Runs as nobody, who is given the scratch folder and a copy of the binary within reach.
pub fn unprivileged_ringcache(scratch: &Scratch) -> Command {
    const NOBODY: u32 = 65534;
    let copy = scratch.path("ringcache");
    Command::new("cp").arg(ringcache().get_program()).arg(&copy).succeeds();
    Command::new("chown").args(["-R", &NOBODY.to_string()]).arg(scratch.root()).succeeds();
    let mut command = Command::new(copy);
    command.uid(NOBODY).gid(NOBODY);
    command
}

fn counts(of: &Value) -> [u64; 4] {
    ["reads", "writes", "read_bytes", "write_bytes"].map(|key| of[key].as_u64().unwrap())
}

fn category_names(disk: &Value) -> Vec<&str> {
    disk["categories"].as_array().unwrap().iter().map(|c| c["name"].as_str().unwrap()).collect()
}

fn analyze(trace: &Path, flags: &[&str]) -> Value {
    ringcache().args(["analyze", "--json", "--no-advice"]).args(flags).arg(trace).json()
}

#[test]
fn it_counts_exactly_what_fio_issued_and_records_the_same() {
    needs_root!();
    let scratch = Scratch::new();
    let [busy, idle, unwatched] = ["busy", "idle", "unwatched"].map(|name| disk(&scratch, name));
    let _lock = keep_udev_away(&busy);
    let trace = scratch.path("trace.csv.zst");
    let flags = ["--sample", "1", "--record", trace.to_str().unwrap()];
    let observer = observe(&[idle.path(), busy.path()], &flags);
    let issued = fio(busy.path(), &format!("{MIXED} --ioengine=io_uring --iodepth=16 --fsync=500"));
    fio(unwatched.path(), "--rw=read --size=1m");
    fio(busy.path(), "--rw=trim --bs=1m --size=3m");
    let report = report(observer);

    let seen = &report["disks"][1];
    assert!(issued[0] > 2000 && issued[1] > 2000);
    assert_eq!((counts(seen), counts(&report["disks"][0])), (issued, [0; 4]));
    assert_eq!([&seen["discards"], &report["dropped_events"]], [3, 0]);
    assert_eq!(seen["name"], busy.name());
    let recorded = &analyze(&trace, &[])["disks"][0];
    for key in ["name", "reads", "write_bytes", "discards", "flushes", "curve"] {
        assert_eq!(recorded[key], seen[key], "{key}");
    }
    assert_eq!(category_names(recorded), category_names(seen));
}

#[test]
fn a_disk_includes_its_partitions_and_a_partition_stands_alone() {
    needs_root!();
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let [first, second] = [1, 2].map(|n| disk.add_partition(n, u64::from(n) * 32 * MIB, 32 * MIB));
    let trace = scratch.path("trace.csv");
    let observer = observe(&[disk.path(), &second], &["--record", trace.to_str().unwrap()]);
    fio(&first, "--rw=read --bs=4k --size=40k");
    fio(&second, "--rw=read --bs=8k --offset=4k --size=8k");
    let report = report(observer);
    assert_eq!([&report["disks"][0]["reads"], &report["disks"][1]["reads"]], [11, 1]);
    let trace = fs::read_to_string(trace).unwrap();
    assert!(trace.contains(&format!(",R,4096,8192,{}p2,", disk.name())), "{trace}");
    assert!(trace.contains(&format!(",R,{},8192,{},", 64 * MIB + 4096, disk.name())), "{trace}");
}

#[test]
fn flushes_and_fua_are_recorded_in_their_order_and_counted_in_any_sample() {
    needs_root!();
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let partition = disk.add_partition(1, 32 * MIB, 32 * MIB);
    let _lock = keep_udev_away(&disk);
    let trace = scratch.path("trace.csv");
    let recorder = observe(&[&partition], &["--record", trace.to_str().unwrap()]);
    let sampler = observe(&[disk.path()], &["--sample", "1/1000"]);
    // A direct write with O_DSYNC has FUA, and fsync sends an empty flush.
    for flags in ["oflag=direct,dsync seek=1", "oflag=direct conv=fsync seek=2"] {
        let mut dd = Command::new("dd");
        dd.args(["if=/dev/zero", "bs=4k", "count=1", &format!("of={}", partition.display())]);
        dd.args(flags.split(' ')).succeeds();
    }
    let [recorded, sampled] = [recorder, sampler].map(|it| report(it)["disks"][0].take());
    let trace = fs::read_to_string(trace).unwrap();
    let rows = trace
        .lines()
        .skip(1)
        .map(|line| line.split(',').skip(1).take(3).collect::<Vec<&str>>().join(","));
    let mut rows: Vec<String> = rows.filter(|row| !row.starts_with('R')).collect();
    assert_eq!([&recorded["flushes"], &sampled["flushes"]], [rows.len() - 2; 2]);
    // Some kernels flush once more after a write with FUA.
    rows.dedup();
    assert_eq!(rows, ["W,4096,4096", "F,0,0", "W,8192,4096", "F,0,0"]);
}

#[test]
fn sampling_in_the_kernel_keeps_just_what_the_model_keeps() {
    needs_root!();
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let _lock = keep_udev_away(&disk);
    let trace = scratch.path("all.csv");
    let flags = ["--sample=1/16", "--sizes=16M,64M,128M"];
    let sampled = observe(&[disk.path()], &flags);
    let complete = observe(&[disk.path()], &[flags[1], "--record", trace.to_str().unwrap()]);
    let issued = fio(disk.path(), MIXED);
    let (sampled, complete) = (&report(sampled)["disks"][0], &report(complete)["disks"][0]);

    assert_eq!((counts(sampled), sampled["sample_rate"].as_f64()), (issued, Some(0.0625)));
    assert_eq!(sampled["curve"], analyze(&trace, &flags)["disks"][0]["curve"]);
    for point in 0..3 {
        let ratio = |disk: &Value| disk["curve"][point]["miss_ratio"].as_f64().unwrap();
        assert!((ratio(sampled) - ratio(complete)).abs() < 0.1, "{sampled} {complete}");
    }
}

#[test]
fn a_stalled_reader_counts_what_it_drops_and_sampling_spares_the_ring() {
    needs_root!();
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let mut observers =
        ["--sample=1", "--sample=1/64"].map(|flag| observe(&[disk.path()], &[flag]));
    observers.iter_mut().for_each(|observer| observer.signal(Signal::SIGSTOP));
    let [reads, ..] = fio(disk.path(), "--rw=randread --bs=512 --ioengine=io_uring --iodepth=64");
    observers.iter_mut().for_each(|observer| observer.signal(Signal::SIGCONT));
    let [complete, sampled] = observers.map(report);
    let dropped = complete["dropped_events"].as_u64().unwrap();
    assert!(dropped > 0);
    assert_eq!(counts(&complete["disks"][0])[0] + dropped, reads);
    assert_eq!([&sampled["disks"][0]["reads"], &sampled["dropped_events"]], [reads, 0]);
}

/// Runs its command when dropped.
struct Undo(&'static str, PathBuf);

impl Drop for Undo {
    fn drop(&mut self) {
        let _ = Command::new(self.0).arg(&self.1).status();
    }
}

#[test]
fn categories_tell_metadata_and_read_ahead() {
    needs_root!();
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let files = Scratch::new();
    files.write("file", vec![1; 4 << 20]);
    Command::new("mkfs.ext4").arg("-qd").args([files.root(), disk.path()]).succeeds();
    let observer = observe(&[disk.path()], &[]);
    let folder = scratch.path("mount");
    Command::new("mount").args(["-o", "ro,X-mount.mkdir"]).args([disk.path(), &folder]).succeeds();
    let _unmount = Undo("umount", folder.clone());
    Command::new("cksum").arg(folder.join("file")).succeeds();
    let report = report(observer);
    let names = category_names(&report["disks"][0]);
    for kind in ["/metadata/", "/read-ahead/sequential/"] {
        assert!(names.iter().any(|name| name.contains(kind)), "{names:?}");
    }
}

#[test]
fn the_owner_is_the_cgroup_or_else_the_process() {
    needs_root!();
    let mounts = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
    let Some(mount) = mounts.iter().find(|mount| mount.join("cgroup.controllers").exists()) else {
        return skip("no cgroup v2 hierarchy is mounted");
    };
    let scratch = Scratch::new();
    let disk = disk(&scratch, "disk");
    let id = std::process::id();
    let service = format!("ringcache-test-{id}.service");
    let cgroups = [service.clone(), format!("session-test{id}.scope")].map(|name| {
        fs::create_dir(mount.join(&name)).unwrap();
        Undo("rmdir", mount.join(name))
    });
    let observer = observe(&[disk.path()], &[]);
    for Undo(_, cgroup) in &cgroups {
        let script = "echo $$ > $0/cgroup.procs && exec dd if=$1 of=/dev/null iflag=direct count=1";
        Command::new("sh").args(["-c", script]).args([cgroup, disk.path()]).succeeds();
    }
    let report = report(observer);
    let expected = [&format!("{service}/random/small"), "dd/random/small"];
    assert_eq!(category_names(&report["disks"][0]), expected);
}

#[test]
fn it_ends_by_itself_and_refuses_what_it_cannot_do() {
    let scratch = Scratch::new();
    let file = scratch.write("file", "precious");
    assert!(ringcache().arg("observe").arg(&file).fails_with(1).contains("not a block device"));
    assert!(ringcache().arg("observe").arg(scratch.path("none")).fails_with(1).contains("lsblk"));
    if !is_root() {
        return skip("the rest needs root");
    }
    let disk = disk(&scratch, "disk");
    let observe = || {
        let mut command = ringcache();
        command.args(["observe", "--for", "100ms"]).arg(disk.path());
        command
    };
    assert!(observe().succeeds().contains("no reads or writes"));
    assert!(observe().arg(disk.path()).fails_with(1).contains("name it once"));
    for victim in [&file, disk.path()] {
        assert!(observe().arg("--record").arg(victim).fails_with(1).contains("left alone"));
    }

    let mut unprivileged = unprivileged_ringcache(&scratch);
    let message = unprivileged.args(observe().get_args()).fails_with(1);
    assert!(message.contains("needs root") && message.lines().count() == 1, "{message}");
}
