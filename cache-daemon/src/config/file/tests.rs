use super::*;
use crate::config::options::Spelt;
use crate::config::serve::NbdAddress;
use crate::engine::settings::Mode;

const SAMPLE: &str = "# A server\ncache = \"/ssd/é’s #1\"\ncache-size = '1.5G'\nram = 0\n\
                      nbd = 'unix:/s'\nublk = true\nprobe = 'off'\n\n\
                      [[disk]]\nname = 'a'\npath = '/dev/a'\nmode = 'write-back'\nmin-quota = '1G'\n";

fn settings(bytes: &[u8]) -> String {
    let config = parse(bytes).unwrap_or_else(|it| panic!("{it}:\n{}", bytes.escape_ascii()));
    format!("{config:?}")
}

#[test]
fn the_sample_gives_its_values() {
    let config = parse(SAMPLE.as_bytes()).unwrap();
    assert_eq!(config.cache, Some("/ssd/é’s #1".into()));
    assert_eq!(config.options.cache_bytes(), Some(1536 * MIB));
    assert_eq!(config.options.ram.unwrap().0.0, 0);
    assert_eq!(config.nbd, [Spelt(NbdAddress::Unix("/s".into()))]);
    assert_eq!(config.disk[0].mode, Some(Mode::WriteBack));
    assert_eq!(config.disk[0].min_quota.unwrap().0.0, 1024 * MIB);
    assert_eq!(parse(b"disk = ['a=/x', 'b=/y']").unwrap().disk[1], "b=/y".parse().unwrap());
}

#[test]
fn a_file_reads_the_same_however_it_was_saved_or_spelt() {
    let clean = settings(SAMPLE.as_bytes());
    let windows = format!("\u{feff}{}\x1a", SAMPLE.replace('\n', "\r\n"));
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_eq!(settings(&windows.encode_utf16().flat_map(order).collect::<Vec<u8>>()), clean);
    }
    assert_eq!(settings(windows.as_bytes()), clean);
    assert_eq!(settings(&[b"# caf\xe9\n", SAMPLE.as_bytes()].concat()), clean);
    for (plain, other) in [
        ("\n", "\r"),
        ("\n", "\r\r\n"),
        ("\n", " \t\n\n\u{a0}\u{a0}"),
        (" = ", "\u{a0}=\t"),
        ("[[disk]]", "\u{feff}[[Disk]]\u{200b}"),
        ("[[disk]]", "[disk]"),
        ("\"/ssd/é’s #1\"", "“/ssd/é’s #1”"),
        ("'1.5G'", "‘1.5 gib’"),
        ("cache-size", "CACHE_SIZE"),
        ("cache-size", "--cache\u{2011}size"),
        ("min-quota", "Min_Quota"),
        ("write-back", "Write_Back"),
        ("true", "'Yes'"),
        ("'off'", "false"),
    ] {
        assert_eq!(settings(SAMPLE.replace(plain, other).as_bytes()), clean, "{other:?}");
    }
}

#[test]
fn an_error_names_the_line_the_cause_and_the_next_step() {
    let many_disks: String = (0..257).map(|it| format!("'d{it}=/d',\n")).collect();
    for (text, expected) in [
        ("ram = '1G'\ncashe = '/ssd'", "line 2: \"cashe\" is not a key; did you mean cache?"),
        ("\r\rram = 'lots'", "line 3: ram: 'lots' is not a size"),
        ("ram = '1,5G'", "line 1: ram: '1,5G' is not a size"),
        ("ram = 1G # for now", "line 1: the value needs quotes; write ram = \"1G\""),
        ("\n--cache /ssd", "line 2: the value needs quotes; write cache = \"/ssd\""),
        ("ram: '1G'", "line 1: this is no TOML; write ram = '1G'"),
        ("ram = '1G';", "line 1: this is no TOML; write ram = '1G'"),
        ("ublk = True", "line 1: this is no TOML; write ublk = true"),
        ("ublk = 2", "line 1: ublk: write true or false"),
        ("ram =", "line 1: ram has no value"),
        ("```toml\nram = 0\n```", "line 1: this is Markdown"),
        ("; old\n", "line 1: a comment begins with #"),
        ("My cache server\nram = 0", "line 1: `My cache server` is no key = value"),
        ("[ringcache]\nram = 0", "line 1: there is no section \"ringcache\""),
        ("cache = \"/dev/a\\x20b\\q\"", "line 1: a backslash needs single quotes"),
        ("cache = '/ssd '", "line 1: cache: \"/ssd \" has a stray space"),
        ("cache = '/s\u{200b}d'", "line 1: cache: \"/s\\u{200b}d\" has a stray space or a hidden"),
        ("cache = '~/ssd'", "line 1: cache: nothing expands"),
        ("cache = ''", "line 1: cache: the value is empty"),
        ("cache = ['/a', '/b']", "line 1: cache: it takes one value"),
        ("nbd = [\n'unix:/a',\n'b',\n]", "line 3: nbd: 'b' is not an address"),
        ("disk = '/dev/sdb'", "line 1: '/dev/sdb' is not NAME=PATH"),
        ("disk = [\n'a=/a',\n'a=/b']", "line 3: two disks are named a"),
        (&format!("disk = [\n{many_disks}]"), "line 258: one daemon serves at most 256"),
        ("name = 'a'", "line 1: name belongs to a disk"),
        ("\n[[disk]]\nname = 'a'", "line 2: this disk has no path"),
        ("\n[[disk]]\nname = 'a b'\npath = '/a'", "line 3: name: \"a b\" cannot name a disk"),
        ("[[disk]]\nname = 'a'\ncache = '/ssd'", "line 3: cache is for all disks; move it above"),
        ("[disk]\nname = 'a'\n[disk]", "line 3: `[disk]` is given twice"),
        ("cache-size = 1\ncache_size = 2", "line 2: cache-size is given twice"),
        ("ram = 0\n\0\0", "line 2: the file is not UTF-8"),
    ] {
        let error = parse(text.as_bytes()).unwrap_err();
        assert!(error.starts_with(expected), "{text:?}: {error}");
    }
    let error = parse(b"\ncache = '/caf\xe9'").unwrap_err();
    assert!(error.starts_with("line 2: cache: the file is not UTF-8"), "{error}");
}

#[test]
fn any_damage_gives_settings_or_one_short_line() {
    let mut random = fastrand::Rng::with_seed(1);
    let long = "x".repeat(5000);
    let pieces =
        ["\"", "'", "“", "\\", "[", "]", "{", "=", "#", "\n", "\r", "\x1b", ".", "é", &long];
    for _ in 0..3000 {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let start = random.usize(..bytes.len());
            let end = (start + random.usize(..4)).min(bytes.len());
            bytes.splice(start..end, pieces[random.usize(..pieces.len())].bytes());
        }
        if let Err(error) = parse(&bytes) {
            let is_plain = error.len() < 700 && !error.contains(char::is_control);
            assert!(error.starts_with("line ") && is_plain, "{error}");
        }
    }
}
