//! `nbd://HOST[:PORT]/EXPORT` and `nbd+unix:///EXPORT?socket=PATH`, and the same with `nbds` for TLS.

use std::fmt;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::device::tcp;

const DEFAULT_PORT: u16 = 10809;
/// Where libnbd looks too.
const DEFAULT_CERTIFICATES: &str = "/etc/pki/libnbd";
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
    /// Present for TLS.
    pub security: Option<Security>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Security {
    /// An absolute path.
    certificates: Option<PathBuf>,
    /// What the server's certificate must name, in place of its host.
    pub hostname: Option<String>,
}

impl Security {
    pub fn certificates(&self) -> &Path {
        self.certificates.as_deref().unwrap_or(DEFAULT_CERTIFICATES.as_ref())
    }
}

impl NbdUri {
    /// `None` if the path is not meant as an NBD URI.
    pub fn of(path: &Path) -> Option<Result<Self, String>> {
        let text = path.to_str()?;
        let (scheme, rest) = text.split_once("://")?;
        let next = match scheme.split('+').next()? {
            "nbd" => "write nbd://HOST[:PORT]/EXPORT or nbd+unix:///EXPORT?socket=PATH",
            "nbds" => "write nbds://HOST[:PORT]/EXPORT?tls-certificates=DIR",
            _ => return None,
        };
        Some(Self::parse(scheme, rest).ok_or_else(|| format!("cannot use {text:?}; {next}")))
    }

    fn parse(scheme: &str, rest: &str) -> Option<Self> {
        let decode = |text: &str| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, export) = rest.split_once('/').unwrap_or((rest, ""));
        let (scheme, transport) = scheme.split_at(scheme.find('+').unwrap_or(scheme.len()));
        let (mut socket, mut security) = (None, (scheme == "nbds").then(Security::default));
        for parameter in query.split('&').filter(|_| !query.is_empty()) {
            let (key, value) = parameter.split_once('=')?;
            let path = || std::path::absolute(decode(value)?).ok();
            let is_repeated = match key {
                "socket" => socket.replace(path()?).is_some(),
                "tls-certificates" => security.as_mut()?.certificates.replace(path()?).is_some(),
                "tls-hostname" => security.as_mut()?.hostname.replace(decode(value)?).is_some(),
                _ => return None,
            };
            (!is_repeated).then_some(())?;
        }
        let server = match (transport, socket) {
            ("", None) => {
                let (host, port) = tcp::host_and_port(authority, Some(DEFAULT_PORT))?;
                Server::Tcp(host.to_ascii_lowercase(), port)
            }
            ("+unix", Some(path)) if authority.is_empty() => Server::Unix(path),
            _ => return None,
        };
        let export = decode(export).filter(|it| it.len() <= MAX_NAME_BYTES)?;
        Some(Self { server, export, security })
    }

    /// It leaves TLS out, so that a disk keeps its cached data when that is turned on.
    pub fn identity(&self) -> String {
        Self { security: None, ..self.clone() }.to_string()
    }
}

/// One spelling for each URI.
impl fmt::Display for NbdUri {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.security.is_some() { "nbds" } else { "nbd" };
        let export = utf8_percent_encode(&self.export, ESCAPED);
        let socket = match &self.server {
            Server::Tcp(host, port) => {
                write!(out, "{scheme}://{}/{export}", tcp::address(host, *port)).map(|()| None)
            }
            Server::Unix(path) => write!(out, "{scheme}+unix:///{export}").map(|()| Some(path)),
        }?;
        let Security { certificates, hostname } = self.security.clone().unwrap_or_default();
        let values =
            [socket.cloned(), certificates].map(|it| Some(it?.to_string_lossy().into_owned()));
        let keys = ["socket", "tls-certificates", "tls-hostname"].into_iter();
        let given =
            keys.zip(values.into_iter().chain([hostname])).filter_map(|it| Some((it.0, it.1?)));
        given.zip(['?', '&', '&']).try_for_each(|((key, value), mark)| {
            write!(out, "{mark}{key}={}", utf8_percent_encode(&value, ESCAPED))
        })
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
            (
                "nbds://a?tls-hostname=b&tls-certificates=/c",
                "nbds://a:10809/?tls-certificates=/c&tls-hostname=b",
            ),
            ("nbds+unix://?tls-hostname=b&socket=/s", "nbds+unix:///?socket=/s&tls-hostname=b"),
            ("nbd+unix://?socket=/run/a%26b", "nbd+unix:///?socket=/run/a%26b"),
        ] {
            assert_eq!(spelt(given), Some(Ok(expected.to_owned())));
            assert_eq!(spelt(expected), Some(Ok(expected.to_owned())));
        }
    }

    #[test]
    fn other_forms_are_refused_and_paths_left_alone() {
        for text in [
            "nbd://",
            "nbd://a:b/",
            "nbd://a/?tls=on",
            "nbd+unix:///a",
            "nbd://a/?tls-certificates=/c",
            "nbds://a/?tls-verify-peer=false",
        ] {
            assert!(matches!(spelt(text), Some(Err(_))), "{text}");
        }
        assert_eq!(
            [spelt("/dev/nbd0"), spelt("nbd.img"), spelt("nbd-old://a")],
            [None, None, None]
        );
    }
}
