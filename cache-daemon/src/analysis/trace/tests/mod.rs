mod archives;
mod blktrace;
mod doubts;
mod events;
mod formats;
mod mutation;
mod named;
mod tools;

use std::io::{Cursor, Read};
use std::sync::{Arc, Mutex};

use super::order::REACH_REQUESTS;
use super::*;
use crate::model::access::{Access, Op};

const CLEAN: &str = "time_us,op,offset,length\n0,R,4096,512\n7,W,0,8192\n9,D,8192,4096\n";

#[derive(Default)]
struct Heard(Mutex<String>);

impl Listener for Heard {
    fn inform(&self, message: &str) {
        *self.0.lock().unwrap() += &format!("{message}\n");
    }

    fn warn(&self, message: &str) {
        self.inform(&format!("warning: {message}"));
    }
}

fn open(bytes: impl AsRef<[u8]>) -> Result<TraceReader, TraceError> {
    open_as(bytes, Layout::ByContent, Arc::default())
}

fn open_as(
    bytes: impl AsRef<[u8]>,
    layout: Layout,
    heard: Arc<Heard>,
) -> Result<TraceReader, TraceError> {
    TraceReader::new(Box::new(Cursor::new(bytes.as_ref().to_vec())), layout, "t.csv", "t", heard)
}

/// What came of reading a trace.
#[derive(Debug)]
struct Outcome {
    /// Each as: disk, microseconds since the first, op, offset, length, category.
    requests: Vec<String>,
    /// Such as `F W0+8 F`, in sectors.
    brief: String,
    messages: String,
}

fn outcome_of(
    open: impl FnOnce(Arc<Heard>) -> Result<TraceReader, TraceError>,
) -> Result<Outcome, String> {
    let heard = Arc::<Heard>::default();
    let mut reader = open(heard.clone()).map_err(|error| error.to_string())?;
    let records = drain(&mut reader).map_err(|error| error.to_string())?;
    let describe = |Record { disk, access }: &Record| {
        let Access { op, offset_bytes, length_bytes, .. } = access;
        let time_us = (access.time_ns - records[0].access.time_ns) / 1000;
        let category = reader.owners().category_name(access.category);
        let disk = &reader.disk_names()[*disk];
        format!("{disk} {time_us} {op:?} {offset_bytes} {length_bytes} {category}")
    };
    let abridge = |Record { access, .. }: &Record| match access.op {
        Op::Flush => "F".to_owned(),
        op => format!(
            "{:.1}{}+{}",
            format!("{op:?}"),
            access.offset_bytes / 512,
            access.length_bytes / 512
        ),
    };
    let brief = records.iter().map(abridge).collect::<Vec<String>>().join(" ");
    let messages = heard.0.lock().unwrap().clone();
    Ok(Outcome { requests: records.iter().map(describe).collect(), brief, messages })
}

fn outcome_as(bytes: impl AsRef<[u8]>, layout: Layout) -> Result<Outcome, String> {
    outcome_of(|heard| open_as(bytes, layout, heard))
}

#[track_caller]
fn outcome(bytes: impl AsRef<[u8]>) -> Outcome {
    let outcome = outcome_as(&bytes, Layout::ByContent);
    outcome.unwrap_or_else(|error| panic!("{error}: {}", bytes.as_ref().escape_ascii()))
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// With zstd, gzip, xz and bzip2.
fn packed(bytes: &[u8]) -> [Vec<u8>; 4] {
    let (mut gzip, mut bzip2) = (Vec::new(), Vec::new());
    flate2::read::GzEncoder::new(bytes, Default::default()).read_to_end(&mut gzip).unwrap();
    bzip2::read::BzEncoder::new(bytes, bzip2::Compression::fast()).read_to_end(&mut bzip2).unwrap();
    [zstd::encode_all(bytes, 1).unwrap(), gzip, liblzma::encode_all(bytes, 0).unwrap(), bzip2]
}

fn drain(reader: &mut TraceReader) -> Result<Vec<Record>, TraceError> {
    std::iter::from_fn(|| reader.next_record().transpose()).collect()
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Record>, String> {
    open(bytes).and_then(|mut reader| drain(&mut reader)).map_err(|error| error.to_string())
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn a_clean_trace_gives_its_requests() {
    let accesses = read(CLEAN).unwrap().into_iter().map(|record| record.access);
    assert_eq!(
        accesses.map(|a| (a.time_ns, a.op, a.offset_bytes, a.length_bytes)).collect::<Vec<_>>(),
        [(0, Op::Read, 4096, 512), (7000, Op::Write, 0, 8192), (9000, Op::Discard, 8192, 4096)]
    );
}

#[test]
fn every_way_of_saving_gives_the_same_requests() {
    let marked = format!("\u{feff}{CLEAN}");
    let mut variants = [
        marked.clone(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', ",\n\n,,,\n"),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace(',', "   "),
        CLEAN.replace("512", "512.00"),
        CLEAN.trim_end().to_owned(),
        CLEAN.to_uppercase(),
        CLEAN.to_lowercase(),
        CLEAN.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
        CLEAN.lines().map(|line| line.rsplit(',').collect::<Vec<_>>().join(",") + "\n").collect(),
        CLEAN.lines().map(|line| format!("note,{line}\n")).collect(),
        format!("Monday's trace, by offset\n\n{CLEAN}# the end\n{HEADER}\n"),
    ]
    .map(String::into_bytes)
    .to_vec();
    variants.push(utf16(&marked, u16::to_le_bytes));
    variants.push(utf16(&marked, u16::to_be_bytes));
    variants.push(utf16(CLEAN, u16::to_le_bytes));
    for variant in variants {
        assert_eq!(read(&variant), read(CLEAN), "{}", variant.escape_ascii());
        packed(&variant).iter().for_each(|bytes| assert_eq!(read(bytes), read(CLEAN)));
    }
}

#[test]
fn packed_files_may_be_joined_and_may_not_be_cut() {
    for bytes in packed(format!("\u{feff}{CLEAN}").as_bytes()) {
        assert_eq!(read(bytes.repeat(2)).unwrap().len(), 6);
        let error = read(&bytes[..bytes.len() - 3]).unwrap_err();
        assert!(error.contains("cut short"), "{error}");
    }
}

#[test]
fn the_short_cut_reads_what_the_long_way_reads() {
    let mut random = fastrand::Rng::with_seed(1);
    for (columns, names) in [("", ""), (",disk,category", ", sdb ,db")] {
        let row = |time: u64| {
            let (offset, length) = (random.u64(..) >> random.u32(5..64), random.u32(..1 << 20));
            let end = random.choice(["\n", "\r\n", "\r"]).unwrap();
            format!(
                "{time},{},{offset},{length}{names}{end}",
                random.choice(["R", "W", "F"]).unwrap()
            )
        };
        let text = format!("{HEADER}{columns}\n{}", (0..20_000).map(row).collect::<String>());
        assert_eq!(read(&text).unwrap().len(), 20_000);
        assert!(read(&text) == read(text.replace(',', ";")));
        assert!(read(text + "oops\n").unwrap_err().contains("line 20002: "));
    }
}

#[test]
fn times_slightly_out_of_order_are_sorted() {
    let rows: Vec<String> = (0..40_000).map(|n| format!("{n},R,{},512\n", n * 512)).collect();
    let mut shuffled = rows.clone();
    shuffled[1000..].chunks_mut(REACH_REQUESTS).for_each(<[String]>::reverse);
    let [sorted, shuffled] = [rows, shuffled].map(|rows| format!("{HEADER}\n{}", rows.concat()));
    assert!(read(sorted).unwrap() == read(shuffled).unwrap());
}

#[test]
fn a_leap_of_years_is_left_out() {
    let times_us = [5, 1_200_000_000_000_000u64, 1_200_000_000_000_002, 9];
    let rows: String = times_us.map(|time_us| format!("{time_us},R,0,512\n")).concat();
    let records = read(format!("{HEADER}\n{rows}")).unwrap();
    assert!(records.iter().map(|it| it.access.time_ns).eq([5000, 5000, 7000, 9000]));
}

#[test]
fn a_broken_row_is_named_with_its_cause() {
    let long = "1".repeat(MAX_LINE_BYTES + 1);
    for (row, cause) in [
        ("1,X,0,512", "op is 'X'"),
        ("1,R,-5,512", "offset is '-5'"),
        ("1,R,4.096,512", "offset is '4.096'"),
        ("1,R,1.000,512", "offset is '1.000'"),
        ("1,R,1.6E+10,512", "offset is '1.6E+10', which a spreadsheet may have rounded"),
        ("#N/A,R,0,512", "time_us is '#N/A'"),
        ("1,R,4,096,512", "more cells"),
        ("1,R,0", "length is missing"),
        ("1,R,\"0,512", "quotes"),
        ("1,R,0,2000000000", "limit of 1 GiB"),
        ("1,R,18446744073709551615,512", "beyond 1 EiB"),
        ("1700000000000000000,R,0,512", "microseconds"),
        ("1,\x1b[2J,0,512", "'\\u{1b}[2J'"),
        ("op,time_us,offset,length", "time_us is 'op'"),
        (&long, "longer than 4096"),
    ] {
        let error = read(format!("{CLEAN}{row}\n").replace('\n', "\r\n")).unwrap_err();
        assert!(error.starts_with("t.csv, line 5: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused() {
    for (bytes, cause) in [
        (&b""[..], "no header"),
        (b"0,R,0,512\n", "no header"),
        (b"time,op,offset,length\n", "no column named time_us"),
        (b"time_us,op,offset,length,OP\n", "two columns named op"),
        (b"0,R,0,512\ntime_us,op,offset,length\n", "line 1: '0,R,0,512' is a request above"),
        (b"\x04\x22\x4d\x18", "lz4cat"),
        (b"PERFILE2", "perf script -i"),
        (b"\x07\x74\x61\x65", "blktrace has recorded nothing"),
    ] {
        let error = read(bytes).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn disks_and_categories_are_bounded() {
    for (column, line) in [("disk", "line 1026"), ("category", "line 4098")] {
        let rows: String = (0..5000).map(|n| format!("0,R,0,512,n{n}\n")).collect();
        let error = read(format!("{HEADER},{column}\n{rows}")).unwrap_err();
        assert!(error.contains(line) && error.contains("more than"), "{error}");
    }
}

#[test]
fn each_disk_has_its_own_streams_and_a_clock_that_never_goes_back() {
    let rows = "500000000,R,0,512,a,db\n1,R,512,512,b,\n4,R,512,512,a,db\n";
    let mut reader = open(format!("{HEADER},disk,category\n{rows}")).unwrap();
    let records = drain(&mut reader).unwrap();
    let seen = records.iter().map(|Record { disk, access }| {
        let category = reader.owners().category_name(access.category);
        format!("{} {} {category}", reader.disk_names()[*disk], access.time_ns)
    });
    assert_eq!(
        seen.collect::<Vec<_>>(),
        [
            "a 500000000000 db/random/small",
            "b 1000 random/small",
            "a 500000000000 db/sequential/small"
        ]
    );
}

#[test]
fn what_is_written_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let category = "a \"b\", c/metadata/sequential/large";
    for name in ["out.csv", "out.csv.zst", "out.csv.zst", "out.gz", "out.gz", "out.xz"] {
        let path = folder.path().join(name);
        let columns = TraceColumns { disk: true, category: true };
        let mut writer = TraceWriter::create(&path, columns).unwrap();
        for record in read(CLEAN).unwrap() {
            writer.write(&record.access, "=sd\nb", category).unwrap();
        }
        writer.finish().unwrap();
        let mut reader = TraceReader::open(&path).unwrap();
        let last = drain(&mut reader).unwrap()[2].access;
        assert_eq!((last.time_ns, last.op, last.offset_bytes), (9000, Op::Discard, 8192));
        assert_eq!(reader.owners().category_name(last.category), category);
        assert_eq!(reader.disk_names(), ["'=sd?b"]);
    }
}

#[test]
fn the_writer_leaves_other_data_alone() {
    let image = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&image, [7; 100]).unwrap();
    assert!(TraceWriter::create(image.path(), TraceColumns::default()).is_err());
    assert_eq!(std::fs::read(&image).unwrap(), [7; 100]);
}
