//! The kernel's letters for a request, such as `RA` and `FWFSM`.

use super::{Row, quoted};
use crate::model::access::Op;
use crate::model::category::Kind;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Rwbs {
    /// A read, a write or a discard. `None` for a bare flush and for other commands.
    pub transfer: Option<Op>,
    pub flushes_before: bool,
    pub flushes_after: bool,
    pub kind: Kind,
}

impl Rwbs {
    pub(super) fn parse(word: &[u8]) -> Option<Self> {
        let mut letters = [0; 10];
        let letters = letters.get_mut(..word.len())?;
        letters.copy_from_slice(word);
        letters.make_ascii_uppercase();
        // An F before the operation is PREFLUSH, or the flush itself. One after it is FUA.
        let flushes_before = *letters.first()? == b'F';
        let (transfer, flags) = match &letters[usize::from(flushes_before)..] {
            // Zeroing moves no data, and the probe too takes it for a discard.
            [b'W', b'Z', flags @ ..] | [b'D', flags @ ..] => (Some(Op::Discard), flags),
            [b'W', flags @ ..] => (Some(Op::Write), flags),
            [b'R', flags @ ..] => (Some(Op::Read), flags),
            [b'N' | b'F' | b'B', flags @ ..] => (None, flags),
            [b'Z', b'A' | b'R' | b'F' | b'O' | b'C', ..] => return Some(Self::default()),
            flags if flushes_before => (None, flags),
            _ => return None,
        };
        let kind = match () {
            () if flags.contains(&b'M') => Kind::Metadata,
            () if flags.contains(&b'A') => Kind::ReadAhead,
            () => Kind::Data,
        };
        // The barrier of kernels before 2.6.37 had a flush on either side.
        let is_barrier = transfer == Some(Op::Write) && flags.contains(&b'B');
        flags.iter().all(|flag| b"FASMEBUP".contains(flag)).then_some(Self {
            transfer,
            flushes_before: flushes_before || is_barrier,
            flushes_after: transfer == Some(Op::Write) && (flags.contains(&b'F') || is_barrier),
            kind,
        })
    }

    pub(super) fn read(word: &[u8]) -> Result<Self, String> {
        // Vendors' kernels add flags of their own.
        let is_known = |letter: &u8| b"RWDNFZASM".contains(&letter.to_ascii_uppercase());
        let known = || Self::parse(&word.iter().copied().filter(is_known).collect::<Vec<u8>>());
        Self::parse(word)
            .or_else(|| word.first().filter(|it| is_known(it)).and_then(|_| known()))
            .ok_or_else(|| format!("the operation is {}; write R, W, D or F", quoted(word)))
    }

    pub(super) fn of(op: Op) -> Self {
        match op {
            Op::Flush => Self { flushes_before: true, ..Self::default() },
            _ => Self { transfer: Some(op), ..Self::default() },
        }
    }

    /// `None` if nothing is moved and nothing flushed.
    pub(super) fn row<'a>(
        self,
        time_ns: u64,
        offset_bytes: u64,
        length_bytes: u64,
    ) -> Option<Row<'a>> {
        let Self { flushes_before, flushes_after, kind, .. } = self;
        let Some(op) = self.transfer.filter(|_| length_bytes > 0) else {
            return flushes_before.then(|| Row::new(time_ns, Op::Flush, 0, 0));
        };
        let row = Row::new(time_ns, op, offset_bytes, length_bytes);
        Some(Row { flushes_before, flushes_after, kind, ..row })
    }
}
