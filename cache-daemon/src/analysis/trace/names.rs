//! The names in a trace's `disk` and `category` columns.

use std::collections::HashMap;

use super::quoted;
use crate::model::owner::name_from_bytes;

/// As in the probe, `kworker/u8:2` is `kworker`. Tracers have two marks for an unknown process.
pub(super) fn owner_of(process: &[u8]) -> &[u8] {
    let name = process.split(|&byte| byte == b'/').next();
    name.filter(|name| !matches!(*name, b"?" | b"<...>" | b"(null)")).unwrap_or_default()
}

/// Names are taken as they are spelt. This notices spellings that were probably not meant.
#[derive(Default)]
pub(super) struct Spellings {
    by_folded: HashMap<String, String>,
    /// A warning that has yet to be given.
    pub doubt: Option<String>,
}

impl Spellings {
    /// The text of a name that is new to its column.
    pub(super) fn admit(&mut self, bytes: &[u8]) -> String {
        let name = name_from_bytes(bytes);
        let folded = name.trim_matches(|c: char| !c.is_alphanumeric()).to_lowercase();
        let first = self.by_folded.entry(folded).or_insert_with(|| name.clone());
        if name.as_bytes() != bytes {
            let advice = "its other bytes are shown as \\xNN; save the trace as UTF-8";
            self.doubt = Some(format!("{} is not UTF-8, so {advice}", quoted(bytes)));
        } else if *first != name {
            let (first, name) = (quoted(first.as_bytes()), quoted(bytes));
            let advice = "spell them alike if they are one";
            self.doubt = Some(format!("{name} and {first} are counted apart; {advice}"));
        }
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn look_alikes_and_legacy_encodings_raise_a_doubt() {
        for (name, doubt) in [
            (&b"sdc"[..], None),
            (b"SDB", Some("'SDB' and 'sdb' are counted apart")),
            (b"sdb.", Some("'sdb.' and 'sdb' are counted apart")),
            (b"caf\xe9", Some("is not UTF-8")),
        ] {
            let mut spellings = Spellings::default();
            spellings.admit(b"sdb");
            spellings.admit(name);
            assert_eq!(spellings.doubt.is_some(), doubt.is_some());
            assert!(spellings.doubt.unwrap_or_default().contains(doubt.unwrap_or_default()));
        }
    }
}
