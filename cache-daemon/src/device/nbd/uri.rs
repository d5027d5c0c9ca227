//! `nbd://HOST[:PORT]/EXPORT` and `nbd+unix:///EXPORT?socket=PATH`.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::device::tcp;

const DEFAULT_PORT: u16 = 10809;
const MAX_NAME_BYTES: usize = 4096;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Server {
    Tcp(String, u16),
    /// An absolute path.
    Unix(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NbdUri {
    pub server: Server,
    pub export: String,
}

impl NbdUri {
    /// `None` if the path is not meant as an NBD URI.
    pub fn of(path: &Path) -> Option<Result<Self, String>> {
        let text = path.to_str()?;
        let (scheme, rest) = text.split_once("://")?;
        let next = match scheme.split('+').next()? {
            "nbd" => "write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=PATH",
            "nbds" => "TLS to a disk is not supported, so use nbd:// through a tunnel",
            _ => return None,
        };
        Some(Self::parse(scheme, rest).ok_or_else(|| format!("cannot use {text:?}; {next}")))
    }

    fn parse(scheme: &str, rest: &str) -> Option<Self> {
        let decode = |text: &str| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let server = match scheme {
            "nbd" if query.is_empty() => {
                let (host, port) = tcp::host_and_port(authority, Some(DEFAULT_PORT))?;
                Server::Tcp(host.to_ascii_lowercase(), port)
            }
            "nbd+unix" if authority.is_empty() && !query.contains('&') => {
                Server::Unix(std::path::absolute(decode(query.strip_prefix("socket=")?)?).ok()?)
            }
            _ => return None,
        };
        Some(Self { server, export: decode(export).filter(|it| it.len() <= MAX_NAME_BYTES)? })
    }
}

/// One spelling for each export, which also serves as its identity.
impl fmt::Display for NbdUri {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let export = utf8_percent_encode(&self.export, ESCAPED);
        match &self.server {
            Server::Tcp(host, port) => write!(out, "nbd://{}/{export}", tcp::address(host, *port)),
            Server::Unix(path) => {
                let path = path.to_string_lossy();
                write!(out, "nbd+unix:///{export}?socket={}", utf8_percent_encode(&path, ESCAPED))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelt(text: &str) -> Option<Result<String, String>> {
        Some(NbdUri::of(Path::new(text))?.map(|uri| uri.to_string()))
    }

    #[test]
    fn each_export_has_one_spelling() {
        for (given, expected) in [
            ("nbd://Store", "nbd://store:10809/"),
            ("nbd://[::1]/a%20b", "nbd://[::1]:10809/a%20b"),
            ("nbd://[::1]:7//a", "nbd://[::1]:7//a"),
            ("nbd+unix://?socket=/run/a%26b", "nbd+unix:///?socket=/run/a%26b"),
        ] {
            assert_eq!(spelt(given), Some(Ok(expected.to_owned())));
            assert_eq!(spelt(expected), Some(Ok(expected.to_owned())));
        }
    }

    #[test]
    fn other_forms_are_refused_and_paths_left_alone() {
        for text in ["nbd://", "nbd://a:b/", "nbd://a/?tls=on", "nbd+unix:///a", "nbds://a/"] {
            assert!(matches!(spelt(text), Some(Err(_))), "{text}");
        }
        assert_eq!(
            [spelt("/dev/nbd0"), spelt("nbd.img"), spelt("nbd-old://a")],
            [None, None, None]
        );
    }
}
