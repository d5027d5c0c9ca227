use std::io::Cursor;

use super::*;
use crate::model::access::Op;

const CLEAN: &str = "time_us,op,offset,length\n0,R,4096,512\n7,W,0,8192\n9,D,8192,4096\n";

fn open(bytes: impl AsRef<[u8]>) -> Result<TraceReader, TraceError> {
    TraceReader::new(Box::new(Cursor::new(bytes.as_ref().to_vec())), "t.csv", "t")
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
        assert_eq!(read(zstd::encode_all(&variant[..], 1).unwrap()), read(CLEAN));
    }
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
    let packed = zstd::encode_all(CLEAN.as_bytes(), 1).unwrap();
    for (bytes, cause) in [
        (&b""[..], "no header"),
        (b"0,R,0,512\n", "no header"),
        (b"time,op,offset,length\n", "no column named time_us"),
        (b"time_us,op,offset,length,OP\n", "two columns named op"),
        (b"\x1f\x8b\x08\0", "zcat"),
        (&packed[..packed.len() - 3], "cut short"),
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
    let rows = "5,R,0,512,a,db\n1,R,512,512,b,\n4,R,512,512,a,db\n";
    let mut reader = open(format!("{HEADER},disk,category\n{rows}")).unwrap();
    let records = drain(&mut reader).unwrap();
    let seen = records.iter().map(|Record { disk, access }| {
        let category = reader.owners().category_name(access.category);
        format!("{} {} {category}", reader.disk_names()[*disk], access.time_ns)
    });
    assert_eq!(
        seen.collect::<Vec<_>>(),
        ["a 5000 db/random/small", "b 1000 random/small", "a 5000 db/sequential/small"]
    );
}

#[test]
fn mutated_traces_never_panic_and_errors_name_the_file() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for _ in 0..3 {
            let byte = *random.choice(b"\",;\r\n 9#\0\xff").unwrap();
            bytes.insert(random.usize(..bytes.len()), byte);
        }
        match read(&bytes) {
            Ok(records) => assert!(records.len() <= 3),
            Err(error) => assert!(error.starts_with("t.csv"), "{error}"),
        }
    }
}

#[test]
fn what_is_written_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let category = "a \"b\", c/metadata/sequential/large";
    for name in ["out.csv", "out.csv.zst", "out.csv.zst"] {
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
