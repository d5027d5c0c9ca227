//! The formats of other tools and of published traces.

use super::*;

const BLKPARSE: &str = "\
Input file sdb.blktrace.0 added
  8,16   0        1     0.000000000     0  C   R 900 + 8 [0]
  8,16   1        1     0.000001000   700  A  RM 80 + 8 <- (8,17) 16
  8,16   1        2     0.000002000   700  Q  RM 80 + 8 [my db]
  8,16   1        3     0.000003000   700  D  RM 80 + 8 [my db]
  8,16   1        0     0.000004000     0  m   N cfq700S / insert_request
  8,16   1        4     0.000005000    90  Q FWS [jbd2/sdb1-8]
  8,16   1        5     0.000006000    91  D   R 36 (12 01 00) [scsi_id]
  8,32   1        5     0.400000000    92  I  WS 16 + 16 [kworker/u8:2]
  8,32   1        6     0.500000000    92  D  WS 16 + 16 (    1200) [kworker/u8:2]
  8,32   1        7     0.600000000     0  C  WS 16 + 16 [0]
  8,16   0        2     1.000000000   701  Q  DS 0 + 2048 [fstrim]
CPU0 (8,16):
 Reads Queued:           1,        4KiB\t Writes Queued:           0,        0KiB

Throughput (R/W): 0KiB/s / 0KiB/s
";

/// Each with its requests as: disk, microseconds since the first, op, offset, length, category.
pub(super) const SAMPLES: [(Format, &str, &[&str]); 13] = [
    (
        Format::Ringcache,
        CLEAN,
        &[
            "t 0 Read 4096 512 random/small",
            "t 7 Write 0 8192 random/small",
            "t 9 Discard 8192 4096 sequential/small",
        ],
    ),
    (
        Format::Blkparse,
        BLKPARSE,
        &[
            "8,16 0 Read 40960 4096 my db/metadata/random/small",
            "8,16 3 Flush 0 0 jbd2/random/small",
            "8,32 499998 Write 8192 8192 kworker/random/small",
            "8,16 999998 Discard 0 1048576 fstrim/random/large",
        ],
    ),
    (
        Format::Fio,
        "fio version 2 iolog\n/a b add\n/a b open\n/a b read 512 4096\n/a b wait 300 0\n\
         /a b sync 512 0\n/c trim 0 512\n/a b close\n",
        &[
            "/a b 0 Read 512 4096 random/small",
            "/a b 300 Flush 0 0 random/small",
            "/c 300 Discard 0 512 random/small",
        ],
    ),
    (
        Format::Fio,
        "fio version 3 iolog\n5 /a add\n20 /a write 0 512\nfio version 3 iolog\n7 /a read 0 512\n",
        &["/a 0 Write 0 512 random/small", "/a 7 Read 0 512 random/small"],
    ),
    (
        Format::Msr,
        "128200000000000000,web,2,Read,1024,4096,77\n128200000000000050,web,3,Write,0,512,80\n",
        &["web_2 0 Read 1024 4096 random/small", "web_3 5 Write 0 512 random/small"],
    ),
    (
        Format::Alibaba,
        "7,W,8192,4096,1600000000000000\n9,R,0,512,1600000000000040\n",
        &["7 0 Write 8192 4096 random/small", "9 40 Read 0 512 random/small"],
    ),
    (
        Format::Tencent,
        "1600000001,16,8,1,300\n1600000000,2,1,0,301\n",
        &["301 0 Read 1024 512 random/small", "300 1000000 Write 8192 4096 random/small"],
    ),
    (
        Format::Systor,
        "Timestamp,Response,IOType,LUN,Offset,Size\n1500000000.25,0.001,W,4,512,1024\n\
         1500000000.3,,,4,0,512\n1500000000.125000000,0.2,R,4,0,512\n",
        &["4 0 Read 0 512 random/small", "4 125000 Write 512 1024 random/small"],
    ),
    (
        Format::Cloudphysics,
        "version,time,op,size,lbn\n1,50,2a,1024,3\n1,50,35,0,0\n1,52,88,512,10\n",
        &[
            "t 0 Write 1536 1024 random/small",
            "t 0 Flush 0 0 random/small",
            "t 2000000 Read 5120 512 random/small",
        ],
    ),
    (
        Format::Arc,
        "100 8 0 0\n108 2 0 1\n",
        &["t 0 Read 51200 4096 random/small", "t 10000 Read 55296 1024 sequential/small"],
    ),
    (
        Format::Spc,
        "0,16,4096,w,0.000000\n2,8,512,R,1.500000\n",
        &["0 0 Write 8192 4096 random/small", "2 1500000 Read 4096 512 random/small"],
    ),
    (
        Format::Fiu,
        "5000 9 kworker/0 16 8 W 6 0 0123456789abcdef\n9000 7 my db 8 1 R 2 1 00000000\n",
        &["6,0 0 Write 8192 4096 kworker/random/small", "2,1 4 Read 4096 512 my db/random/small"],
    ),
    (
        Format::Diskmon,
        "0 3.000000 0.00004 1 Read 16 8\n1 3.000250 0.00004 0 Write 8 1\n",
        &["1 0 Read 8192 4096 random/small", "0 250 Write 4096 512 random/small"],
    ),
];

fn described(bytes: impl AsRef<[u8]>, format: Option<Format>) -> Vec<String> {
    let outcome = outcome_as(&bytes, format.map_or(Layout::ByContent, Layout::Of));
    outcome.unwrap_or_else(|error| panic!("{error}: {}", bytes.as_ref().escape_ascii())).requests
}

#[test]
fn each_format_is_recognised_however_it_was_saved() {
    for (format, text, requests) in SAMPLES {
        assert_eq!(described(text, Some(format)), requests);
        let mut variants = vec![
            text.to_owned(),
            text.trim_end().to_owned(),
            text.replace('\n', "\r\n\r\n"),
            format!("\u{feff}The trace of last Monday\n\n# a note\n{text}"),
        ];
        if !matches!(format, Format::Blkparse | Format::Fio) {
            let text = text.replace(' ', ",");
            variants.extend([
                text.replace(',', ";").replace('.', ","),
                text.replace(',', "\t"),
                text.replace('\n', ",,\n,,,,\n"),
                text.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
            ]);
        }
        for variant in variants {
            assert_eq!(described(&variant, None), requests, "{variant}");
            assert_eq!(described(utf16(&variant, u16::to_le_bytes), None), requests);
        }
    }
}

#[test]
fn a_header_allows_any_order_of_columns_and_a_named_format_needs_none() {
    for (text, format) in [
        ("SIZE;Offset;VolumeId;IO type;timestamp\n1;2;7;0;5\n", None),
        ("timestamp,length,offset,opcode,device_id\n5,512,1024,r,7\n", None),
        ("5,2,1,0,7\n", Some(Format::Tencent)),
        ("5,R,1024,512,7\n", Some(Format::Ringcache)),
    ] {
        assert_eq!(described(text, format), ["7 0 Read 1024 512 random/small"]);
    }
}

#[test]
fn what_is_ambiguous_or_broken_is_refused_with_its_line() {
    let event = "8,0 0 1 0.1 7 Q R 8 + 8 [a]\n";
    for (text, cause) in [
        // Any of these could be in other units or another order.
        ("5,2,1,0,7\n", "line 1: '5,2,1,0,7' is of no known format"),
        ("0,R,4096,512,3\n", "line 1: '0,R,4096,512,3' is of no known format"),
        ("10 1 0 4096\n20 1 0 512\n", "line 1: '10 1 0 4096' is "),
        ("t,bytes,lba,rw,vol\n1600000000,2,1,0,7\n", "line 1: 't,bytes,lba,rw,vol' is no known"),
        ("7,X,0,512,1600000000000000\n7,R,0,512,1600000000000000\n", "line 1: opcode is 'X'"),
        ("n/a,R,0,512,1600000000000000\n", "line 1: device_id is 'n/a'"),
        ("1600000000,2,1,0,7\n1600000000,2,1,2,7\n", "line 2: IOType is '2'"),
        ("1 8 0 0\n2 1\n", "line 2: the row has 2 of 4 cells"),
        ("version,time,op,size,lbn\n1,5,ff,512,0\n", "line 2: op is 'ff'"),
        ("Timestamp,Response,IOType,LUN,Offset\n", "line 1: the header has no column named Size"),
        ("fio version 1 iolog\n", "line 1: only versions 2 and 3"),
        ("fio version 3 iolog\n/a read 0 512\n", "line 2: the time is '/a'"),
        ("fio version 2 iolog\n/a read 0\n", "line 2: the action is '/a'"),
        (&format!("{event}8,0 0 2 0.2 7 Q R 8 + 1\n"), "line 2: the event does not end in"),
        (&format!("{event}8,0 0 2 0.2\n"), "line 2: '8,0 0 2 0.2' is no event"),
        (&format!("{event}8,0 0 2 0.2 7 Q R 8 + 9999999 [a]"), "line 2: a length of"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let error = outcome_as(CLEAN, Layout::Of(Format::Blkparse)).unwrap_err();
    assert!(error.contains("not of the format named"), "{error}");
}
