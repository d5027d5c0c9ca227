//! Units that the rows belie, last lines that are cut short, and what is said of a trace.

use super::*;

fn own(rows: impl IntoIterator<Item = (u64, u64, u64)>) -> String {
    let row = |(time_us, offset, length)| format!("{time_us},R,{offset},{length}\n");
    format!("{HEADER}\n{}", rows.into_iter().map(row).collect::<String>())
}

#[test]
fn evidently_wrong_units_are_refused_until_the_format_is_named() {
    let tencent: String = (1..5).map(|n| format!("1600000000,{},4096,0,7\n", n * 4096)).collect();
    let spc: String = (0..4).map(|n| format!("0,{},4096,r,0.5\n", n * 4096)).collect();
    for (text, format, cause) in [
        (own((0..4).map(|n| (n, n * 2048, 8))), Format::Ringcache, "they look like sectors"),
        (own((0..4).map(|n| (n, n * 8, 4096))), Format::Ringcache, "offsets look like sectors"),
        (own((0..40).map(|n| (n, n * 8008, 4096))), Format::Ringcache, "offsets look like sectors"),
        (own((0..200).map(|n| (1_600_000_000 + n / 50, 0, 512))), Format::Ringcache, "larger unit"),
        (tencent, Format::Tencent, "2 MiB or more, so they look like bytes"),
        (spc, Format::Spc, "512 sectors, so they look like bytes"),
        ("500, 20480, 0, 0\n".to_owned(), Format::Arc, "fio's log"),
        ("500;204;0;0\n900;207;0;0\n950;1;0;0\n".to_owned(), Format::Arc, "fio's log"),
    ] {
        let error = read(&text).unwrap_err();
        assert_has(&error, cause);
        assert_has(&error, &format!("--format {format}"));
        assert!(!outcome_as(&text, Layout::Of(format)).unwrap().messages.contains("warning"));
    }
    assert_has(&read("0, 24666, 1, 4096, 61440, 0x0000\n").unwrap_err(), "fio's log");
}

#[test]
fn odd_traces_are_read_with_at_most_a_warning() {
    for (text, doubt) in [
        (own([(0, 0, 8)]), Some("look like sectors")),
        (own([(0, 3, 100), (1, 7, 37), (2, 0, 250)]), Some("look like sectors")),
        (own((1..40).map(|n| (n, n * 1000, 4096))), Some("offsets look like sectors")),
        (own((0..9).map(|n| (n << 30, 0, 4096))), Some("smaller unit")),
        (own((0..99).map(|n| (n, n * 1001, 1001))), None),
        (own((0..999).map(|n| (0, n * 512, 512))), None),
        ("100 8 0 0\n200 8 0 0\n300 8 0 0\n".to_owned(), None),
    ] {
        let messages = outcome(&text).messages;
        assert_eq!(messages.contains("warning"), doubt.is_some(), "{messages}");
        assert_has(&messages, doubt.unwrap_or_default());
    }
}

#[test]
fn a_last_line_is_whole_or_left_out_with_a_warning_wherever_it_is_cut() {
    let tracepoint = "db-7 [000] 1.000000: block_rq_issue: 8,0 W 8192 () 16 + 16 [db]\n";
    for (start, line) in [
        (CLEAN, "10,W,4096,131072"),
        ("time_us,op,offset,length,disk\n0,R,0,512,sdb\n", "10,W,4096,8192,sdb"),
        ("17,R,0,512,1600000000000000\n", "17,W,8192,4096,1600000000000009"),
        (
            "0\t3.0\t0.1\t0\tRead\t16\t8\n1\t3.1\t0.1\t0\tRead\t0\t8\n",
            "1\t3.5\t0.1\t0\tWrite\t80\t256",
        ),
        ("fio version 3 iolog\n1 /a read 0 512\n1 /a read 0 512\n", "2 /a write 4096 65536"),
        ("8,0 0 1 0.1 7 Q R 8 + 8 [a]\n", "8,0 0 2 0.2 7 Q W 80 + 16 [a]"),
        ("IO Type;Init Time;Min Offset;Size\nRead;1;0;512\nRead;2;0;512\n", "Write;3;0;65.536"),
        (tracepoint, tracepoint.trim_end()),
        ("0.1 db 9 sdb R 8 512 1.0\n", "0.2 db 9 sdb W 16 65536 1"),
    ] {
        let before = outcome(start).requests;
        let whole = outcome(format!("{start}{line}"));
        assert!(
            whole.requests.len() > before.len() && !whole.messages.contains("warning"),
            "{line}"
        );
        for length in 1..line.len() {
            let cut = outcome(format!("{start}{}", &line[..length]));
            assert_eq!(cut.requests, before, "{}", &line[..length]);
            assert!(cut.messages.contains("last line is cut short"), "{}", &line[..length]);
        }
    }
    assert_has(&read(format!("{CLEAN}10,X,0,512")).unwrap_err(), "op is 'X'");
}

#[test]
fn one_line_gives_the_format_the_units_and_the_counts() {
    assert_eq!(
        outcome(format!("Monday\n{CLEAN}# a note\n10,F,0,0\n")).messages,
        "t.csv: read as ringcache (times in µs, offsets and lengths in bytes): 3 requests and 1 \
         flush, 2 lines passed over\n"
    );
    let messages = outcome("8,0 0 1 0.1 7 Q FWF 8 + 8 [a]\n8,0 0 2 0.2 7 D W 8 + 8 [a]").messages;
    assert_has(&messages, "in sectors of 512 bytes): 1 request and 2 flushes, 1 line passed over");
}
