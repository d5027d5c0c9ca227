//! Sampling by a hash of the region. Sampling by time would destroy reuse.

use std::str::FromStr;

use cache_ebpf::{KEEP_ALL, REGION_BYTES, is_sampled};

use crate::units::BLOCK_BYTES;

pub const REGION_BLOCKS: u64 = REGION_BYTES / BLOCK_BYTES;

/// Keeps a fixed share of a disk's regions: the same ones here and in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sampler {
    threshold: u64,
}

impl Sampler {
    pub const ALL: Self = Self { threshold: KEEP_ALL };

    pub fn rate(self) -> f64 {
        self.threshold as f64 / KEEP_ALL as f64
    }

    pub fn threshold(self) -> u64 {
        self.threshold
    }

    pub fn keeps_block(self, block: u64) -> bool {
        self == Self::ALL || is_sampled(block / REGION_BLOCKS, self.threshold)
    }

    /// Keeps seven eighths of the regions that this one keeps.
    pub(super) fn narrowed(self) -> Self {
        Self { threshold: (self.threshold * 7 / 8).max(1) }
    }
}

impl FromStr for Sampler {
    type Err = String;

    /// Parses `1`, `0.01`, `1%` or `1/64`.
    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| text.trim().parse::<f64>().unwrap_or(f64::NAN);
        let rate = match (text.split_once('/'), text.strip_suffix('%')) {
            (Some((kept, of)), _) => number(kept) / number(of),
            (_, Some(percent)) => number(percent) / 100.0,
            _ => number(text),
        };
        if !(1e-6..=1.0).contains(&rate) {
            return Err("a rate lies between 0.000001 and 1; write it like 0.1, 10% or 1/64".into());
        }
        Ok(Self { threshold: (rate * KEEP_ALL as f64) as u64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_parse_in_every_spelling() {
        for text in ["0.25", "1/4", "25%"] {
            assert_eq!(text.parse().map(Sampler::rate), Ok(0.25), "{text}");
        }
        assert_eq!("1".parse(), Ok(Sampler::ALL));
        for text in ["0", "64", "-1", "1/0", "nan", ""] {
            assert!(text.parse::<Sampler>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_rate_holds_for_any_stride() {
        let sampler: Sampler = "1/16".parse().unwrap();
        for stride in [1, 16, 4096] {
            let kept = (0..16_000).filter(|n| sampler.keeps_block(n * stride * REGION_BLOCKS));
            assert!((900..1100).contains(&kept.count()), "{stride}");
        }
    }
}
