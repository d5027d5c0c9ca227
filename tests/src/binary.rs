//! Finds or builds the binary under test.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// Names a binary to test, in place of building one.
pub const BINARY_VARIABLE: &str = "RINGCACHE_BIN";

pub fn workspace_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is inside the workspace")
}

static BINARY: OnceLock<PathBuf> = OnceLock::new();

/// A command that runs `ringcache`, built from the current source.
pub fn ringcache() -> Command {
    Command::new(BINARY.get_or_init(|| match std::env::var_os(BINARY_VARIABLE) {
        Some(path) => path.into(),
        None => build_ringcache(&["--quiet"]).expect("ringcache builds"),
    }))
}

/// Chooses what `ringcache` runs. It must come before the first use of that.
pub fn use_binary(path: &Path) {
    BINARY.set(path.to_owned()).expect("no binary has been chosen yet");
}

/// Runs `cargo build` with these arguments, and returns where it put `ringcache`.
pub fn build_ringcache(arguments: &[&str]) -> Result<PathBuf> {
    let output = Command::new(env!("CARGO"))
        .args(["build", "--message-format=json-render-diagnostics"])
        .args(arguments)
        .current_dir(workspace_root())
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(output.status.success(), "the build failed; see the errors above");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let executables = messages.map_while(Result::ok).map(|message| message["executable"].clone());
    let mut paths = executables.filter_map(|path| path.as_str().map(PathBuf::from));
    paths.find(|path| path.ends_with("ringcache")).context("cargo built no ringcache binary")
}
