//! Keeps the committed probe in step with its source, so that users need no BPF toolchain.

use std::fs;
use std::hash::Hasher;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use support::workspace_root;
use twox_hash::XxHash3_64;

use crate::packages::{find_program, install_missing, package};
use crate::shell::{announce, cargo, output_of, run};

const OBJECT: &str = "cache-ebpf/probe.bpf.o";
const STAMP: &str = "cache-ebpf/probe.bpf.hash";
const TARGET: &str = "bpfel-unknown-none";
const BUILD: &str = "build --locked --package cache-ebpf --features probe --profile probe";
const INSTALL_LINKER: &str =
    "install bpf-linker --version 0.13.0 --locked --no-default-features --features llvm-22";

pub fn ensure_fresh() -> Result<()> {
    ensure!(is_fresh(), "{OBJECT} does not match its source; run `cargo xtask probe` and commit");
    Ok(())
}

pub fn build_if_stale() -> Result<()> {
    if is_fresh() {
        announce("The probe is up to date");
        return Ok(());
    }
    announce("Building the probe, as its source has changed");
    let root = workspace_root();
    let target_dir = root.join("target/bpf");
    let mut build = toolchain()?;
    build.args(["--target", TARGET, "--target-dir"]).arg(&target_dir);
    // Without the paths, two checkouts give the same bytes.
    let mut flags = vec![
        "-Clink-arg=--btf".to_owned(),
        format!("-Clinker={}", linker(&target_dir)?.display()),
        format!("--remap-path-prefix={}=ringcache", root.display()),
    ];
    for registry in fs::read_dir(cargo_home().join("registry/src")).into_iter().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry?.path().display()));
    }
    run(build.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))?;
    let built = fs::read(target_dir.join(TARGET).join("probe/probe"))?;
    fs::write(root.join(OBJECT), built)?;
    Ok(fs::write(root.join(STAMP), stamp()?)?)
}

fn is_fresh() -> bool {
    let recorded = fs::read_to_string(workspace_root().join(STAMP));
    matches!((recorded, stamp()), (Ok(recorded), Ok(actual)) if recorded == actual)
}

fn stamp() -> Result<String> {
    let root = workspace_root();
    let mut sources = vec![root.join("cache-ebpf/Cargo.toml")];
    collect_rust_files(&root.join("cache-ebpf/src"), &mut sources)?;
    sources.sort();
    Ok(format!("source {:016x}\nobject {:016x}\n", hash(&sources)?, hash(&[root.join(OBJECT)])?))
}

fn collect_rust_files(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            collect_rust_files(&path, files)?;
        } else if path.extension().is_some_and(|end| end == "rs") {
            files.push(path);
        }
    }
    Ok(())
}

fn hash(files: &[PathBuf]) -> Result<u64> {
    let mut hasher = XxHash3_64::new();
    for file in files {
        hasher.write(&fs::read(file)?);
    }
    Ok(hasher.finish())
}

/// The build command: on nightly if that has `rust-src`, or else with Debian's compiler,
/// which comes with `core` for BPF.
fn toolchain() -> Result<Command> {
    let list = ["component", "list", "--installed", "--toolchain", "nightly"];
    let components = output_of(Command::new("rustup").args(list).env("RUSTUP_AUTO_INSTALL", "0"));
    if components.is_some_and(|components| components.contains("rust-src")) {
        let mut build = Command::new("rustup");
        build.args(["run", "nightly", "cargo"]).args(BUILD.split(' ')).arg("-Zbuild-std=core");
        build.current_dir(workspace_root()).env_remove("RUSTC");
        return Ok(build);
    }
    install_missing(&[
        package("rustc-web", "/usr/bin/rustc"),
        package("libstd-rust-web-dev-bpf", "/usr/lib/rustlib/bpfel-unknown-none"),
    ])
    .context("on other systems than Debian, run `rustup toolchain install nightly -c rust-src`")?;
    let mut build = cargo(BUILD);
    build.env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "aya_ebpf");
    Ok(build)
}

fn linker(target_dir: &Path) -> Result<PathBuf> {
    let own = target_dir.join("bin/bpf-linker");
    if let Some(linker) = find_program("bpf-linker").or(own.exists().then(|| own.clone())) {
        return Ok(linker);
    }
    install_missing(&[package("llvm-22-dev", "/usr/lib/llvm-22/include/llvm-c")])
        .context("without LLVM 22, put a bpf-linker on the PATH")?;
    announce(&format!("Installing bpf-linker in {}; this takes minutes", target_dir.display()));
    run(cargo(INSTALL_LINKER)
        .arg("--root")
        .arg(target_dir)
        .env("LLVM_PREFIX", "/usr/lib/llvm-22"))?;
    Ok(own)
}

fn cargo_home() -> PathBuf {
    let default = || std::env::home_dir().unwrap_or_default().join(".cargo");
    std::env::var_os("CARGO_HOME").map_or_else(default, PathBuf::from)
}
