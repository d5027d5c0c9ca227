//! Negotiation. It reads no byte beyond its own, so that the socket can then go to a worker.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::engine::volume::MAX_TRANSFER_BYTES;
use crate::units::BLOCK_BYTES;

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

const OPT_EXPORT_NAME: u32 = 1;
const OPT_ABORT: u32 = 2;
const OPT_LIST: u32 = 3;
const OPT_INFO: u32 = 6;
const OPT_GO: u32 = 7;

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const ERR_UNSUP: u32 = 1 << 31 | 1;
const ERR_INVALID: u32 = 1 << 31 | 3;
const ERR_UNKNOWN: u32 = 1 << 31 | 6;

const INFO_EXPORT: u16 = 0;
const INFO_NAME: u16 = 1;
const INFO_BLOCK_SIZE: u16 = 3;

/// Has flags, flush, FUA, trim, write-zeroes and several connections.
const TRANSMISSION_FLAGS: u16 = 1 | 1 << 2 | 1 << 3 | 1 << 5 | 1 << 6 | 1 << 8;

const MAX_OPTION_BYTES: u32 = 64 << 10;
const MAX_OPTIONS: u32 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExportInfo {
    pub name: String,
    pub size_bytes: u64,
    pub sector_bytes: u64,
}

fn refused(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The empty name stands for the only export.
fn find(mut exports: Vec<ExportInfo>, name: &[u8]) -> Option<ExportInfo> {
    if name.is_empty() && exports.len() == 1 {
        return exports.pop();
    }
    exports.into_iter().find(|export| export.name.as_bytes() == name)
}

/// The name in an `INFO` or `GO` option, if the option is well formed.
fn requested_name(data: &[u8]) -> Option<&[u8]> {
    let (length, rest) = data.split_first_chunk::<4>()?;
    let (name, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    let (count, requests) = rest.split_first_chunk::<2>()?;
    (requests.len() == 2 * usize::from(u16::from_be_bytes(*count))).then_some(name)
}

/// Returns the export that the client chose, or `None` if it left without one.
pub async fn negotiate(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    exports: impl Fn() -> Vec<ExportInfo>,
) -> io::Result<Option<ExportInfo>> {
    let server_flags = FIXED_NEWSTYLE | NO_ZEROES;
    stream.write_all(&[b"NBDMAGICIHAVEOPT", &server_flags.to_be_bytes()[..]].concat()).await?;
    let client_flags = stream.read_u32().await?;
    if client_flags & !u32::from(server_flags) != 0 {
        return Err(refused("unknown client flags"));
    }
    for _ in 0..MAX_OPTIONS {
        if stream.read_u64().await? != OPTION_MAGIC {
            return Err(refused("not an NBD option"));
        }
        let (option, length) = (stream.read_u32().await?, stream.read_u32().await?);
        if length > MAX_OPTION_BYTES {
            return Err(refused("an option of over 64 KiB"));
        }
        let mut data: Vec<u8> = vec![0; length as usize];
        stream.read_exact(&mut data).await?;
        if option == OPT_EXPORT_NAME {
            // This option has no way to say no but to hang up.
            let export = find(exports(), &data).ok_or_else(|| refused("no such export"))?;
            let padding = if client_flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 };
            stream.write_all(&[size_and_flags(&export), vec![0; padding]].concat()).await?;
            return Ok(Some(export));
        }
        let (replies, chosen) = answer(option, &data, exports());
        stream.write_all(&replies).await?;
        if option == OPT_ABORT || option == OPT_GO && chosen.is_some() {
            return Ok(chosen);
        }
    }
    Err(refused("too many options"))
}

fn size_and_flags(export: &ExportInfo) -> Vec<u8> {
    [&export.size_bytes.to_be_bytes()[..], &TRANSMISSION_FLAGS.to_be_bytes()].concat()
}

fn answer(option: u32, data: &[u8], exports: Vec<ExportInfo>) -> (Vec<u8>, Option<ExportInfo>) {
    let mut replies: Vec<u8> = Vec::new();
    let mut reply = |kind: u32, parts: &[&[u8]]| {
        let body = parts.concat();
        replies.extend(REPLY_MAGIC.to_be_bytes());
        replies.extend([option, kind, body.len() as u32].map(u32::to_be_bytes).concat());
        replies.extend(body);
    };
    let mut chosen: Option<ExportInfo> = None;
    match option {
        OPT_ABORT => reply(REP_ACK, &[]),
        OPT_LIST if data.is_empty() => {
            for ExportInfo { name, .. } in &exports {
                reply(REP_SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
            }
            reply(REP_ACK, &[]);
        }
        OPT_LIST => reply(ERR_INVALID, &[b"a list request takes no data"]),
        OPT_INFO | OPT_GO => match requested_name(data).map(|name| find(exports, name)) {
            None => reply(ERR_INVALID, &[b"the option's lengths do not add up"]),
            Some(None) => reply(ERR_UNKNOWN, &[b"no such export; name one of those listed"]),
            Some(Some(export)) => {
                let sizes = [export.sector_bytes, BLOCK_BYTES, MAX_TRANSFER_BYTES];
                let sizes = sizes.map(|bytes| (bytes as u32).to_be_bytes()).concat();
                reply(REP_INFO, &[&INFO_EXPORT.to_be_bytes(), &size_and_flags(&export)]);
                reply(REP_INFO, &[&INFO_NAME.to_be_bytes(), export.name.as_bytes()]);
                reply(REP_INFO, &[&INFO_BLOCK_SIZE.to_be_bytes(), &sizes]);
                reply(REP_ACK, &[]);
                chosen = Some(export);
            }
        },
        _ => reply(ERR_UNSUP, &[]),
    }
    (replies, chosen)
}
