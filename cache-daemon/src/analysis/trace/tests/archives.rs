//! Traces in tar and zip.

use super::blktrace::{MERGED, cpu_files};
use super::*;

fn tar_entry(name: &str, kind: u8, bytes: &[u8]) -> Vec<u8> {
    let mut header = [0; 512];
    header[..name.len()].copy_from_slice(name.as_bytes());
    header[124..135].copy_from_slice(format!("{:011o}", bytes.len()).as_bytes());
    header[148..156].fill(b' ');
    header[156] = kind;
    let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    [&header, bytes, &vec![0; bytes.len().wrapping_neg() % 512]].concat()
}

pub(super) fn tar(members: &[(&str, impl AsRef<[u8]>)]) -> Vec<u8> {
    let entries = members.iter().flat_map(|(name, bytes)| tar_entry(name, b'0', bytes.as_ref()));
    entries.chain([0; 1024]).collect()
}

/// With `size_bytes` other than 0, each member's sizes follow it, and have that many bytes.
pub(super) fn zip(members: &[(&str, impl AsRef<[u8]>)], method: u8, size_bytes: usize) -> Vec<u8> {
    let member = |(name, bytes): &(&str, _)| {
        let bytes: &[u8] = AsRef::as_ref(bytes);
        let (mut crc, mut body) = (flate2::Crc::new(), bytes.to_vec());
        crc.update(bytes);
        if method == 8 {
            body.clear();
            flate2::read::DeflateEncoder::new(bytes, Default::default())
                .read_to_end(&mut body)
                .unwrap();
        }
        let sizes =
            |width| [body.len(), bytes.len()].map(|it| (it as u64).to_le_bytes()[..width].to_vec());
        let facts = |width| [crc.sum().to_le_bytes().to_vec(), sizes(width).concat()].concat();
        let (flags, before, after) = match size_bytes {
            0 => (0, facts(4), Vec::new()),
            _ => (8, vec![0; 12], [b"PK\x07\x08".to_vec(), facts(size_bytes)].concat()),
        };
        let start = [b'P', b'K', 3, 4, 20, 0, flags, 0, method, 0, 0, 0, 0, 0];
        [&start, &before[..], &[name.len() as u8, 0, 0, 0], name.as_bytes(), &body, &after].concat()
    };
    members.iter().flat_map(member).chain(*b"PK\x01\x02").collect()
}

pub(super) fn archives(members: &[(&str, impl AsRef<[u8]>)]) -> Vec<Vec<u8>> {
    let zips =
        [0, 8].into_iter().flat_map(|method| [0, 4, 8].map(|size| zip(members, method, size)));
    zips.chain([tar(members)]).chain(packed(&tar(members))).collect()
}

#[test]
fn each_trace_of_an_archive_is_read_and_the_rest_is_named() {
    let later = "time_us,op,offset,length\n5,R,512,512\n6,W,0,512\n";
    let members = [
        (
            "x/README.txt",
            b"Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\nOf".to_vec(),
        ),
        ("x/a.csv.gz", packed(CLEAN.as_bytes())[1].clone()),
        ("x/notes", b"Taken on a Monday\n".to_vec()),
        ("more.tar", tar(&[("a.csv", later)])),
    ];
    for archive in archives(&members) {
        let Outcome { requests, messages, .. } = outcome(archive);
        let starts: Vec<&str> =
            requests.iter().map(|it| it.split(" 512").next().unwrap()).collect();
        assert_eq!(starts[0], "a 0 Read 4096");
        assert_eq!(starts[3..], ["more.tar/a.csv 9 Read", "more.tar/a.csv 10 Write 0"]);
        assert_has(&messages, "x/README.txt in t.csv: passed over");
        assert_has(&messages, "warning: x/notes in t.csv, line 1: passed over");
    }
}

#[test]
fn members_of_one_disk_follow_each_other() {
    let day = "time_us,op,offset,length,disk\n0,R,0,512,sdb\n7,R,0,512,sdb\n";
    let Outcome { requests, messages, .. } = outcome(tar(&[("1", day), ("2", day)]));
    assert_eq!(requests[3], "sdb 14 Read 0 512 random/small");
    assert_has(&messages, "2 in t.csv: its disks are those of an earlier member");
}

#[test]
fn the_files_of_cpus_in_an_archive_are_merged() {
    archives(&cpu_files()).iter().for_each(|archive| assert_eq!(outcome(archive).brief, MERGED));
}

#[test]
fn long_names_are_taken_from_their_own_entries() {
    let member = tar(&[("cut", CLEAN)]);
    for entry in [tar_entry("@", b'L', b"long.csv\0"), tar_entry("@", b'x', b"17 path=long.csv\n")]
    {
        let archive = [tar_entry("folder/", b'5', b""), entry, member.clone()].concat();
        assert_has(&outcome(archive).requests[0], "long 0 Read");
    }
}

#[test]
fn a_faulty_archive_or_member_is_refused() {
    let good = ("a", CLEAN.as_bytes());
    let changed = |mut bytes: Vec<u8>, at: usize| {
        bytes[at] ^= 1;
        bytes
    };
    let nested = (0..9).fold(CLEAN.as_bytes().to_vec(), |inner, _| tar(&[("a", inner)]));
    for (archive, cause) in [
        (tar(&[good, ("b", format!("{CLEAN}1,X,0,0\n").as_bytes())]), "b in t.csv, line 5: op"),
        (tar(&[good, ("b.gz", &packed(good.1)[1][..30])]), "b.gz in t.csv: cannot read"),
        (tar(&[good])[..530].to_vec(), "ends within a member"),
        (changed(tar(&[good, good]), 1024), "header of the tar archive is broken"),
        (tar(&[("README", "")]), "holds no trace"),
        (tar(&[("a", "5,2,9,0,7\n")]), "a in t.csv, line 1: '5,2,9,0,7' is of no known format"),
        (changed(zip(&[good], 0, 0), 56), "checksum"),
        (changed(zip(&[good], 8, 0), 6), "encrypted"),
        (zip(&[good], 9, 0), "method 9"),
        (zip(&[good], 8, 4)[..50].to_vec(), "cut short"),
        (zip(&[("[Content_Types].xml", "")], 8, 0), "workbook"),
        (nested, "packed over 6 times"),
    ] {
        assert_has(&read(archive).unwrap_err(), cause);
    }
}
