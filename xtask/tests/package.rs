//! `cargo xtask package`, on the binary under test. Nothing is installed on this host.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use support::{
    BINARY_VARIABLE, Host, LoopDevice, MIB, Run, mentions, needs_root, ringcache, workspace_root,
};

const CONFIG: &str = "root/etc/ringcache/ringcache.toml";

fn packaging(name: &str) -> PathBuf {
    workspace_root().join("packaging").join(name)
}

fn text(host: &Host, name: &str) -> String {
    String::from_utf8(host.read(name)).unwrap()
}

fn shell(host: &Host, script: &str) -> Command {
    let mut command = host.tool("sh -ec");
    command.arg(script);
    command
}

#[test]
fn the_package_installs_upgrades_and_goes_only_when_no_disk_needs_it() {
    needs_root!();
    let host = Host::new();
    let mut xtask = Command::new(env!("CARGO_BIN_EXE_xtask"));
    xtask.args(["package", "--out-dir"]).arg(host.root());
    let package = xtask.env(BINARY_VARIABLE, ringcache().get_program()).succeeds();
    let package = package.trim();
    mentions(&host.tool("dpkg-deb --field").args([package, "Depends"]).succeeds(), &["libc6"]);
    shell(&host, "mkdir -p root/var/lib/dpkg root/var/lib/ringcache").succeeds();
    let dpkg = |action: &str| {
        let mut command =
            host.tool("dpkg --force-script-chrootless --force-depends --log=dpkg.log");
        command.arg("--root").arg(host.path("root")).args(action.split(' '));
        command
    };
    mentions(&dpkg("--install").arg(package).succeeds(), &["systemctl enable"]);

    let help = host.tool("root/usr/bin/ringcache --help").succeeds();
    let commands = help.split("Commands:\n").nth(1).unwrap().split("\n  help").next().unwrap();
    for command in commands.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next()) {
        let page = format!("root/usr/share/man/man1/ringcache-{command}.1.gz");
        assert!(command.is_empty() || host.path(&page).exists(), "{page}");
    }
    let page = shell(&host, "zcat root/usr/share/man/man1/ringcache-serve.1.gz").succeeds();
    mentions(&page, &[".TH ringcache-serve 1", r"\-\-cache\-size"]);
    let complete = "source root/usr/share/bash-completion/completions/ringcache
        COMP_WORDS=(ringcache serve --read); COMP_CWORD=2; _ringcache ringcache --read serve; echo $COMPREPLY";
    assert_eq!(host.tool("bash -c").arg(complete).succeeds(), "--read-only\n");

    // Every setting that the file suggests is one.
    let settings = text(&host, CONFIG).replace("\n# ", "\n## ").replace("\n#", "\n");
    host.write(CONFIG, &settings);
    let check = format!("root/usr/bin/ringcache serve --check --config {CONFIG}");
    let error = host.tool(&format!("{check} --tls-certificates none")).fails_with(1);
    mentions(&error, &["none/ca-cert.pem"]);

    for role in ["node", "gateway"] {
        let file = format!("root/etc/ringcache/{role}.toml");
        let check = format!("root/usr/bin/ringcache {role} --check --config {file}");
        mentions(&host.tool(&check).fails_with(2), &["--etcd"]);
        host.write(&file, text(&host, &file).replace("\n# ", "\n## ").replace("\n#", "\n"));
        mentions(&host.tool(&check).fails_with(1), &["/etc/ringcache/cluster/ca-cert.pem"]);
    }

    host.write("root/var/lib/ringcache/0123.write-back", "");
    dpkg("--install").arg(package).succeeds();
    assert_eq!(text(&host, CONFIG), settings);
    mentions(&text(&host, "root/etc/ringcache/node.toml"), &["\nlayer"]);
    mentions(&dpkg("--purge ringcache").fails_with(1), &["ringcache detach"]);
    assert_eq!(dpkg("--verify ringcache").succeeds().matches("/usr").count(), 0);
    fs::remove_file(host.path("root/var/lib/ringcache/0123.write-back")).unwrap();
    dpkg("--purge ringcache").succeeds();
    assert_eq!(host.tool("find root -name *ringcache*").succeeds(), "");
}

/// What systemd makes of the unit and both generators: its complaints, and its dump of the units.
fn analyze(host: &Host, fstab: &str, config: &str) -> (String, String) {
    host.write("fstab", fstab);
    host.write("ringcache.toml", config);
    shell(host, "rm -rf units early; mkdir -p own early units/multi-user.target.wants").succeeds();
    for name in ["ringcache.service", "ringcache-node.service", "ringcache-gateway.service"] {
        let unit = (fs::read_to_string(packaging(name)).unwrap())
            .replace("/usr/bin/ringcache", ringcache().get_program().to_str().unwrap())
            .replace("/usr/lib/ringcache", packaging("").to_str().unwrap());
        host.write(&format!("units/{name}"), unit);
        host.tool(&format!("ln -s ../{name} units/multi-user.target.wants")).succeeds();
    }
    let tables = "--config ringcache.toml --fstab fstab --crypttab none --unit-dir own";
    host.ringcache(&format!("generate units units --early-dir early {tables}")).succeeds();
    let mut generator = host.tool("/lib/systemd/system-generators/systemd-fstab-generator");
    generator.args([host.path("units"), host.path("units"), host.path("units")]);
    generator.env("SYSTEMD_FSTAB", host.path("fstab")).env("SYSTEMD_PROC_CMDLINE", "").succeeds();
    let verify = |level: &str, units: &str| {
        let mut command = host.tool(&format!("systemd-analyze verify --man=no {units}"));
        let path =
            format!("{0}/early:{0}/own:{0}/units:/lib/systemd/system", host.root().display());
        command.env("SYSTEMD_UNIT_PATH", path).env("SYSTEMD_LOG_LEVEL", level);
        command.env("SYSTEMD_LOG_TARGET", "console").finished()
    };
    let log = verify("info", "ringcache.service multi-user.target shutdown.target").stderr;
    let complaints = log.lines().filter(|it| it.contains("ringcache") || it.contains("cycle"));
    let dump =
        verify("debug", r"ringcache.service srv-my\x20data.mount dev-ringcache-a\x2d1.device");
    (complaints.collect::<Vec<&str>>().join("\n"), dump.stdout)
}

#[test]
fn systemd_starts_it_between_its_own_devices_and_the_mounts_of_its_exports() {
    let host = Host::new();
    let fstab = "/dev/example1 /s%d\\040x ext4 defaults 0 0\n\
                 #/dev/ringcache/old /old ext4 defaults 0 0\n\
                 /dev/ringcache/a-1\t/srv/my\\040data/ ext4 defaults 0 2\n";
    let config = "cache = '/s%d x/cache'\ndisk = 'a-1=/dev/disk/by-id/ata-X_1.0'";
    let (complaints, dump) = analyze(&host, fstab, config);
    assert_eq!(complaints, "");
    let unit = |name: &str| {
        let mut units = dump.split("-> Unit ");
        units.find(|it| it.starts_with(&format!("{name}:"))).expect("it is in the dump")
    };
    let (cache, disk) = (r"s\x25d\x20x.mount", r"dev-disk-by\x2did-ata\x2dX_1.0.device");
    let service = unit("ringcache.service");
    mentions(service, &[&format!("Wants: {cache}"), &format!("After: {cache}")]);
    assert!(!service.contains(&format!("Requires: {cache}")), "a dead SSD would stop every disk");
    mentions(service, &[&format!("Wants: {disk}"), &format!("After: {disk}")]);
    mentions(
        service,
        &["Type: notify", "PrivateTmp: no", "ProtectSystem: no", "Before: shutdown.target"],
    );
    for user in [r"srv-my\x20data.mount", r"dev-ringcache-a\x2d1.device"] {
        mentions(unit(user), &["Wants: ringcache.service", "After: ringcache.service"]);
        assert!(!unit(user).contains("Requires: ringcache"), "a restart would unmount it");
    }
    assert!(!host.path("units/old.mount.d").exists());
    mentions(unit(r"srv-my\x20data.mount"), &["Before: local-fs.target"]);
    // A state folder on its own export can never start, and the check sees that.
    mentions(&analyze(&host, fstab, "state-dir = '/srv/my data/state'").0, &["ordering cycle"]);
}

#[test]
fn a_disk_whose_filesystem_fails_to_mount_holds_no_other_up() {
    let host = Host::new();
    let fstab = "/dev/example1 /images ext4 defaults,nofail 0 0\n/dev/ringcache/a-1 /srv/my\\040data ext4 nofail";
    let config = "disk = ['a-1=/images/a.img', 'nested=/srv/my data/b.img']\nram = 'mistyped'";
    let (complaints, dump) = analyze(&host, fstab, config);
    assert_eq!(complaints, "");
    mentions(&dump, &["Wants: images.mount", "After: images.mount"]);
    assert!(!dump.contains("Requires: images.mount"));
}

#[test]
fn mounts_on_a_networked_disk_wait_for_the_network_without_being_told() {
    let host = Host::new();
    shell(&host, "mkdir -p own/local-fs.target.wants own/network-online.target.wants").succeeds();
    // As most ways to set a network up do, it follows the local filesystems.
    host.write(
        "own/net.service",
        "[Unit]\nBefore=network-online.target\n[Service]\nExecStart=/bin/true",
    );
    host.write(
        "own/photos.mount",
        "[Mount]\nWhat=/dev/ringcache/a-1-part2\nWhere=/photos\nOptions=ro",
    );
    let link = "ln -s ../net.service own/network-online.target.wants; ln -s ../photos.mount own/local-fs.target.wants";
    shell(&host, link).succeeds();
    let fstab = "/dev/ringcache/a-1 /srv/my\\040data ext4 defaults 0 2\n/srv/my\\040data/www /www none bind\n\
                 tmpfs /srv/my\\040data/tmp tmpfs defaults";
    for disk in
        ["'a-1=nbd://store.example/a'", "{name = 'a-1', path = '/dev/sdz', networked = true}"]
    {
        let (complaints, dump) = analyze(&host, fstab, &format!("disk = [{disk}]"));
        assert_eq!(complaints, "");
        mentions(&dump, &["After: open-iscsi.service", "Before: remote-fs.target"]);
    }
    shell(&host, "mkdir own/ringcache.service.d").succeeds();
    host.write("own/ringcache.service.d/own.conf", "[Unit]\nWants=net.service\nAfter=net.service");
    assert_eq!(analyze(&host, fstab, "disk = 'a-1=/dev/sdz'").0, "");
    host.write("own/ringcache.service.d/own.conf", "[Unit]\nAfter=zfs-mount.service");
    assert!(!analyze(&host, fstab, "disk = 'a-1=/dev/sdz'").1.contains("Before: remote-fs.target"));
}

#[test]
fn a_gateway_comes_before_the_mounts_of_the_disks_that_the_service_does_not_have() {
    let host = Host::new();
    let enable = "mkdir -p own/multi-user.target.wants
        ln -s ../../units/ringcache-gateway.service own/multi-user.target.wants";
    shell(&host, enable).succeeds();
    let fstab = "/dev/ringcache/a-1 /srv/my\\040data ext4 defaults 0 2\n/dev/ringcache/own /own ext4 defaults";
    let (complaints, dump) = analyze(&host, fstab, "ublk = true\ndisk = 'own=/own.img'");
    assert_eq!(complaints, "");
    let mount = dump.split("-> Unit ").find(|it| it.starts_with(r"srv-my\x20data.mount:")).unwrap();
    mentions(mount, &["After: ringcache-gateway.service", "Before: remote-fs.target"]);
    assert!(!mount.contains("ringcache.service") && !mount.contains("Before: local-fs.target"));
    let own = text(&host, "units/own.mount.d/ringcache.conf");
    mentions(&own, &["After=ringcache.service", "Before=local-fs.target"]);
}

#[test]
fn udev_hides_no_device_that_the_boot_needs_and_none_if_the_kernel_is_told_so() {
    let host = Host::new();
    host.write("ringcache.toml", "disk = 'a=/dev/disk/by-id/ata-X'");
    let properties = |fstab: &str, command_line: &str| {
        host.write("fstab", format!("/dev/ringcache/a /srv ext4 defaults\n{fstab}"));
        host.write("cmdline", command_line);
        let mut command = host.ringcache(
            "generate udev-properties --config ringcache.toml --fstab fstab --kernel-command-line cmdline",
        );
        command.env("DEVNAME", "/dev/example");
        command.env("DEVLINKS", "/dev/disk/by-id/ata-X /dev/disk/by-uuid/7").succeeds()
    };
    assert_eq!(
        properties("UUID=7 /home ext4 defaults", "root=UUID=8"),
        "RINGCACHE_USE=raw\nRINGCACHE_LINKS=disk/by-id/ata-X disk/by-ringcache/example\n"
    );
    for (fstab, command_line) in
        [("UUID=7 /var ext4 defaults", ""), ("", "ro root=UUID=7"), ("", "ringcache.hide=0\n")]
    {
        assert_eq!(properties(fstab, command_line), "RINGCACHE_USE=\n");
    }
}

/// Runs a script with a /dev and a /run of its own. They hold the loop device, also as ublkb7.
fn with_own_dev(host: &Host, device: &LoopDevice, script: &str) -> String {
    let name = device.name();
    let setup = format!(
        "mkdir dev; mount -t tmpfs none dev; cp -a /dev/null {device} $(ls {device}p* 2> /dev/null) dev
         mount --move dev /dev; mount -t tmpfs none /run; ln -s {name} /dev/ublkb7\n"
    );
    host.tool("unshare --mount sh -ec").arg(setup + script).succeeds()
}

#[test]
fn udev_names_a_device_and_its_partitions_after_the_daemons_note() {
    needs_root!();
    let host = Host::new();
    let device = LoopDevice::attach(&host.sparse_file("a.img", 8 * MIB)).unwrap();
    device.add_partition(1, MIB, MIB);
    let (rules, name) =
        (fs::read_to_string(packaging("60-ringcache.rules")).unwrap(), device.name());
    host.write("60-ringcache.rules", rules.replace("\"ublkb*\"", &format!("\"{name}*\"")));
    let script = format!(
        "for it in /lib /etc; do if [ -d $it/udev/rules.d ]; then mount -t tmpfs none $it/udev/rules.d; fi; done
         cp 60-ringcache.rules /lib/udev/rules.d; mkdir /dev/ringcache
         add() {{ for it in {name} {name}p1; do udevadm test /sys/class/block/$it > /dev/null; done; }}
         add; ls /dev/ringcache
         echo RINGCACHE_NAME=my-data > /dev/ringcache/.{name}
         add; cd /dev/ringcache; for it in *; do echo $it $(readlink -f $it); done"
    );
    let links = with_own_dev(&host, &device, &script);
    assert_eq!(links, format!("my-data {device}\nmy-data-part1 {device}p1\n"));
}

#[test]
fn a_stop_unmounts_its_devices_and_a_restart_or_crash_does_not() {
    needs_root!();
    let host = Host::new();
    let device = LoopDevice::attach(&host.sparse_file("a.img", 8 * MIB)).unwrap();
    // The shell stands in for the daemon, by holding its channel open, and a script for systemctl.
    let script = format!(
        "mkfs.ext4 -q {device}; mkdir mnt bin; mount {device} mnt; exec 5> /dev/ublkc7
         echo 'echo 12 ringcache.service $JOB running' > bin/systemctl; chmod +x bin/systemctl
         try() {{ MAINPID=$1 JOB=$2 PATH=$PWD/bin:$PATH '{}' 5>&-; mountpoint mnt || true; }}
         try $$ restart; try '' stop; try $$ stop",
        packaging("unmount-on-stop").display()
    );
    let states = with_own_dev(&host, &device, &script);
    assert_eq!(states, "mnt is a mountpoint\nmnt is a mountpoint\nmnt is not a mountpoint\n");
}
