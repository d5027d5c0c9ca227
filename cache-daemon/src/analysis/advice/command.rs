//! The `serve` command to paste. Nothing from outside may reach the shell as anything but a word.

use std::path::Path;

use crate::engine::format::record::MAX_NAME_BYTES;

/// A disk without a path gets a placeholder: a trace's names must never choose a device.
pub(super) fn serve<'a>(
    disks: impl Iterator<Item = (&'a str, Option<&'a Path>)>,
    cache_bytes: u64,
    writes_back: bool,
) -> String {
    let (mut command, mut names) = ("ringcache serve".to_owned(), Vec::new());
    for (number, (name, path)) in (1..).zip(disks) {
        let mut name = export_name(name);
        while names.contains(&name) {
            name = format!("{name:.48}-{number}");
        }
        let path = path.map_or(format!("/dev/DISK{number}"), shell_word);
        command += &format!(" --disk {name}={path}");
        names.push(name);
    }
    let mode = if writes_back { " --mode write-back" } else { "" };
    format!("{command} --cache /ssd/cache --cache-size {}{mode}", exact_size(cache_bytes))
}

fn export_name(name: &str) -> String {
    let parts = name.split(|it: char| !it.is_ascii_alphanumeric() && !"._-".contains(it));
    let name = parts.filter(|part| !part.is_empty()).collect::<Vec<&str>>().join("_");
    match name.trim_start_matches(['.', '-']) {
        "" => "disk".to_owned(),
        name => format!("{name:.MAX_NAME_BYTES$}"),
    }
}

fn shell_word(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-:+,@".contains(byte);
    let text = String::from_utf8_lossy(bytes);
    if bytes.iter().all(is_plain) {
        text.into_owned()
    } else if bytes.iter().all(|byte| (b' '..=b'~').contains(byte)) {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else {
        // A shell without `$'...'` gets a wrong path from this, and still no code.
        let spelt = |byte: &u8| match is_plain(byte) {
            true => char::from(*byte).to_string(),
            false => format!("\\{byte:03o}"),
        };
        format!("$'{}'", bytes.iter().map(spelt).collect::<String>())
    }
}

fn exact_size(bytes: u64) -> String {
    let power = (bytes.trailing_zeros() / 10).min(4);
    format!("{}{}", bytes >> (10 * power), ["", "K", "M", "G", "T"][power as usize])
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;
    use crate::config::serve::check_name;
    use crate::units::{GIB, parse_size};

    #[test]
    fn a_shell_sees_each_path_as_it_is() {
        for path in [&b"/dev/sdb"[..], b"a b'c\"$(echo x)`echo y`;*~!\\", b"a\n\x1b[2J'\xff7"] {
            let command =
                serve([("a", Some(Path::new(OsStr::from_bytes(path))))].into_iter(), GIB, false);
            assert!(command.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{command}");
            let script = format!("ringcache() {{ printf %s \"$#:$3\"; }}; {command}");
            let output = Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, [b"7:a=", path].concat(), "{command}");
        }
    }

    #[test]
    fn every_name_becomes_a_distinct_one_that_serve_takes() {
        let long = "x".repeat(99);
        let names =
            ["8,16", "8;16", "--mode", "$(reboot)", "\u{202e}", "", &long, &long, "/dev/sda"];
        let command = serve(names.iter().map(|&name| (name, None)), 1536 << 20, true);
        let disks = command.split(' ').filter_map(|word| word.split_once('='));
        let (mut names, paths): (Vec<&str>, Vec<&str>) = disks.unzip();
        assert_eq!(names[..6], ["8_16", "8_16-2", "mode", "reboot", "disk", "disk-6"]);
        names.dedup();
        assert!(names.len() == 9 && names.iter().all(|name| check_name(name).is_ok()));
        assert!(paths.iter().all(|path| path.starts_with("/dev/DISK")));
        assert!(command.ends_with(" --cache-size 1536M --mode write-back"));
        assert_eq!(parse_size(&exact_size(1_000_000_001)), Ok(1_000_000_001));
    }
}
