//! Sizes and durations, as people write and read them.

use std::time::Duration;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

pub const MILLISECOND_NS: u64 = 1_000_000;
pub const SECOND_NS: u64 = 1_000_000_000;

/// The unit of caching.
pub const BLOCK_BYTES: u64 = 4 * KIB;
/// The smallest unit of I/O on any disk.
pub const SECTOR_BYTES: u64 = 512;

const PREFIXES: [char; 5] = ['K', 'M', 'G', 'T', 'P'];

/// Parses `64M`, `64MiB`, `1.5T` or plain bytes. A bare letter is binary; `MB` is decimal.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("'{text}' is not a size; write it like 512M, 64GiB or 1.5T");
    let upper = text.trim().to_ascii_uppercase();
    let digits_end = upper.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = upper.split_at(digits_end.unwrap_or(upper.len()));
    let unit_bytes = unit_bytes(unit.trim_start()).ok_or_else(invalid)?;
    let too_large = || format!("'{text}' is too large; the limit is 16 EiB");
    if let Ok(whole) = number.parse::<u64>() {
        return whole.checked_mul(unit_bytes).ok_or_else(too_large);
    }
    let bytes = number.parse::<f64>().map_err(|_| invalid())? * unit_bytes as f64;
    if bytes >= u64::MAX as f64 {
        Err(too_large())
    } else if unit_bytes == 1 {
        Err(invalid())
    } else {
        Ok(bytes as u64)
    }
}

fn unit_bytes(unit: &str) -> Option<u64> {
    if matches!(unit, "" | "B") {
        return Some(1);
    }
    let power = PREFIXES.iter().position(|&p| unit.starts_with(p))? as u32 + 1;
    match &unit[1..] {
        "" | "I" | "IB" => Some(1024u64.pow(power)),
        "B" => Some(1000u64.pow(power)),
        _ => None,
    }
}

/// Parses `90s`, `10m` or `2h`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim())
        .map_err(|_| format!("'{text}' is not a duration; write it like 90s, 10m or 2h"))
}

/// Formats a size with a binary unit and at most one decimal, such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(PREFIXES.len());
    if power == 0 {
        return format!("{bytes} B");
    }
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}iB", number.trim_end_matches(".0"), PREFIXES[power - 1])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_in_every_spelling() {
        for text in ["64M", "64m", "64MiB", "64mib", " 64 MiB ", "67108864"] {
            assert_eq!(parse_size(text), Ok(64 * MIB), "{text}");
        }
        assert_eq!(parse_size("1.5T"), Ok(TIB + TIB / 2));
        assert_eq!(parse_size("2GB"), Ok(2_000_000_000));
        assert_eq!(parse_size("0"), Ok(0));
    }

    #[test]
    fn nonsense_is_not_a_size() {
        for text in ["", "M", "-1G", "1,5G", "1.5", "1.2.3G", "1e3", "5Mé", "99999999P"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_print_with_one_decimal() {
        assert_eq!(format_size(0), "0 B");
        assert_eq!(format_size(100 * MIB), "100 MiB");
        assert_eq!(format_size(GIB + GIB / 2), "1.5 GiB");
    }
}
