//! `ringcache generate`: files that a package installs or a boot needs.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::{Cli, output};
use crate::config::boot_order::{DropIns, after_devices, before_mounts};
use crate::config::serve::Config;

#[derive(clap::Subcommand)]
pub enum Args {
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for each command into a folder
    Man { folder: PathBuf },
    /// Write the drop-ins that order ringcache.service, as a systemd generator does
    Units {
        folder: PathBuf,
        /// The service's configuration, whose devices it waits for
        #[arg(long, value_name = "FILE", default_value = "/etc/ringcache/ringcache.toml")]
        config: PathBuf,
        /// The mounts that wait for the service
        #[arg(long, value_name = "FILE", default_value = "/etc/fstab")]
        fstab: PathBuf,
    },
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
        Args::Units { folder, config, fstab } => {
            // Mounts keep their order even while the configuration is broken.
            write_drop_ins(before_mounts(&fs::read(fstab).unwrap_or_default()), &folder)?;
            write_drop_ins(after_devices(&Config::default().or_file(&config)?), &folder)
        }
    }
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

fn write_drop_ins(drop_ins: DropIns, folder: &Path) -> Result<()> {
    drop_ins.into_iter().try_for_each(|(unit, lines)| {
        let text = format!("# Written by `ringcache generate units`.\n[Unit]\n{lines}");
        write(&folder.join(format!("{unit}.d")), "ringcache.conf", text.as_bytes())
    })
}
