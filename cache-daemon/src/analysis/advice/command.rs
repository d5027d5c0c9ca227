//! The `serve` command to paste, and the same as a configuration file. Nothing from outside may
//! reach either as anything but a word.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::engine::format::record::MAX_NAME_BYTES;
use crate::export::ublk::QUEUE_BYTES;

const CACHE_PLACEHOLDER: &str = "/ssd/cache";

/// The host on which the advice is to be followed.
#[derive(Default)]
pub struct Site {
    /// One for each disk, or none.
    pub disk_paths: Vec<PathBuf>,
    pub cache_path: Option<PathBuf>,
    pub has_ublk: bool,
}

impl Site {
    pub(super) fn queue_bytes(&self) -> u64 {
        if self.has_ublk { QUEUE_BYTES } else { 0 }
    }
}

/// The daemon that is advised.
pub struct Deployment {
    disks: Vec<(String, PathBuf)>,
    cache_path: PathBuf,
    cache_bytes: u64,
    writes_back: bool,
    has_ublk: bool,
}

impl Deployment {
    /// A disk without a path gets a placeholder: a trace's names must never choose a device.
    pub(super) fn new<'a>(
        site: &Site,
        cached: impl Iterator<Item = (usize, &'a str)>,
        cache_bytes: u64,
        writes_back: bool,
    ) -> Self {
        let mut disks: Vec<(String, PathBuf)> = Vec::new();
        for (number, (disk, name)) in (1..).zip(cached) {
            let mut name = export_name(name);
            for suffix in number.. {
                if disks.iter().all(|it| it.0 != name) {
                    break;
                }
                name = format!("{name:.48}-{suffix}");
            }
            let path = site.disk_paths.get(disk).cloned();
            disks.push((name, path.unwrap_or_else(|| format!("/dev/DISK{number}").into())));
        }
        let cache_path = site.cache_path.clone().unwrap_or(CACHE_PLACEHOLDER.into());
        Self { disks, cache_path, cache_bytes, writes_back, has_ublk: site.has_ublk }
    }

    pub(super) fn command(&self) -> String {
        let disk =
            |(name, path): &(String, PathBuf)| format!(" --disk {name}={}", shell_word(path));
        format!(
            "ringcache serve{} --cache {} --cache-size {}{}{}",
            self.disks.iter().map(disk).collect::<String>(),
            shell_word(&self.cache_path),
            exact_size(self.cache_bytes),
            if self.writes_back { " --mode write-back" } else { "" },
            if self.has_ublk { " --ublk" } else { "" }
        )
    }

    /// `lasting_path` gives the name by which the next boot will know a device or a file.
    pub fn configuration(&self, lasting_path: impl Fn(&Path) -> PathBuf) -> Result<String> {
        let quoted = |path: &Path| {
            let path = lasting_path(path);
            let text = path.to_str().with_context(|| {
                format!(
                    "{} is not UTF-8, as a configuration must be; use a link to it",
                    shell_word(&path)
                )
            })?;
            anyhow::Ok(toml::Value::from(text).to_string())
        };
        let mut text = format!(
            "# Check each path, and unmount the disks, before the first start.\n\
             cache = {}\ncache-size = \"{}\"\n",
            quoted(&self.cache_path)?,
            exact_size(self.cache_bytes)
        );
        if self.writes_back {
            text += "mode = \"write-back\"\n\
                     # Recent writes are on flash alone, so name a file on a second SSD here.\n\
                     # cache-mirror = \"/second-ssd/cache\"\n";
        }
        if self.has_ublk {
            text += "ublk = true\n";
        }
        for (name, path) in &self.disks {
            text += &format!("\n[[disk]]\nname = \"{name}\"\npath = {}\n", quoted(path)?);
        }
        Ok(text)
    }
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
            let site = Site { disk_paths: vec![OsStr::from_bytes(path).into()], ..Site::default() };
            let command = Deployment::new(&site, [(0, "a")].into_iter(), GIB, false).command();
            assert!(command.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{command}");
            let script = format!("ringcache() {{ printf %s \"$#:$3\"; }}; {command}");
            let output = Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, [b"7:a=", path].concat(), "{command}");
        }
    }

    #[test]
    fn the_configuration_says_what_the_command_does() {
        let path = "/dev/a \"b\"\\\nublk = false";
        let site =
            Site { disk_paths: vec![path.into()], cache_path: Some("c".into()), has_ublk: true };
        let deployment = Deployment::new(&site, [(0, "a")].into_iter(), GIB, true);
        assert!(
            deployment.command().ends_with("--cache c --cache-size 1G --mode write-back --ublk")
        );
        let file: toml::Table = deployment.configuration(Path::to_owned).unwrap().parse().unwrap();
        let mut wanted = toml::toml! {
            cache = "c"
            cache-size = "1G"
            mode = "write-back"
            ublk = true
            [[disk]]
            name = "a"
            path = ""
        };
        wanted["disk"][0]["path"] = path.into();
        assert_eq!(file, wanted);
    }

    #[test]
    fn every_name_becomes_a_distinct_one_that_serve_takes() {
        let long = "x".repeat(99);
        let names =
            ["8,16", "8;16", "--mode", "$(reboot)", "\u{202e}", "", &long, &long, "/dev/sda"];
        let command =
            Deployment::new(&Site::default(), (0..).zip(names), 1536 << 20, true).command();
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
