//! Negotiation. It reads no byte beyond its own, so that the socket can then go to a worker.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::request::{ALLOCATION_ID, Dialect};
use crate::engine::volume::MAX_TRANSFER_BYTES;

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_STARTTLS: u32 = 5;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;
const OPT_STRUCTURED_REPLY: u32 = 8;
const OPT_LIST_META_CONTEXT: u32 = 9;
const OPT_SET_META_CONTEXT: u32 = 10;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;
const ERR_UNSUP: u32 = 1 << 31 | 1;
const ERR_POLICY: u32 = 1 << 31 | 2;
const ERR_INVALID: u32 = 1 << 31 | 3;
const ERR_TLS_REQD: u32 = 1 << 31 | 5;
const ERR_UNKNOWN: u32 = 1 << 31 | 6;
const ERR_SHUTDOWN: u32 = 1 << 31 | 7;

const INFO_EXPORT: u16 = 0;
const INFO_NAME: u16 = 1;
const INFO_BLOCK_SIZE: u16 = 3;

/// Has flags, flush, FUA and several connections.
const COMMON_FLAGS: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 8;
const FLAG_READ_ONLY: u16 = 1 << 1;
const FLAGS_TRIM_AND_ZEROES: u16 = 1 << 5 | 1 << 6;
/// Every read comes in one chunk.
const FLAG_UNFRAGMENTED: u16 = 1 << 7;

const ALLOCATION: &[u8] = b"base:allocation";

const NO_EXPORT: &[u8] = b"no such export; name one of those listed";

const MAX_OPTION_BYTES: u32 = 64 << 10;
const MAX_OPTIONS: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportInfo {
    pub name: String,
    pub size_bytes: u64,
    pub sector_bytes: u64,
    pub preferred_bytes: u64,
    pub is_read_only: bool,
}

fn refused(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The empty name stands for the only export.
pub(super) fn find(mut exports: Vec<ExportInfo>, name: &[u8]) -> Option<ExportInfo> {
    if name.is_empty() && exports.len() == 1 {
        return exports.pop();
    }
    exports.into_iter().find(|export| export.name.as_bytes() == name)
}

/// A string that follows its length, and the rest.
fn split_string(data: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = data.split_first_chunk::<4>()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
}

/// The name in an `INFO` or `GO` option, if the option is well formed.
fn requested_name(data: &[u8]) -> Option<&[u8]> {
    let (name, rest) = split_string(data)?;
    let (count, requests) = rest.split_first_chunk::<2>()?;
    (requests.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(name)
}

/// The name and the queries in an option about contexts, if that is well formed.
fn context_queries(data: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let (name, rest) = split_string(data)?;
    let (count, mut rest) = rest.split_first_chunk::<4>()?;
    let mut queries: Vec<&[u8]> = Vec::new();
    for _ in 0..u32::from_be_bytes(*count) {
        let (query, after) = split_string(rest)?;
        queries.push(query);
        rest = after;
    }
    rest.is_empty().then_some((name, queries))
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

/// TLS holds bytes back until they are flushed.
async fn send(stream: &mut impl Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

fn reply(option: u32, kind: u32, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let numbers = [option, kind, body.len() as u32].map(u32::to_be_bytes).concat();
    [&REPLY_MAGIC.to_be_bytes()[..], &numbers, &body].concat()
}

/// A client that has been greeted. The stream is passed to each step, since TLS replaces it.
pub struct Handshake {
    client_flags: u32,
    options: u32,
    has_tls: bool,
    is_structured: bool,
    /// The export whose holes the client has asked to be told.
    allocation_of: Option<String>,
}

impl Handshake {
    pub async fn greet(stream: &mut impl Stream) -> io::Result<Self> {
        let server_flags = FIXED_NEWSTYLE | NO_ZEROES;
        send(stream, &[b"NBDMAGICIHAVEOPT", &server_flags.to_be_bytes()[..]].concat()).await?;
        let client_flags = stream.read_u32().await?;
        if client_flags & !u32::from(server_flags) != 0 {
            return Err(refused("unknown client flags"));
        }
        Ok(Self {
            client_flags,
            options: 0,
            has_tls: false,
            is_structured: false,
            allocation_of: None,
        })
    }

    async fn next_option(&mut self, stream: &mut impl Stream) -> io::Result<(u32, Vec<u8>)> {
        self.options += 1;
        if self.options > MAX_OPTIONS {
            return Err(refused("too many options"));
        }
        if stream.read_u64().await? != OPTION_MAGIC {
            return Err(refused("not an NBD option"));
        }
        let (option, length) = (stream.read_u32().await?, stream.read_u32().await?);
        if length > MAX_OPTION_BYTES {
            return Err(refused("an option of over 64 KiB"));
        }
        let mut data: Vec<u8> = vec![0; length as usize];
        stream.read_exact(&mut data).await?;
        Ok((option, data))
    }

    /// The specification's FORCEDTLS mode: nothing is told before TLS. Returns whether the client
    /// now starts it, and otherwise it has left.
    pub async fn require_tls(&mut self, stream: &mut impl Stream) -> io::Result<bool> {
        if self.client_flags & u32::from(FIXED_NEWSTYLE) == 0 {
            return Err(refused("the client is too old for TLS"));
        }
        loop {
            let (option, data) = self.next_option(stream).await?;
            let (kind, text): (u32, &[u8]) = match option {
                OPT_EXPORT_NAME => return Err(refused("the client does not use TLS")),
                OPT_STARTTLS if !data.is_empty() => (ERR_INVALID, b"STARTTLS takes no data"),
                OPT_STARTTLS | OPT_ABORT => (REP_ACK, b""),
                _ => (ERR_TLS_REQD, b"this server needs TLS and a client certificate"),
            };
            send(stream, &reply(option, kind, &[text])).await?;
            if kind == REP_ACK {
                self.has_tls = option == OPT_STARTTLS;
                return Ok(self.has_tls);
            }
        }
    }

    /// Returns the export that the client chose, how to answer it, and what `admit` gave for it.
    /// `None` if the client left without one. `exports` hears of the name that is asked for, and gives
    /// none if the server is stopping.
    pub async fn choose<T, Exports: Future<Output = Option<Vec<ExportInfo>>>>(
        mut self,
        stream: &mut impl Stream,
        exports: impl Fn(Option<Vec<u8>>) -> Exports,
        admit: impl Fn() -> Option<T>,
    ) -> io::Result<Option<(ExportInfo, Dialect, T)>> {
        loop {
            let (option, data) = self.next_option(stream).await?;
            if option == OPT_EXPORT_NAME {
                // This option has no way to say no but to hang up.
                let export = exports(Some(data.clone())).await.and_then(|all| find(all, &data));
                let export = export.ok_or_else(|| refused("no such export"))?;
                let admitted = admit().ok_or_else(|| refused("too many connections"))?;
                let padding = if self.client_flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 };
                send(stream, &[self.size_and_flags(&export), vec![0; padding]].concat()).await?;
                return Ok(Some(self.chosen(export, admitted)));
            }
            let named = requested_name(&data).filter(|_| [OPT_INFO, OPT_GO].contains(&option));
            let (mut replies, export) = match exports(named.map(Vec::from)).await {
                None if option != OPT_ABORT => {
                    (reply(option, ERR_SHUTDOWN, &[b"the server is stopping; connect again"]), None)
                }
                all => self.answer(option, &data, all.unwrap_or_default()),
            };
            let chosen = export.filter(|_| option == OPT_GO).and_then(|export| {
                let admitted = admit();
                if admitted.is_none() {
                    replies = reply(option, ERR_POLICY, &[b"too many connections; close some"]);
                }
                Some(self.chosen(export, admitted?))
            });
            send(stream, &replies).await?;
            if option == OPT_ABORT || chosen.is_some() {
                return Ok(chosen);
            }
        }
    }

    fn chosen<T>(&self, export: ExportInfo, admitted: T) -> (ExportInfo, Dialect, T) {
        let dialect = match self.is_structured {
            true if self.allocation_of.as_ref() == Some(&export.name) => Dialect::WithBlockStatus,
            true => Dialect::Structured,
            false => Dialect::Simple,
        };
        (export, dialect, admitted)
    }

    fn size_and_flags(&self, export: &ExportInfo) -> Vec<u8> {
        let own = if export.is_read_only { FLAG_READ_ONLY } else { FLAGS_TRIM_AND_ZEROES };
        let flags = COMMON_FLAGS | own | if self.is_structured { FLAG_UNFRAGMENTED } else { 0 };
        [&export.size_bytes.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }

    fn answer_contexts(&mut self, option: u32, data: &[u8], exports: Vec<ExportInfo>) -> Vec<u8> {
        let selects = option == OPT_SET_META_CONTEXT;
        self.allocation_of.take_if(|_| selects);
        let Some((name, queries)) =
            context_queries(data).filter(|_| self.is_structured || !selects)
        else {
            return reply(
                option,
                ERR_INVALID,
                &[b"this needs structured replies, and lengths that add up"],
            );
        };
        let Some(export) = find(exports, name) else {
            return reply(option, ERR_UNKNOWN, &[NO_EXPORT]);
        };
        let lists_all = !selects && (queries.is_empty() || queries.contains(&&b"base:"[..]));
        if !lists_all && !queries.contains(&ALLOCATION) {
            return reply(option, REP_ACK, &[]);
        }
        let id = if selects { ALLOCATION_ID } else { 0 };
        if selects {
            self.allocation_of = Some(export.name);
        }
        [
            reply(option, REP_META_CONTEXT, &[&id.to_be_bytes(), ALLOCATION]),
            reply(option, REP_ACK, &[]),
        ]
        .concat()
    }

    /// The replies, and the export that they describe.
    fn answer(
        &mut self,
        option: u32,
        data: &[u8],
        exports: Vec<ExportInfo>,
    ) -> (Vec<u8>, Option<ExportInfo>) {
        let mut replies: Vec<u8> = Vec::new();
        let mut reply = |kind: u32, parts: &[&[u8]]| replies.extend(reply(option, kind, parts));
        let mut described: Option<ExportInfo> = None;
        match option {
            OPT_ABORT => reply(REP_ACK, &[]),
            OPT_LIST if data.is_empty() => {
                for ExportInfo { name, .. } in &exports {
                    reply(REP_SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
                }
                reply(REP_ACK, &[]);
            }
            OPT_LIST => reply(ERR_INVALID, &[b"a list request takes no data"]),
            OPT_STRUCTURED_REPLY if data.is_empty() => {
                self.is_structured = true;
                reply(REP_ACK, &[])
            }
            OPT_STRUCTURED_REPLY => reply(ERR_INVALID, &[b"this option takes no data"]),
            OPT_LIST_META_CONTEXT | OPT_SET_META_CONTEXT => {
                return (self.answer_contexts(option, data, exports), None);
            }
            OPT_STARTTLS if self.has_tls => reply(ERR_INVALID, &[b"TLS is in use already"]),
            OPT_STARTTLS => reply(ERR_UNSUP, &[b"TLS needs TCP and --tls-certificates"]),
            OPT_INFO | OPT_GO => match requested_name(data).map(|name| find(exports, name)) {
                None => reply(ERR_INVALID, &[b"the option's lengths do not add up"]),
                Some(None) => reply(ERR_UNKNOWN, &[NO_EXPORT]),
                Some(Some(export)) => {
                    let sizes = [export.sector_bytes, export.preferred_bytes, MAX_TRANSFER_BYTES];
                    let sizes = sizes.map(|bytes| (bytes as u32).to_be_bytes()).concat();
                    reply(REP_INFO, &[&INFO_EXPORT.to_be_bytes(), &self.size_and_flags(&export)]);
                    reply(REP_INFO, &[&INFO_NAME.to_be_bytes(), export.name.as_bytes()]);
                    reply(REP_INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), &sizes]);
                    reply(REP_ACK, &[]);
                    described = Some(export);
                }
            },
            _ => reply(ERR_UNSUP, &[]),
        }
        (replies, described)
    }
}
