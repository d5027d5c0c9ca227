//! Tables whose columns are named with `--columns`.

use super::*;

/// Each table starts with a write of 8 sectors from sector 16, and has a read 1.5 ms later.
pub(super) const TABLES: [(&str, &str); 6] = [
    ("time:ms,op,-,offset:sectors,length:bytes", "1,W,x,16,4096\n2.5,read,y,0,512\n"),
    (
        "-,Length:512, offset:4K,op:0/1,time:ns",
        "n;len;at;rw;t\n1;8;2;1;0\nn;len;at;rw;t\n2;1;0;0;1500000\n",
    ),
    (
        "time:s,op,offset:bytes,length:sectors",
        "Monday\n0,001\tWS\t0x2000\t8\tx\n0,0025\tRS\t0\t1\ty\n",
    ),
    (
        "op:in/out,time:us,offset:sectors,length:sectors",
        "  OUT  0  16  8\n  IN  1500  0  1  and more\n",
    ),
    (
        "time:100ns,op,offset:b,length:b",
        "128200000000000000|w|8192|4096\n128200000000015000|r|0|512\n",
    ),
    (
        "time:us,op,offset:sectors,length:sectors",
        "time_us,op,offset,length\n0,W,16,8\n1500,R,0,1\n",
    ),
];

fn read_as(columns: &str, table: &str) -> Result<Outcome, String> {
    outcome_as(table, Layout::Named(columns.parse()?))
}

#[test]
fn named_columns_and_units_are_followed() {
    for (columns, table) in TABLES {
        let requests = read_as(columns, table).unwrap().requests;
        assert_eq!(
            requests,
            ["t 0 Write 8192 4096 random/small", "t 1500 Read 0 512 random/small"]
        );
    }
    let outcome = read_as("disk,category,offset:4k,length:4k", "a,db,1,1\nb,,0,1\n").unwrap();
    assert_eq!(outcome.requests[0], "a 0 Read 4096 4096 db/random/small");
    assert_has(&outcome.messages, "no times, offsets and lengths in blocks of 4 KiB, all reads");
    let flushes = read_as("op:r/w//s,offset:b,length:b", "w 0 512\ns - -\n").unwrap();
    assert_eq!(flushes.brief, "W0+1 F");
}

#[test]
fn faults_of_the_list_and_of_the_rows_are_named() {
    let columns = "time:us,op,offset:bytes,length:bytes";
    for (columns, table, cause) in [
        ("time,offset:b,length:b", "", "time has no unit; write time:UNIT"),
        ("time:min,offset:b,length:b", "", "'min' is no unit of time"),
        ("offset:0,length:b", "", "'0' is no unit of offset"),
        ("lba:sectors", "", "'lba' is no column"),
        ("offset:b,offset:b", "", "offset is named twice"),
        ("offset:b", "", "no column is the length"),
        ("op:0/0,offset:b,length:b", "", "different words"),
        ("disk:x", "", "disk has no unit"),
        (&"-,".repeat(300), "", "more than 256"),
        (columns, "0,1,0,512\n", "line 1: op is '1'; write R, W, D or F, or give --columns"),
        (columns, "n/a,X,-,512\n0,R,0,512\n", "line 1: time is 'n/a'"),
        (columns, "0,R,0,512\n1,R,4,096,512\n", "line 2: the row has more cells"),
        (columns, "Dear reader\n", "fit --columns"),
    ] {
        assert_has(&read_as(columns, table).unwrap_err(), cause);
    }
}
