//! One request from many events, alike in blkparse's text, the tracepoints' and the binary files.

use super::*;

/// Milliseconds, blkparse's letter for the event, the flags, the sector and the count.
pub(super) type Step<'a> = (u64, &'a str, &'a str, u64, u64);

/// From `Q W 8 8; D W 8 8`, a millisecond apart. `@2000` moves the clock on.
pub(super) fn steps(script: &str) -> Vec<Step<'_>> {
    let mut time_ms = 0;
    let step = |step| {
        let words: Vec<&str> = str::split_whitespace(step).collect();
        time_ms = words.get(4).map_or(time_ms + 1, |at| at[1..].parse().unwrap());
        (time_ms, words[0], words[1], words[2].parse().unwrap(), words[3].parse().unwrap())
    };
    script.split(';').map(step).collect()
}

fn blkparse_line(&(time_ms, action, flags, sector, count): &Step) -> String {
    let extent = match (action, count) {
        ("X", _) => format!("{sector} / {} ", sector + count),
        ("C" | "R", 0) => format!("{sector} "),
        (_, 0) => String::new(),
        _ => format!("{sector} + {count} "),
    };
    format!("8,16 0 1 {:.9} 7 {action} {flags} {extent}[db]\n", time_ms as f64 / 1000.0)
}

fn tracepoint_line(&(time_ms, action, flags, sector, count): &Step) -> String {
    let request = format!("{} () {sector} + {count} be,0,4", count * 512);
    let (name, fields) = match action {
        "Q" => ("bio_queue", format!("{sector} + {count}")),
        "X" => ("split", format!("{sector} / {}", sector + count)),
        "S" => ("io_start", request),
        "I" => ("rq_insert", request),
        "D" => ("rq_issue", request),
        "R" => ("rq_requeue", format!("() {sector} + {count}")),
        _ => ("rq_complete", format!("() {sector} + {count} be,0,4")),
    };
    format!(
        "db-7 [000] ..... {:.6}: block_{name}: 8,16 {flags} {fields} [db]\n",
        time_ms as f64 / 1000.0
    )
}

pub(super) fn in_each_form(steps: &[Step]) -> [Vec<u8>; 3] {
    [
        steps.iter().map(blkparse_line).collect::<String>().into(),
        steps.iter().map(tracepoint_line).collect::<String>().into(),
        blktrace::file(steps, blktrace::Style::default()),
    ]
}

#[track_caller]
fn check(cases: &[(&str, &str)]) {
    for (script, requests) in cases {
        for trace in in_each_form(&steps(script)) {
            assert_eq!(outcome(&trace).brief, *requests, "{}", trace.escape_ascii());
        }
    }
}

#[test]
fn a_request_counts_once_whichever_events_it_has() {
    check(&[
        ("Q R 8 8; I R 8 8; D R 8 8; C R 8 8; Q R 8 8; D R 8 8; C R 8 8", "R8+8 R8+8"),
        ("Q R 8 8; Q R 8 8; D R 8 8; D R 8 8; C R 8 8; C R 8 8", "R8+8 R8+8"),
        ("D R 8 8; D R 8 8", "R8+8 R8+8"),
        ("C R 8 8; C R 8 8", "R8+8 R8+8"),
        ("I R 8 8; I R 8 8", "R8+8 R8+8"),
        ("Q W 8 8; C W 8 8 @5000; C W 8 8 @5000", "W8+8"),
        ("D R 8 16; C R 8 8; C R 16 8", "R8+16"),
        ("Q R 8 8; D W 8 8", "R8+8 W8+8"),
    ]);
}

#[test]
fn the_kind_of_event_may_change_part_way() {
    check(&[
        ("Q R 0 8; D R 0 8; D R 8 8; C R 8 8; D W 80 8", "R0+8 R8+8 W80+8"),
        ("D R 8 8; D R 16 8; Q R 0 8; D R 24 8", "R8+8 R16+8 R0+8 R24+8"),
        ("C R 8 8; Q R 0 8; C R 16 8", "R8+8 R0+8 R16+8"),
        ("Q R 8 8; Q R 16 8; D R 8 8 @3000; D R 16 8", "R8+8 R16+8 R8+8 R16+8"),
        ("Q R 8 8; Q R 16 8; C R 80 8 @3000", "R8+8 R16+8 R80+8"),
        // It began before the recording did.
        ("C R 80 8; Q R 8 8; Q R 16 8", "R8+8 R16+8"),
    ]);
}

#[test]
fn merges_splits_and_requeues_add_nothing() {
    check(&[
        ("Q W 16 8; Q W 24 8; Q W 8 8; D W 8 24; C W 8 24", "W16+8 W24+8 W8+8"),
        ("I W 8 8; D W 8 24; C W 8 24", "W8+24"),
        ("I W 8 8; C W 8 24", "W8+24"),
        ("Q W 8 8; D W 8 24", "W8+8 W16+16"),
        ("Q D 8 8; Q D 80 8; D D 8 16", "D8+8 D80+8"),
        ("Q R 0 32; X R 0 8; D R 16 16; D R 0 8; D R 8 8; C R 8 8; C R 0 8; C R 16 16", "R0+32"),
        ("Q R 0 32; X R 0 16; Q R 16 16; D R 0 16; D R 16 16", "R0+32"),
        ("D W 8 8; R W 8 8; I W 8 8; D W 8 8; R W 8 8; D W 8 8; C W 8 8; D W 8 8", "W8+8 W8+8"),
        ("R W 8 8; D W 8 8; C W 8 8", "W8+8"),
        ("I W 8 8; R W 8 8; I W 8 8", "W8+8"),
        ("Q W 8 8; D W 8 8; D W 8 8; C W 8 8", "W8+8"),
        ("D FF 0 0; R FF 0 0; D FF 0 0; C FF 0 0", "F"),
    ]);
}

#[test]
fn a_flush_counts_once_at_any_level() {
    let carried_out =
        "D FF 0 0; C FF 0 0; I WS 8 8; D WS 8 8; C WS 8 8; D FF 0 0; C FF 0 0; C WS 8 0";
    check(&[
        ("Q FWFS 8 8; Q WFS 16 8; Q FWS 24 8; Q FWFS 0 0", "F W8+8 F W16+8 F F W24+8 F"),
        (&format!("Q FWFS 8 8; {carried_out}"), "F W8+8 F"),
        (carried_out, "F W8+8 F"),
        ("Q FWS 0 0; Q FWS 0 0; D FF 0 0; C FF 0 0; C WS 0 0; C WS 0 0", "F F"),
        ("D WFS 8 8; C WFS 8 8; C WFS 8 0", "W8+8 F"),
        ("C FF 0 0; C WS 0 0", "F"),
        ("I W 8 8; C W 8 8; I W 16 8; C W 16 8; C FF 0 0", "W8+8 W16+8 F"),
        // Sorting keeps the three together.
        ("Q FWFS 8 8 @9; Q R 0 8 @2; Q FWFS 16 8 @5", "R0+8 F W16+8 F F W8+8 F"),
    ]);
}

#[test]
fn a_start_counts_only_if_nothing_follows_it() {
    for (script, requests) in [
        ("S FWFS 8 8; S FWS 0 0; S R 0 8", "F W8+8 F F R0+8"),
        ("S FWFS 8 8; I WS 8 8", "F W8+8 F"),
        ("S W 8 8; I W 8 16; D W 8 24; S FWS 0 0; D FF 0 0", "W8+24 F"),
        ("Q W 8 8; S W 8 8; Q WZS 80 8; Q ZR 0 0", "W8+8 D80+8"),
    ] {
        let text: String = steps(script).iter().map(tracepoint_line).collect();
        assert_eq!(outcome(text).brief, requests, "{script}");
    }
}

#[test]
fn more_requests_than_the_tables_hold_all_count() {
    for actions in [&["Q"][..], &["Q", "D"], &["I"]] {
        let request = |n: u64| actions.iter().map(move |action| (n, *action, "R", n % 999 * 8, 8));
        let text: String = (0..70_000).flat_map(request).map(|it| blkparse_line(&it)).collect();
        assert_eq!(read(text).unwrap().len(), 70_000);
    }
}
