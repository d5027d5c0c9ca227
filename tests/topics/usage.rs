//! What every subcommand shares.

use support::{Run, ringcache};

#[test]
fn wrong_usage_exits_with_2() {
    assert!(ringcache().fails_with(2).contains("Usage"));
    assert!(ringcache().arg("--no-such-flag").fails_with(2).contains("--no-such-flag"));
}

#[test]
fn the_version_is_printed() {
    let expected = format!("ringcache {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(ringcache().arg("--version").succeeds(), expected);
}
