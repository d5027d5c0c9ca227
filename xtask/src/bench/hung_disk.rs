//! `cargo xtask bench hung-disk`: how long commands take on seven disks, beside an eighth that hangs.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use support::nbd::{READ, Request};
use support::{Host, MIB, Process, Run, Signal, noise};

use crate::packages::{install_missing, package};
use crate::shell::release_binary;

const OTHERS: [&str; 7] = ["b", "c", "d", "e", "f", "g", "h"];
/// N stands for the disk.
const COMMANDS: [&str; 6] = [
    "status",
    "drain N",
    "set N --mode write-through",
    "set --ram 8M",
    "detach N",
    "attach N=N.img",
];
const LIMIT: Duration = Duration::from_secs(2);

/// The longest that each command has taken.
fn measure(hangs: bool) -> Result<[Duration; COMMANDS.len()]> {
    let host = Host::new();
    for name in OTHERS.iter().chain(&["a"]) {
        host.sparse_file(&format!("{name}.img"), 64 * MIB);
    }
    let mut server = host.nbd_server("", "");
    let disks: String = OTHERS.map(|name| format!(" --disk {name}={name}.img")).concat();
    let daemon = host.start(&format!(
        "--disk a=nbd+unix:///?socket=store.sock{disks} --cache cache.img --cache-size 256M --mode write-back"
    ));
    let mut client = daemon.connect("a");
    ensure!(client.write(0, &noise(0, MIB)).is_ok(), "a write has failed");
    if hangs {
        server.signal(Signal::SIGSTOP);
    }
    ensure!(client.send(Request::new(READ, 8 * MIB, 4096), &[]).is_ok(), "a read has failed");
    let mut detach = Process::spawn(&mut host.control("detach a --disconnect"))?;
    let mut longest = [Duration::ZERO; COMMANDS.len()];
    for name in OTHERS {
        ensure!(daemon.connect(name).write(0, &noise(1, MIB)).is_ok(), "a write has failed");
        for (command, longest) in COMMANDS.iter().zip(&mut longest) {
            let began = Instant::now();
            host.control(&command.replace('N', name)).succeeds();
            *longest = began.elapsed().max(*longest);
        }
    }
    ensure!(!hangs || detach.is_running(), "the hung disk's detach did not wait");
    Ok(longest)
}

pub fn run() -> Result<()> {
    install_missing(&[package("nbdkit", "nbdkit")])?;
    support::use_binary(&release_binary()?);
    let (sound, hung) = (measure(false)?, measure(true)?);
    println!("{:<28}{:>10}{:>10}", "longest of 7, in ms", "sound", "hung");
    for ((command, sound), hung) in COMMANDS.iter().zip(sound).zip(hung) {
        println!("{command:<28}{:>10}{:>10}", sound.as_millis(), hung.as_millis());
    }
    ensure!(hung.iter().all(|&it| it < LIMIT), "a command has waited for the hung disk");
    Ok(())
}
