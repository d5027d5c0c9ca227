//! blktrace's binary files.

use super::events::{Step, steps};
use super::*;

#[derive(Clone, Copy, Default)]
pub(super) struct Style {
    pub is_big_endian: bool,
    pub is_version_2: bool,
    pub has_cgroups: bool,
}

fn record(style: Style, time_ms: u64, action: u64, extent: (u64, u64), payload: &[u8]) -> Vec<u8> {
    let cgroup = if style.has_cgroups { &[9; 8][..] } else { &[] };
    let action = action | u64::from(style.has_cgroups) << 8;
    let middle = if style.is_version_2 { [(7, 4), (action, 8)] } else { [(action, 4), (7, 4)] };
    let magic = 0x6561_7407 + u64::from(style.is_version_2);
    let start = [(magic, 4), (1, 4), (time_ms * 1_000_000, 8), (extent.0, 8), (extent.1 * 512, 4)];
    let end = [(8 << 20 | 16, 4), (0, 4), (0, 2), ((cgroup.len() + payload.len()) as u64, 2)];
    let mut bytes = Vec::new();
    for (value, length) in [&start[..], &middle, &end].concat() {
        let field = &mut value.to_le_bytes()[..length];
        if style.is_big_endian {
            field.reverse();
        }
        bytes.extend_from_slice(field);
    }
    bytes.resize(bytes.len().next_multiple_of(16), 0);
    [&bytes, cgroup, payload].concat()
}

/// It starts with the notes of a process's name and of a message.
pub(super) fn file(steps: &[Step], style: Style) -> Vec<u8> {
    let event = |&(time_ms, action, flags, sector, count): &Step| {
        let code = [("Q", 1), ("R", 6), ("D", 7), ("C", 8), ("I", 12), ("X", 13)];
        let code = code.iter().find(|it| it.0 == action).unwrap().1;
        let bit = |(at, flag)| match flag {
            'W' => 1 << 17,
            'F' if at == 0 || flags == "FF" => 1 << 18,
            'F' => 1 << 31,
            'D' => 1 << 29 | 1 << 17,
            'M' => 1 << 28,
            _ => 0,
        };
        let bits = flags.char_indices().map(bit).fold(code, |all, bit| all | bit);
        let payload = if action == "X" { &(sector + count).to_be_bytes()[..] } else { &[] };
        record(style, time_ms, bits, (sector, count), payload)
    };
    let notes = [(0, &b"db\0junk"[..]), (2, b"a message")];
    let notes = notes.map(|(note, text)| record(style, 0, 1 << 26 | note, (0, 0), text));
    notes.into_iter().chain(steps.iter().map(event)).flatten().collect()
}

/// Those of CPUs 0, 1 and 10. One request is queued on one and issued on another.
pub(super) fn cpu_files() -> [(&'static str, Vec<u8>); 3] {
    let file = |script| file(&steps(script), Style::default());
    [
        ("sdb.blktrace.0", Vec::new()),
        ("sdb.blktrace.1", file("D R 8 8 @2; Q W 16 8 @3; C R 8 8 @9")),
        ("sdb.blktrace.10", file("Q R 8 8 @1; Q R 80 8 @5; D W 16 8 @6")),
    ]
}

pub(super) const MERGED: &str = "R8+8 W16+8 R80+8";

#[test]
fn each_byte_order_and_version_reads_alike() {
    for bits in 0..8 {
        let [is_big_endian, is_version_2, has_cgroups] = [1, 2, 4].map(|bit| bits & bit != 0);
        let style = Style { is_big_endian, is_version_2, has_cgroups };
        let steps = steps("Q RM 0 16; X RM 0 8; Q RM 8 8; Q WF 80 8");
        let passed_through = record(style, 5, 1 << 25 | 7, (0, 1), b"\x12\0\0\0");
        let outcome = outcome([file(&steps, style), passed_through].concat());
        assert_eq!(
            outcome.requests,
            [
                "8,16 0 Read 0 8192 db/metadata/random/small",
                "8,16 3000 Write 40960 4096 db/random/small",
                "8,16 3000 Flush 0 0 db/random/small"
            ]
        );
        assert_has(&outcome.messages, "2 requests and 1 flush, 5 records passed over");
    }
}

#[test]
fn a_file_that_is_cut_short_warns_and_a_damaged_one_is_refused() {
    let whole = file(&steps("Q R 0 8; Q W 8 8"), Style::default());
    let first = &whole[..whole.len() - 48];
    for bytes in
        [&whole[..whole.len() - 1], &whole[..first.len() + 1], &[first, &[0; 999]].concat()]
    {
        let outcome = outcome(bytes);
        assert_eq!(outcome.brief, "R0+8");
        assert_has(&outcome.messages, "cut short");
    }
    assert_has(
        &read([first, &[0; 99], &whole].concat()).unwrap_err(),
        "no record of blktrace starts",
    );
    assert_has(&read([&[6], &whole[1..]].concat()).unwrap_err(), "version 6");
}

#[test]
fn the_files_of_all_cpus_are_one_disk_however_they_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    cpu_files().iter().for_each(|(name, bytes)| std::fs::write(path(*name), bytes).unwrap());
    std::fs::write(path("sdb.blktrace.1.gz"), &packed(&cpu_files()[1].1)[1]).unwrap();
    std::fs::write(path("sdc.blktrace.0"), &cpu_files()[1].1).unwrap();
    let names = ["sdb.blktrace.0", "sdb.blktrace.1.gz", "sdb.blktrace.10", "sdb.blktrace", "sdb"];
    for name in names {
        let open = |heard: Arc<Heard>| TraceReader::open_as(&path(name), Layout::ByContent, heard);
        let outcome = outcome_of(open).unwrap();
        assert_eq!(outcome.brief, MERGED);
        assert_has(&outcome.messages, "the 3 files of its CPUs");
    }
    let mut paths = [&names.map(path)[..], &[path("sdc")]].concat();
    one_path_a_recording(&mut paths);
    assert_eq!(paths, [path(names[0]), path("sdc")]);
}

#[test]
fn joined_files_are_sorted_or_else_refused() {
    assert_eq!(outcome(cpu_files().map(|file| file.1).concat()).brief, MERGED);
    let long: Vec<Step> = (0..300_000).map(|n| (n, "Q", "R", 0, 8)).collect();
    let joined = [file(&long, Style::default()), file(&long[..1], Style::default())].concat();
    assert_has(&read(joined).unwrap_err(), "too far out of order");
}
