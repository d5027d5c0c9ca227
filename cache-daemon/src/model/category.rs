//! Categories: groups of requests that are expected to deserve the same admission policy.

use crate::units::KIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    /// Discard or write-zeroes: the old bytes are gone, and no new ones are worth caching.
    Discard,
    /// It has no bytes. A write with FUA is a write and then a flush. Only observations and traces
    /// have flushes: the engine keeps them from its models.
    Flush,
}

impl Op {
    pub fn moves_data(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

/// Who issued a request. The source of the accesses keeps the names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OwnerId(pub u16);

impl OwnerId {
    pub const UNKNOWN: Self = Self(0);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    #[default]
    Data,
    Metadata,
    ReadAhead,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Pattern {
    #[default]
    Random,
    Sequential,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum SizeClass {
    #[default]
    Small,
    Medium,
    Large,
}

impl SizeClass {
    pub fn of(length_bytes: u64) -> Self {
        match length_bytes.div_ceil(KIB) {
            ..=8 => Self::Small,
            9..64 => Self::Medium,
            64.. => Self::Large,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Category {
    pub owner: OwnerId,
    pub kind: Kind,
    pub pattern: Pattern,
    pub size: SizeClass,
}

impl Category {
    /// Such as `random/small`, or `postgres/metadata/random/small` with an owner and a kind.
    pub fn name(&self, owner_name: Option<&str>) -> String {
        let kind = match self.kind {
            Kind::Data => None,
            Kind::Metadata => Some("metadata"),
            Kind::ReadAhead => Some("read-ahead"),
        };
        let pattern = match self.pattern {
            Pattern::Random => "random",
            Pattern::Sequential => "sequential",
        };
        let size = match self.size {
            SizeClass::Small => "small",
            SizeClass::Medium => "medium",
            SizeClass::Large => "large",
        };
        let parts = [owner_name, kind, Some(pattern), Some(size)];
        parts.into_iter().flatten().collect::<Vec<&str>>().join("/")
    }
}

/// How many interleaved sequential streams of each direction are told apart.
const STREAMS: usize = 16;

/// Where recent requests ended, most recent first.
#[derive(Clone, Debug)]
struct Streams([u64; STREAMS]);

impl Default for Streams {
    fn default() -> Self {
        Self([u64::MAX; STREAMS])
    }
}

impl Streams {
    fn continues(&mut self, offset_bytes: u64, length_bytes: u64) -> bool {
        let stream = self.0.iter().position(|&end| end == offset_bytes);
        // A copy of a fixed length needs no call.
        match stream {
            None => self.0.copy_within(..STREAMS - 1, 1),
            Some(0) => {}
            Some(stream) => self.0.copy_within(..stream, 1),
        }
        self.0[0] = offset_bytes.saturating_add(length_bytes);
        stream.is_some()
    }
}

/// Finds the pattern and size class of one disk's requests.
#[derive(Clone, Debug, Default)]
pub struct Classifier {
    /// Of reads, and of writes.
    all: [Streams; 2],
    /// Large requests are also followed apart, or many small ones would hide a scan.
    large: [Streams; 2],
}

impl Classifier {
    /// The category of the next request, with no owner and as plain data.
    #[inline]
    pub fn classify(&mut self, op: Op, offset_bytes: u64, length_bytes: u64) -> Category {
        if op == Op::Flush {
            return Category::default();
        }
        let (direction, size) = (usize::from(op != Op::Read), SizeClass::of(length_bytes));
        let mut continues = self.all[direction].continues(offset_bytes, length_bytes);
        if size == SizeClass::Large {
            continues |= self.large[direction].continues(offset_bytes, length_bytes);
        }
        Category {
            pattern: if continues { Pattern::Sequential } else { Pattern::Random },
            size,
            ..Category::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_is_followed_among_many_random_reads() {
        let (mut classifier, mut random) = (Classifier::default(), fastrand::Rng::with_seed(1));
        let is_sequential = |step: &u64| {
            for _ in 0..200 {
                classifier.classify(Op::Read, random.u64(1 << 30..1 << 40) * 4096, 4096);
            }
            classifier.classify(Op::Read, step << 20, 1 << 20).pattern == Pattern::Sequential
        };
        assert_eq!((0..200).filter(is_sequential).count(), 199);
    }

    #[test]
    fn interleaved_streams_are_sequential() {
        let mut classifier = Classifier::default();
        let mut name = |offset, length| classifier.classify(Op::Read, offset, length).name(None);
        assert_eq!(name(0, 65536), "random/large");
        assert_eq!(name(1 << 30, 4096), "random/small");
        assert_eq!(name(65536, 16384), "sequential/medium");
        assert_eq!(name((1 << 30) + 4096, 4096), "sequential/small");
    }
}
