//! The text of perf, ftrace, biosnoop, iosnoop and WPA, in their versions and options.

use super::*;

/// Each holds one read by `my db`, of 8 sectors from sector 16.
pub(super) const ONE_READ: [&str; 22] = [
    "  my db  900 [001] 5.000000: block:block_rq_issue: 8,16 R 4096 () 16 + 8 0x0,0,0 [my db]\n",
    "# cmdline : perf record -e block:block_rq_issue: x\n\
     my db 900/901 [001] 5.000000123:    1 block:block_bio_queue: 8,16 R 16 + 8 [my db]\n\
     \tffffffff81 submit_bio+0x1 ([kernel.kallsyms])\n\n",
    "a 1 [000] 4.0: sched:sched_switch: a:1 ==> b:2\n\
     my db 900 5.0: block:block_rq_issue: 8,16 R 0 () 16 + 8 [my db]\n\
     a 1 [000] 6.0: block:block_rq_issue: 8,16 R 36 (12 01 00) 0 + 0 [scsi_id]\n\
     a 1 [000] 6.0: block:block_rq_issue: 0,0 R 512 () 18446744073709551615 + 1 [nvme]\n",
    "# tracer: nop\n#\n my db-900 (  900) [001] d..1. 5.0: block_rq_issue: 8,16 R 4096 () 16 + 8 be,0,4 [my db]\n",
    " my db-900   1d..1. 50us+: block_rq_insert: 8,16 R 4096 () 16 + 8 [my db]\n",
    "cpus=2\nCPU 0 is empty\nx: my db-900 [001] 5.0: block_rq_issue:    8,16 R 4096 () 16 + 8 [my db]\n",
    "my db-900 [001] 5.0: block_rq_issue: [FAILED TO PARSE] dev=8388624 sector=16 nr_sector=8 \
     bytes=4096 rwbs=R comm=my db cmd=\n",
    "# tracer: blk\n my db-900 [001] ..... 5.0:   8,16   Q   R 16 + 8 [my db]\n",
    "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n0.0 my db 9 sdb R 16 4096 0.5\n^C\n",
    "TIME(s) COMM PID DISK T SECTOR BYTES P QUE(ms) LAT(ms)\n0.0 my db 9 sdb R 16 4096 R 0.1 0.5\n\
     0.1 ? 0 R 0 0 ? 0.0 0.5\n0.2 kworker/4:2 7 R 18446744073709551615 8 ? 0.0 0.5\n",
    "TIMESTAMP COMM PID DISK T SECTOR BYTES LAT(ms)\n23:59:59.100 my db 9 sdb RS 16 4096 0.5\n",
    "0.000000 my db 9 sdb R 16 4096 0.5\n",
    "Tracing block I/O. Ctrl-C to end.\nSTARTs ENDs COMM PID TYPE DEV BLOCK BYTES LATms\n\
     5.1 5.2 my db 9 R 8,16 16 4096 0.5\n\nEnding tracing...\n",
    "ENDs COMM PID TYPE DEV BLOCK BYTES LATms\n^C5.2 my db 9 R 8,16 16 4096 0.5\n",
    "my db 9 R 8,16 16 4096 0.5\n",
    "STIME(us) TIME(us) DEVICE UID PID D BLOCK SIZE COMM PATHNAME\n\
     5 9 sd0 0 9 R 16 4096 \"my db\" /a file\n",
    "IO Type;Process (Name);Init Time (s);Size (B);Min Offset\nRead;my db;1,5;4.096;0x2000\n",
    "Line #,Size (B),Min Offset,IO Type,Complete Time (ms),Process\n\
     1,\"4,096\",\"8,192\",Read,\"1,500.25\",my db (9)\n",
    "IO Type\tProcess\tInit Time (µs)\tSize (B)\tOffset\nRead\tmy db\t1\u{202f}500,0\t4\u{a0}096\t8192\n",
    "IO Type;Process;Init Time (s);Size (MB);Min Offset;Max Offset\nRead;my db;1;0,004;0x2000;0x2FFF\n",
    "IO Type;Process;Init Time (s);Size;Min Offset;Count\nRead;;;4.096;0x2000;1\n;my db;1,5;4.096;0x2000;1\n",
    "IO Type;Process;Init Time (s);Size;Min Offset;Disk\nRead;my db;1.5;4'096;0x2000;0\n",
];

#[test]
fn every_version_and_option_gives_the_same_request() {
    for text in ONE_READ {
        let windows = utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes);
        for bytes in [text.as_bytes(), text.trim_end().as_bytes(), &windows] {
            let Outcome { requests, messages, .. } = outcome(bytes);
            let after_disks: Vec<_> =
                requests.iter().map(|it| it.split_once(' ').unwrap().1).collect();
            assert_eq!(after_disks, ["0 Read 8192 4096 my db/random/small"], "{text}");
            assert!(!messages.contains("warning"), "{messages}{text}");
        }
    }
}

#[test]
fn flushes_and_crowded_columns_are_read() {
    let biosnoop = "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n";
    for (header, rows, requests) in [
        (biosnoop, "0.1 ? 0 sdb R 0 0 1.0\n0.1 db 9 sdb W 0 0 1.0\n", "F"),
        (
            biosnoop,
            "0.1 k 3 sdb FF -1 0 1.0\n0.1 db 9 sdb WS 0 0 1.0\n0.2 9 sdb WFS 8 512 1.0\n",
            "F W8+1 F",
        ),
        (
            biosnoop,
            "0.1 db 9 sdb R 8 1048576S 1.0\n0.2 db 9 sdb R 8 10485761234.56\n",
            "R8+2048 R8+2048",
        ),
        (
            biosnoop,
            "23:59:59.9 db 9 sdb R 8 512 1.0\n00:00:00.1 db 9 sdb R 0 512 1.0\n",
            "R8+1 R0+1",
        ),
        (
            "COMM PID TYPE DEV BLOCK BYTES LATms\n",
            "j 9 WS 8,0 0 0 1.0\nj 9 FWFS 8,0 8 512 1.0\n",
            "F F W8+1 F",
        ),
        (
            "IO Type;Init Time (s);Size;Min Offset\n",
            "Flush;1,0;0;\nWrite;0,5;512;0x200\n",
            "W1+1 F",
        ),
        (
            "time_us,op,offset,length\n",
            "0,F,0,0\n1,flush,,\n2,F,512,512\n3,W,0,512\n",
            "F F F W0+1",
        ),
    ] {
        assert_eq!(outcome(format!("{header}{rows}")).brief, requests);
    }
}

#[test]
fn an_export_of_wpa_is_sorted_whole() {
    let rows = |op| (0..20_000).map(move |n| format!("{op};{n},0;512;0x{:x}\n", n * 512));
    let rows: String = rows("Read").chain(rows("Write")).collect();
    let Outcome { brief, messages, .. } =
        outcome(format!("IO Type;Init Time (s);Size;Min Offset\n{rows}"));
    assert!(
        brief.starts_with("R0+1 W0+1 R1+1 W1+1") && !messages.contains("warning"),
        "{messages}"
    );
}

#[test]
fn lost_events_get_one_warning() {
    for (text, has_losses) in [
        (format!("CPU:1 [LOST 12 EVENTS]\n{}CPU:0 [LOST 1 EVENTS]\n", ONE_READ[0]), true),
        (format!("# entries-in-buffer/entries-written: 5/9   #P:2\n{}", ONE_READ[0]), true),
        (format!("# entries-in-buffer/entries-written: 9/9   #P:2\n{}", ONE_READ[0]), false),
        (format!("{}Possibly lost 7 samples\n", ONE_READ[8]), true),
    ] {
        assert_eq!(outcome(text).messages.matches("lost events").count(), usize::from(has_losses));
    }
}

#[test]
fn output_that_lacks_what_a_trace_needs_is_refused() {
    let wpa = "IO Type,Init Time (s),Size,Min Offset,Count\n";
    for (text, cause) in [
        ("Attaching 4 probes...\nTIME(ms) DISK COMM PID LAT(ms)\n611 sda db 9 1\n", "no sectors"),
        ("COMM PID TYPE DEV BLOCK BYTES LATms\ndb 9 R 8,0 + 0 1.0\n", "too old for the kernel"),
        ("STRTIME UID PID D BLOCK SIZE COMM PATHNAME\n", "without -v"),
        (&format!("{}0.1 db 9 sdb R x 512 1.0\n", ONE_READ[11]), "line 2: '0.1 db 9 sdb R x"),
        ("db 9 [000] 4.0: sched:sched_switch: a:1 ==> b:2\n", "none of its events"),
        ("db-9 [000] 412345: block_rq_issue: 8,0 R 512 () 0 + 1 [db]\n", "no time in seconds"),
        ("db-9 [000] 4.0: block_rq_issue: 8,0 R 512 () 0 + \n", "line 1: the event does not end"),
        (&format!("{}db 5.0:block_rq_issue:8,0\n", ONE_READ[0]), "line 2: 'db 5.0:block_rq"),
        ("0.001 7 R 2048 4096 0.5\n", "no known format"),
        ("IO Type,Init Time (s),Size\n", "no column Min Offset"),
        (&format!("{wpa}Read,1.0,4,096,0x0,1\n"), "6 cells for 5 columns"),
        (&format!("{wpa}Read,1.0,4.09,0x0,1\n"), "Size is '4.09'"),
        (&format!("{wpa}Read,1.0,8192,0x0,2\n"), "sums up 2 requests"),
    ] {
        assert_has(&read(text).unwrap_err(), cause);
    }
}
