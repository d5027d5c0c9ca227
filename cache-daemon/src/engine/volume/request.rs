//! What every front end asks of a disk, and the one dispatcher.

use std::io;
use std::ops::Range;
use std::rc::Rc;

use super::{MAX_TRANSFER_BYTES, Volume};
use crate::device::Zeroing;
use crate::engine::payload::Payload;
use crate::engine::stats::RequestKind;

/// With `fua`, the change is on stable storage before the reply.
pub enum Request {
    Read { bytes: Range<u64> },
    Write { payload: Payload, fua: bool },
    Zero { bytes: Range<u64>, how: Zeroing, fua: bool },
    Flush,
}

impl Request {
    fn kind_and_bytes(&self) -> (RequestKind, &Range<u64>) {
        match self {
            Self::Read { bytes } => (RequestKind::Read, bytes),
            Self::Write { payload, .. } => (RequestKind::Write, &payload.bytes),
            Self::Zero { bytes, how: Zeroing::Discard, .. } => (RequestKind::Discard, bytes),
            Self::Zero { bytes, .. } => (RequestKind::WriteZeroes, bytes),
            Self::Flush => (RequestKind::Flush, &(0..0)),
        }
    }
}

pub enum Reply {
    Data(Payload),
    Done,
}

impl Reply {
    /// The bytes that a read asked for. Other replies have none.
    pub fn data(&self) -> &[u8] {
        match self {
            Self::Data(payload) => payload.buffer.part(payload.part()),
            Self::Done => &[],
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    #[error("the request is too long, or is not for whole sectors of the disk")]
    InvalidRange,
    #[error("the write goes beyond the disk's end")]
    BeyondEnd,
    #[error("the disk is read-only")]
    ReadOnly,
    #[error(transparent)]
    NoSpace(io::Error),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for VolumeError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::NoSpace(error),
            // With an error number, it is a writable disk's filesystem that has failed.
            ReadOnlyFilesystem if error.raw_os_error().is_none() => Self::ReadOnly,
            _ => Self::Io(error),
        }
    }
}

impl Volume {
    /// A request's bytes, if `submit` would take them. Lets a front end refuse before it allocates.
    pub fn check_request(
        &self,
        kind: RequestKind,
        offset_bytes: u64,
        length_bytes: u64,
    ) -> Result<Range<u64>, VolumeError> {
        use RequestKind::{Flush, Read, Write, WriteZeroes};
        let is_beyond_end = offset_bytes.saturating_add(length_bytes) > self.size_bytes();
        match kind {
            Flush => Ok(0..0),
            Write | WriteZeroes if is_beyond_end => Err(VolumeError::BeyondEnd),
            Read | Write if length_bytes > MAX_TRANSFER_BYTES => Err(VolumeError::InvalidRange),
            _ => self.check_range(offset_bytes, length_bytes).ok_or(VolumeError::InvalidRange),
        }
    }

    /// Performs a request, and counts it with its latency from this call on.
    pub fn submit(
        self: &Rc<Self>,
        request: Request,
    ) -> impl Future<Output = Result<Reply, VolumeError>> + use<> {
        self.clone().submit_since(self.runtime().now_ns(), request)
    }

    /// `submit`, for a request whose latency includes a wait in its front end.
    pub async fn submit_since(
        self: Rc<Self>,
        arrived_ns: u64,
        request: Request,
    ) -> Result<Reply, VolumeError> {
        let (kind, bytes) = request.kind_and_bytes();
        let length_bytes = bytes.end.wrapping_sub(bytes.start);
        (self.check_request(kind, bytes.start, length_bytes))
            .inspect_err(|_| self.count_request(kind, arrived_ns, false))?;
        self.count_uncached_work(&request, arrived_ns);
        // The boxes keep a read's task small.
        let result = match request {
            Request::Read { bytes } => self.read(bytes).await.map(Reply::Data),
            Request::Write { payload, fua } => {
                Box::pin(self.write(payload, fua)).await.map(|()| Reply::Done)
            }
            Request::Zero { bytes, how, fua } => {
                Box::pin(self.zero(bytes, how, fua)).await.map(|()| Reply::Done)
            }
            Request::Flush => Box::pin(self.flush()).await.map(|()| Reply::Done),
        };
        // A request that a halt overtook may have used the broken log.
        let result = self.disk.check_running().and(result);
        self.count_request(kind, arrived_ns, result.is_ok());
        Ok(result?)
    }

    fn count_uncached_work(&self, request: &Request, now_ns: u64) {
        let (done, (kind, bytes)) = (&self.stats().uncached_work, request.kind_and_bytes());
        if kind == RequestKind::Read {
            return self.uncached_work.read(bytes, done);
        }
        self.uncached_work.change(done, |meter| {
            if kind != RequestKind::Discard && !bytes.is_empty() {
                meter.write(bytes.clone(), now_ns);
            }
            if let Request::Flush
            | Request::Write { fua: true, .. }
            | Request::Zero { fua: true, .. } = request
            {
                meter.flush();
            }
        });
    }

    /// A front end calls this only for a request that it answers itself.
    pub fn count_request(&self, kind: RequestKind, arrived_ns: u64, succeeded: bool) {
        let latency_ns = self.runtime().now_ns() - arrived_ns;
        self.stats().requests[kind as usize].record(latency_ns, succeeded);
    }
}
