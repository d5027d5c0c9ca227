//! What a boot is told to mount or unlock: fstab, crypttab and the administrator's mount units.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::mounts;
use super::sysfs::entries;
use super::systemd::unit_name;

const TAGS: [(&str, &str); 4] = [
    ("UUID=", "by-uuid"),
    ("LABEL=", "by-label"),
    ("PARTUUID=", "by-partuuid"),
    ("PARTLABEL=", "by-partlabel"),
];
const NETWORK_FILESYSTEMS: [&str; 8] =
    ["nfs", "cifs", "smb", "ceph", "glusterfs", "sshfs", "ocfs2", "gfs"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Fstab,
    Crypttab,
    MountUnit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootEntry {
    pub table: Table,
    /// A tag such as `UUID=` is given as the link that udev makes for it.
    pub source: PathBuf,
    /// The mount point, or the unlocked device. Swap space has none.
    pub target: Option<PathBuf>,
    pub options: Vec<String>,
    kind: String,
    /// The fields before the options and after them, as they stand in a table.
    fields: (Vec<u8>, Vec<u8>),
}

/// The link of a tag, with udev's escapes.
pub fn link_of(source: &OsStr) -> PathBuf {
    let link = TAGS.into_iter().find_map(|(tag, folder)| {
        let value = source.to_str()?.strip_prefix(tag)?.trim_matches(['"', '\'']);
        let spell = |it: char| match it.is_alphanumeric() || "#+-.:=@_".contains(it) {
            false if it.is_ascii() => format!("\\x{:02x}", it as u8),
            _ => it.to_string(),
        };
        Some(format!("/dev/disk/{folder}/{}", value.chars().map(spell).collect::<String>()))
    });
    link.map_or(source.into(), PathBuf::from)
}

/// All the words that a unit gives for a key.
fn values<'a>(unit: &'a str, key: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = unit.lines().filter_map(|line| line.split_once('='));
    pairs.filter(move |it| it.0.trim() == key).flat_map(|it| it.1.split_whitespace())
}

/// Whether the unit is known to come before the local filesystems are complete.
fn is_early(unit: &str) -> bool {
    const STORAGE: [&str; 8] = [
        "zfs-",
        "lvm2-",
        "multipathd",
        "cryptsetup",
        "blockdev@",
        "systemd-udev",
        "systemd-crypt",
        "systemd-modules",
    ];
    [".device", ".mount"].iter().any(|it| unit.ends_with(it))
        || STORAGE.iter().any(|it| unit.starts_with(it))
}

fn split_options(text: &str) -> Vec<String> {
    text.split(',').filter(|it| !["", "-", "none"].contains(it)).map(str::to_owned).collect()
}

impl BootEntry {
    fn of_line(table: Table, line: &[u8]) -> Option<Self> {
        let fields = mounts::entries(line).next()?;
        let text = |nth: usize| fields.get(nth).and_then(|it| it.to_str()).unwrap_or_default();
        let (source, target, kind, filler) = match (table, &fields[..]) {
            (Table::Crypttab, [name, source, ..]) => {
                (source, Some(Path::new("/dev/mapper").join(name)), "", "none")
            }
            (_, [source, place, ..]) => {
                (source, place.is_absolute().then(|| place.into()), text(2), "auto")
            }
            _ => return None,
        };
        let mut words: Vec<&[u8]> =
            line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty()).collect();
        words.resize(words.len().max(4), filler.as_bytes());
        Some(Self {
            table,
            source: link_of(source.as_os_str()),
            target,
            options: split_options(text(3)),
            kind: kind.to_owned(),
            fields: (words[..3].join(&b' '), words[4..].join(&b' ')),
        })
    }

    fn of_unit(text: &str) -> Option<Self> {
        let value = |key: &str| {
            let pairs = text.lines().filter_map(|line| line.split_once('='));
            pairs.filter(|it| it.0.trim() == key).map(|it| it.1.trim()).next_back()
        };
        let follows = values(text, "After").any(|it| it == SERVICE);
        let mut options = split_options(value("Options").unwrap_or_default());
        options.extend(follows.then(|| format!("x-systemd.after={SERVICE}")));
        Some(Self {
            table: Table::MountUnit,
            source: link_of(value("What")?.as_ref()),
            target: Some(value("Where")?.into()),
            options,
            kind: value("Type").unwrap_or_default().to_owned(),
            fields: Default::default(),
        })
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.iter().any(|it| it == option)
    }

    pub fn is_mount(&self) -> bool {
        self.table != Table::Crypttab && self.target.is_some()
    }

    pub fn is_networked(&self) -> bool {
        let kind = self.kind.trim_start_matches("fuse.");
        self.has("_netdev") || NETWORK_FILESYSTEMS.iter().any(|it| kind.starts_with(it))
    }

    pub fn unit(&self) -> String {
        match (&self.target, self.table) {
            (None, _) => unit_name(&self.source, "swap"),
            (Some(device), Table::Crypttab) => {
                let name = device.file_name().unwrap_or_default();
                format!("systemd-cryptsetup@{}", unit_name(name.as_ref(), "service"))
            }
            (Some(place), _) => unit_name(place, "mount"),
        }
    }

    /// Its options, with one more.
    pub fn options_and(&self, option: &str) -> String {
        self.options.iter().map(|it| format!("{it},")).chain([option.to_owned()]).collect()
    }

    /// Its line of fstab or crypttab, with one more option.
    pub fn line_with(&self, option: &str) -> Vec<u8> {
        let options = self.options_and(option).replace('\\', "\\134").replace(' ', "\\040");
        [&self.fields.0, options.as_bytes(), &self.fields.1, b"\n"].join(&b' ')
    }
}

pub const SERVICE: &str = "ringcache.service";
pub const GATEWAY_SERVICE: &str = "ringcache-gateway.service";

/// What a boot will do.
pub struct Boot {
    pub entries: Vec<BootEntry>,
    pub is_service_enabled: bool,
    pub is_gateway_enabled: bool,
    /// The administrator has ordered the service after something that follows the local mounts.
    pub follows_late_unit: bool,
    /// It logs in to iSCSI or NVMe-oF targets.
    pub connects_disks: bool,
    /// The kernel's `root=`.
    pub root_device: Option<PathBuf>,
    pub hides_raw_disks: bool,
}

impl Boot {
    /// systemd names a mount after where its links lead. This looks into filesystems, which may hang,
    /// so it is not for udev.
    pub fn with_links_followed(mut self) -> Self {
        for entry in self.entries.iter_mut().filter(|it| it.table == Table::Fstab) {
            entry.target = entry.target.take().map(|it| it.canonicalize().unwrap_or(it));
        }
        self
    }
}

/// Where the tables are.
#[derive(Clone, clap::Args)]
pub struct BootTables {
    /// The table of mounts
    #[arg(long, value_name = "FILE", default_value = "/etc/fstab")]
    fstab: PathBuf,
    /// The table of encrypted devices
    #[arg(long, value_name = "FILE", default_value = "/etc/crypttab")]
    crypttab: PathBuf,
    /// The administrator's systemd units
    #[arg(long, value_name = "DIR", default_value = "/etc/systemd/system")]
    unit_dir: PathBuf,
    /// The kernel's command line
    #[arg(long, value_name = "FILE", default_value = "/proc/cmdline", hide = true)]
    kernel_command_line: PathBuf,
}

fn text_of(path: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

fn connects_disks() -> bool {
    let has_nodes = |folder: &str| entries(folder).next().is_some();
    ["/etc/iscsi/nodes", "/var/lib/iscsi/nodes"].into_iter().any(has_nodes)
        || text_of("/etc/nvme/discovery.conf").lines().any(|it| it.trim_start().starts_with('-'))
}

impl BootTables {
    /// A table that cannot be read has no entries.
    pub fn read(&self) -> Boot {
        let mut found: Vec<BootEntry> = Vec::new();
        for (table, path) in [(Table::Fstab, &self.fstab), (Table::Crypttab, &self.crypttab)] {
            let text = std::fs::read(path).unwrap_or_default();
            let lines = text.split(|&byte| byte == b'\n');
            found.extend(lines.filter_map(|line| BootEntry::of_line(table, line)));
        }
        let units = entries(&self.unit_dir).filter(|it| has_extension(it, "mount"));
        found.extend(units.filter_map(|it| BootEntry::of_unit(&text_of(it))));
        let is_list = |it: &PathBuf| has_extension(it, "wants") || has_extension(it, "requires");
        let drop_ins = entries(self.unit_dir.join(format!("{SERVICE}.d")));
        let own: Vec<String> =
            drop_ins.filter(|it| has_extension(it, "conf")).map(text_of).collect();
        let own = own.join("\n");
        let command_line = text_of(&self.kernel_command_line);
        let parameter =
            |key: &str| command_line.split_whitespace().rev().find_map(|it| it.strip_prefix(key));
        let is_enabled = |unit: &str| {
            entries(&self.unit_dir).filter(is_list).any(|list| list.join(unit).is_symlink())
        };
        Boot {
            entries: found,
            is_service_enabled: is_enabled(SERVICE),
            is_gateway_enabled: is_enabled(GATEWAY_SERVICE),
            follows_late_unit: values(&own, "After").any(|it| !is_early(it))
                && !values(&own, "Before").any(|it| it == "local-fs.target"),
            connects_disks: connects_disks(),
            root_device: parameter("root=").map(|it| link_of(it.as_ref())),
            hides_raw_disks: parameter("ringcache.hide=") != Some("0"),
        }
    }
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|it| it == extension)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_keeps_its_fields_when_it_gets_an_option() {
        for (table, line, expected) in [
            (Table::Fstab, "LABEL=a /x\\040y ext4 ro 0 2", "LABEL=a /x\\040y ext4 ro,_netdev 0 2"),
            (Table::Fstab, "/dev/a\t/x", "/dev/a /x auto _netdev"),
            (Table::Crypttab, "secret /dev/a", "secret /dev/a none _netdev"),
            (Table::Crypttab, "secret /dev/a /key luks", "secret /dev/a /key luks,_netdev"),
        ] {
            let longer = BootEntry::of_line(table, line.as_bytes()).unwrap().line_with("_netdev");
            assert_eq!(longer.trim_ascii_end(), expected.as_bytes());
        }
        assert_eq!(BootEntry::of_line(Table::Fstab, b" # /dev/a /x"), None);
    }

    #[test]
    fn a_tag_leads_to_the_link_that_udev_makes() {
        let link = link_of("LABEL=\"my data/é\"".as_ref());
        assert_eq!(link, Path::new(r"/dev/disk/by-label/my\x20data\x2fé"));
    }
}
