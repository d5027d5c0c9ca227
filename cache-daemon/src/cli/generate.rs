//! `ringcache generate`: files that a package installs or a boot needs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::CommandFactory;

use super::{Cli, output};
use crate::config::boot_order::{BootOrder, from_root};
use crate::config::file::{SERVICE_FILE, read_devices};
use crate::config::raw_disks::{Candidate, Service};
use crate::config::serve::Config;
use crate::host::boot_tables::{BootEntry, BootTables, Table};
use crate::host::folders::StateDir;
use crate::lifecycle::markers::StateFolder;
use crate::telemetry::status::spelling;

#[derive(clap::Subcommand)]
pub enum Args {
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for each command into a folder
    Man { folder: PathBuf },
    /// Write the drop-ins that order the services, as a systemd generator does
    Units {
        folder: PathBuf,
        /// The folder whose units win over those of fstab and crypttab [default: FOLDER]
        #[arg(long, value_name = "DIR")]
        early_dir: Option<PathBuf>,
        #[command(flatten)]
        service: ServiceFiles,
    },
    /// Say what the block device in udev's variables is to ringcache, for the package's rules
    UdevProperties(ServiceFiles),
    /// Print the service's state folder, whose notes the initramfs needs
    StateDir(ServiceFiles),
}

#[derive(clap::Args)]
pub struct ServiceFiles {
    /// The service's configuration
    #[arg(long, value_name = "FILE", default_value = SERVICE_FILE)]
    config: PathBuf,
    #[command(flatten)]
    tables: BootTables,
}

pub fn run(args: Args) -> Result<()> {
    match args {
        Args::Completions { shell } => {
            let mut script: Vec<u8> = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ringcache", &mut script);
            output::print(&String::from_utf8_lossy(&script))
        }
        Args::Man { folder } => {
            let mut command = Cli::command().disable_help_subcommand(true);
            command.build();
            write_pages(&command, &folder)
        }
        Args::Units { folder, early_dir, service } => {
            // Mounts keep their order even while the configuration is broken.
            let (read, blank) = (read_devices(&service.config), Config::default());
            let boot = service.tables.read().with_links_followed();
            let config = read.as_ref().unwrap_or(&blank);
            let gateway = boot.is_gateway_enabled.then(|| BootOrder::of_gateway(config, &boot));
            let mut misplaced: Vec<&BootEntry> = Vec::new();
            for order in [BootOrder::new(config, &boot)].into_iter().chain(gateway) {
                write_drop_ins(&order, &folder)?;
                misplaced.extend(Vec::from_iter(
                    order.misplaced().into_iter().filter(|it| !misplaced.contains(it)),
                ));
            }
            write_as_remote(&misplaced, &early_dir.unwrap_or(folder))?;
            read.map(drop)
        }
        Args::UdevProperties(service) => print_udev_properties(&service),
        Args::StateDir(service) => output::print(&service.read().1.store.to_string()),
    }
}

impl ServiceFiles {
    /// The notes on dirty data still speak while the configuration is broken.
    fn read(&self) -> (Config, StateFolder) {
        let config = read_devices(&self.config).unwrap_or_default();
        let folder = StateDir::or_default(config.state_dir.as_deref().map(from_root));
        (config, folder)
    }
}

fn print_udev_properties(files: &ServiceFiles) -> Result<()> {
    let variable = |name: &str| std::env::var(name).unwrap_or_default();
    let device = Candidate {
        node: std::env::var_os("DEVNAME")
            .context("DEVNAME is not set; this is for udev to run")?
            .into(),
        links: variable("DEVLINKS").split_whitespace().map(PathBuf::from).collect(),
        is_export: !variable("RINGCACHE_NAME").is_empty(),
        is_part_of_raw_disk: variable("RINGCACHE_USE") == "raw",
    };
    let ((config, folder), boot) = (&files.read(), &files.tables.read());
    let Some((role, links)) = (Service { config, folder, boot }).judge(&device) else {
        return output::print("RINGCACHE_USE=");
    };
    let links: Vec<&str> =
        links.iter().filter_map(|it| it.to_str()?.strip_prefix("/dev/")).collect();
    output::print(&format!("RINGCACHE_USE={}\nRINGCACHE_LINKS={}", spelling(role), links.join(" ")))
}

/// No drop-in can take an order away. So systemd's own generators make these units anew, as they
/// would with `_netdev`.
fn write_as_remote(entries: &[&BootEntry], folder: &Path) -> Result<()> {
    for (table, name, generator) in
        [(Table::Fstab, "fstab", "fstab"), (Table::Crypttab, "crypttab", "cryptsetup")]
    {
        let lines = entries.iter().filter(|it| it.table == table).map(|it| it.line_with("_netdev"));
        let (lines, file): (Vec<u8>, _) = (lines.flatten().collect(), format!("ringcache.{name}"));
        if lines.is_empty() {
            continue;
        }
        write(folder, &file, &lines)?;
        let folder = &std::path::absolute(folder)?;
        let program = format!("/lib/systemd/system-generators/systemd-{generator}-generator");
        let mut command = Command::new(&program);
        command.args([folder; 3]).env("SYSTEMD_PROC_CMDLINE", "");
        let status =
            command.env(format!("SYSTEMD_{}", name.to_uppercase()), folder.join(file)).status();
        ensure!(
            status.is_ok_and(|it| it.success()),
            "{program} fails; add _netdev in {name} yourself"
        );
    }
    Ok(())
}

fn write(folder: &Path, name: &str, contents: &[u8]) -> Result<()> {
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(folder.join(name), contents))
        .with_context(|| format!("cannot write {name} in {}", folder.display()))
}

fn write_pages(command: &clap::Command, folder: &Path) -> Result<()> {
    let source = concat!("ringcache ", env!("CARGO_PKG_VERSION"));
    let page = clap_mangen::Man::new(command.clone()).source(source);
    let mut text: Vec<u8> = Vec::new();
    page.render(&mut text)?;
    text.extend(b".SH \"SEE ALSO\"\nThe manual, in /usr/share/doc/ringcache.\n");
    write(folder, &page.get_filename(), &text)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, folder))
}

fn write_drop_ins(order: &BootOrder, folder: &Path) -> Result<()> {
    let name = order.service.replace(".service", ".conf");
    order.drop_ins().into_iter().try_for_each(|(unit, lines)| {
        let text = format!("# Written by `ringcache generate units`.\n[Unit]\n{lines}");
        write(&folder.join(format!("{unit}.d")), &name, text.as_bytes())
    })
}
