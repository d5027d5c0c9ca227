//! Categories: groups of requests that are expected to deserve the same admission policy.

use super::access::Op;
use crate::units::KIB;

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

/// Finds the pattern and size class of one disk's requests.
#[derive(Clone, Debug)]
pub struct Classifier {
    /// Where recent reads and writes ended, most recent first.
    stream_ends: [[u64; STREAMS]; 2],
}

impl Default for Classifier {
    fn default() -> Self {
        Self { stream_ends: [[u64::MAX; STREAMS]; 2] }
    }
}

impl Classifier {
    /// The category of the next request, with no owner and as plain data.
    pub fn classify(&mut self, op: Op, offset_bytes: u64, length_bytes: u64) -> Category {
        let ends = &mut self.stream_ends[usize::from(op != Op::Read)];
        let stream = ends.iter().position(|&end| end == offset_bytes);
        ends.copy_within(..stream.unwrap_or(STREAMS - 1), 1);
        ends[0] = offset_bytes.saturating_add(length_bytes);
        Category {
            pattern: stream.map_or(Pattern::Random, |_| Pattern::Sequential),
            size: SizeClass::of(length_bytes),
            ..Category::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
