//! The peer protocol: a greeting each way, then frames. Numbers are big-endian.

use std::io;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::placement::STRIPE_BYTES;
use super::stripes::{MAX_STRIPE_BITS, Stripes};
use crate::config::cluster::Role;
use crate::device::Zeroing;
use crate::device::buffer::Buffer;
use crate::device::channel::{Reader, violation};
use crate::engine::format::record::HomeVersion;
use crate::engine::volume::MAX_TRANSFER_BYTES;
use crate::units::GIB;

const MAGIC: u64 = u64::from_be_bytes(*b"RINGPEER");
/// It also stands for the placement and the length of a lease, on which all must agree.
const VERSION: u16 = 1;
/// Additions within that version. Each end names its own, and sends only what the other knows.
pub const REVISION: u16 = 1;
/// A node that is this many invalidations behind is cut off.
pub const MAX_BACKLOG: u64 = 4096;
const MAX_GREETING_BYTES: usize = 4096;
pub const FRAME_BYTES: usize = size_of::<Encoded>();
/// The longest range that a frame without data may name.
pub const MAX_RANGE_BYTES: u64 = 8 * GIB;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// The caller's greeting. It is answered with a `Verdict`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hello {
    pub role: Role,
    /// A node's address, or a hash that stands for a gateway.
    pub caller: String,
    /// Rises with each connection that the caller makes.
    pub attempt: u64,
    pub disk: String,
    pub disk_id: u64,
    #[serde(default)]
    pub revision: u16,
}

pub type Verdict = Result<(), String>;

pub async fn send_greeting(
    to: &mut (impl AsyncWrite + Unpin),
    greeting: &impl Serialize,
) -> io::Result<()> {
    let body = serde_json::to_vec(greeting)?;
    let numbers = [VERSION, body.len() as u16].map(u16::to_be_bytes).concat();
    to.write_all(&[&MAGIC.to_be_bytes()[..], &numbers, &body].concat()).await?;
    to.flush().await
}

/// Reads no byte beyond the greeting, so that the socket can then go to a worker.
pub async fn read_greeting<T: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
) -> io::Result<T> {
    if from.read_u64().await? != MAGIC {
        return Err(violation(
            "no greeting of ringcache; check the address, and that both use TLS",
        ));
    }
    let (version, length_bytes) = (from.read_u16().await?, usize::from(from.read_u16().await?));
    if length_bytes > MAX_GREETING_BYTES {
        return Err(violation("a greeting of over 4 KiB"));
    }
    let mut body: Vec<u8> = vec![0; length_bytes];
    from.read_exact(&mut body).await?;
    if version != VERSION {
        let next = "run the same version of ringcache on both";
        return Err(violation(&format!(
            "version {version} of the protocol, not {VERSION}; {next}"
        )));
    }
    serde_json::from_slice(&body).map_err(|_| violation("a malformed greeting"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    /// Its data follows.
    Write,
    Zero(Zeroing),
    Flush,
    /// A node asks for a lease.
    Renew,
    /// A node has taken in every invalidation up to this id.
    Invalidated,

    /// The server's first frame. Its id names the life of the server's kernel, and its load is the
    /// server's revision.
    Ready,
    Done,
    /// Its data follows.
    Data,
    Failed,
    Full,
    /// A node leaves this read to the home.
    Bypass,
    /// A node has no lease.
    Unavailable,
    Invalidate,
    /// The server's last frame. No request that it has not answered was started.
    Goodbye {
        is_flushed: bool,
    },

    /// This and the rest are of revision 1. A `Resumption` follows. The answer is `Data`, with the
    /// pattern of the stripes that have changed, or `Failed` if the home does not know.
    Resume,
    /// A lease. Its offset is the run of the home's version, and its load the number.
    Renewed,
    /// `Data` for which a node has waited for the home.
    Fetched,
}

impl Kind {
    /// By their numbers on the wire.
    pub const ALL: [Self; 21] = {
        use Kind::*;
        [
            Read,
            Write,
            Zero(Zeroing::Discard),
            Zero(Zeroing::MayFree),
            Zero(Zeroing::KeepAllocated),
            Flush,
            Renew,
            Invalidated,
            Ready,
            Done,
            Data,
            Failed,
            Full,
            Bypass,
            Unavailable,
            Invalidate,
            Goodbye { is_flushed: false },
            Goodbye { is_flushed: true },
            Resume,
            Renewed,
            Fetched,
        ]
    };

    fn max_length_bytes(self) -> u64 {
        match self {
            Self::Read | Self::Data | Self::Fetched => STRIPE_BYTES,
            Self::Resume => size_of::<EncodedVersion>() as u64 + MAX_STRIPE_BITS / 8,
            Self::Write => MAX_TRANSFER_BYTES,
            Self::Zero(_) | Self::Invalidate => MAX_RANGE_BYTES,
            _ => 0,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    /// In a node's replies, the part of its load that the stripe makes. It is 0 before revision 1.
    pub heat: u16,
    /// A node's load, in its replies, in thousandths.
    pub load: u32,
    /// A reply has its request's.
    pub id: u64,
    /// Not empty for the kinds that name bytes, and empty for the others.
    pub bytes: Range<u64>,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Encoded {
    kind: U16,
    heat: U16,
    load: U32,
    id: U64,
    offset_bytes: U64,
    length_bytes: U64,
}

impl Frame {
    pub fn new(kind: Kind, id: u64) -> Self {
        Self { kind, heat: 0, load: 0, id, bytes: 0..0 }
    }

    pub fn renewed(id: u64, HomeVersion { run, number }: HomeVersion) -> Self {
        Self { load: number, bytes: run..run, ..Self::new(Kind::Renewed, id) }
    }

    pub fn home_version(&self) -> Option<HomeVersion> {
        let version = HomeVersion { run: self.bytes.start, number: self.load };
        (self.kind == Kind::Renewed && version.run != 0).then_some(version)
    }

    pub fn length_bytes(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    pub fn encode(&self) -> [u8; FRAME_BYTES] {
        let number = Kind::ALL.iter().take_while(|&&kind| kind != self.kind).count() as u16;
        zerocopy::transmute!(Encoded {
            kind: number.into(),
            heat: self.heat.into(),
            load: self.load.into(),
            id: self.id.into(),
            offset_bytes: self.bytes.start.into(),
            length_bytes: self.length_bytes().into(),
        })
    }

    pub fn decode(bytes: [u8; FRAME_BYTES]) -> Option<Self> {
        let encoded: Encoded = zerocopy::transmute!(bytes);
        let kind = *Kind::ALL.get(usize::from(encoded.kind.get()))?;
        let (start, length_bytes) = (encoded.offset_bytes.get(), encoded.length_bytes.get());
        let most_bytes = kind.max_length_bytes();
        let is_sound = (most_bytes.min(1)..=most_bytes).contains(&length_bytes);
        let bytes = start..start.checked_add(length_bytes).filter(|_| is_sound)?;
        let (heat, load) = (encoded.heat.get(), encoded.load.get());
        Some(Self { kind, heat, load, id: encoded.id.get(), bytes })
    }

    pub async fn read(reader: &mut Reader) -> io::Result<Self> {
        Self::decode(reader.header().await?).ok_or_else(|| violation("a malformed frame"))
    }

    pub fn unexpected(&self) -> io::Error {
        violation(&format!("an unexpected frame, {:?}", self.kind))
    }
}

/// What a node still has from earlier connections.
pub struct Resumption {
    pub version: HomeVersion,
    pub stripes: Stripes,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct EncodedVersion {
    run: U64,
    number: U32,
}

impl Resumption {
    pub fn encode(&self) -> Buffer {
        let HomeVersion { run, number } = self.version;
        let version = EncodedVersion { run: run.into(), number: number.into() };
        let bytes = [version.as_bytes(), &self.stripes.0].concat();
        let mut buffer = Buffer::new(bytes.len());
        buffer.bytes_mut().copy_from_slice(&bytes);
        buffer
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (EncodedVersion { run, number }, stripes) =
            EncodedVersion::read_from_prefix(bytes).ok()?;
        let version = HomeVersion { run: run.get(), number: number.get() };
        Some(Self { version, stripes: Stripes(stripes.to_vec()) })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn each_kind_takes_lengths_up_to_its_bound() {
        for kind in Kind::ALL {
            let frame =
                |length: u64| Frame { kind, heat: 2, load: 3, id: 4, bytes: 512..512 + length };
            let most = kind.max_length_bytes();
            assert_eq!(Frame::decode(frame(most).encode()), Some(frame(most)));
            assert_eq!(Frame::decode(frame(most + 1).encode()), None);
            assert_eq!(Frame::decode(frame(0).encode()).is_some(), most == 0);
        }
    }

    #[test]
    fn another_version_is_named() {
        let read = |bytes: &[u8]| read_greeting::<u8>(&mut &*bytes).now_or_never().unwrap();
        assert_eq!(read(b"RINGPEER\0\x01\0\x017").unwrap(), 7);
        assert!(read(b"RINGPEER\0\x02\0\x017").unwrap_err().to_string().contains("version 2"));
    }
}
