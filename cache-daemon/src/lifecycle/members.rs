//! Which of the devices of one cache are believed. Nothing here does I/O; docs/trust.md has it as
//! a table.

use super::markers::{MembersNote, Note};
use crate::engine::format::superblock::Superblock;

/// Why the newest device that is there may lack writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Distrust {
    #[error("the cache has gone on without it")]
    Stale,
    #[error("its other member is not there, and the state folder does not say which is the newer")]
    Unconfirmed,
    #[error("its two members have been used apart, and the state folder does not say which counts")]
    UsedApart,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Indices of the devices that have every write, the newest first. Never empty.
    pub current: Vec<usize>,
    pub distrust: Option<Distrust>,
}

/// An older copy of a member has its id too.
fn names(note: &MembersNote, device: &Superblock) -> bool {
    note.has(device.membership.id) && device.epoch >= note.epoch
}

/// Whether a member that the note has never heard of has gone on without those that it names.
fn is_outdated(note: &MembersNote, found: &[Superblock]) -> bool {
    let is_known = |id: u64| note.has(id) || note.left.contains(&id) || note.given_up.contains(&id);
    let newest_named = found.iter().filter(|it| names(note, it)).max_by_key(|it| it.epoch);
    newest_named.is_some_and(|named| {
        found.iter().any(|Superblock { epoch, membership, .. }| {
            // A crash can leave a member that joins one step ahead.
            let slack = u64::from(membership.has(named.membership.id));
            !is_known(membership.id) && *epoch > named.epoch + slack
        })
    })
}

/// `found` is not empty, and has one cache's superblocks. Of two that are equal, the first counts.
pub fn judge(found: &[Superblock], note: &Note<MembersNote>) -> Verdict {
    let note = note.found().filter(|note| !is_outdated(note, found));
    let is_named = |&index: &usize| note.is_none_or(|it| names(it, &found[index]));
    let named: Vec<usize> = (0..found.len()).filter(is_named).collect();
    let newest_of = |indices: &mut dyn DoubleEndedIterator<Item = usize>| {
        indices.rev().max_by_key(|&index| found[index].epoch)
    };
    let Some(newest) = newest_of(&mut named.iter().copied()) else {
        let current = vec![newest_of(&mut (0..found.len())).unwrap_or(0)];
        return Verdict { current, distrust: Some(Distrust::Stale) };
    };
    let (Superblock { epoch, membership: own, .. }, mut current) = (found[newest], vec![newest]);
    let mut distrust: Option<Distrust> = None;
    for index in named.into_iter().filter(|&index| found[index].membership.id != own.id) {
        let other = &found[index].membership;
        match (own.has(other.id), other.has(own.id)) {
            // A crash can leave one a step behind. Each start takes two, so an older copy is further.
            (true, true) if epoch - found[index].epoch <= 1 => current.push(index),
            (false, false) if other.id != 0 => distrust = Some(Distrust::UsedApart),
            _ => {}
        }
    }
    let is_whole = own.members().count() <= current.len();
    let is_unconfirmed = !is_whole && note.is_none();
    Verdict { current, distrust: distrust.or(is_unconfirmed.then_some(Distrust::Unconfirmed)) }
}

/// Whether all that `other` holds is in `own` too, or has been overwritten there. Both are of one
/// cache.
pub fn is_superseded(other: &Superblock, own: &Superblock, note: Option<&MembersNote>) -> bool {
    let id = other.membership.id;
    let has_left = |id: u64| note.is_some_and(|it| it.left.contains(&id));
    // A member that has been used alone names no partner.
    let has_gone_on =
        |partner: u64| own.membership.has(partner) || has_left(partner) && has_left(id);
    other.epoch <= own.epoch
        && note.is_none_or(|it| !it.given_up.contains(&id))
        && other.membership.members().any(|partner| partner != id && has_gone_on(partner))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::format::layout::Layout;
    use crate::engine::format::superblock::Membership;
    use crate::units::MIB;

    fn member(id: u64, epoch: u64, roster: [u64; 2]) -> Superblock {
        let membership = Membership { id, roster: [roster[0], roster[1], 0] };
        Superblock { epoch, membership, ..Superblock::new(Layout::new(1, MIB).unwrap()) }
    }

    fn note_of(ids: &[u64]) -> MembersNote {
        let members = ids.iter().map(|&id| (id, String::new())).collect();
        MembersNote { members, ..MembersNote::default() }
    }

    #[test]
    fn only_a_member_that_is_known_to_have_every_write_is_believed() {
        use Distrust::*;
        let (one, two, plain) = (member(1, 9, [1, 2]), member(2, 9, [1, 2]), member(0, 0, [0, 0]));
        let (one_alone, two_alone) = (member(1, 10, [1, 0]), member(2, 14, [2, 0]));
        for (found, noted, current, distrust) in [
            (vec![plain], None, vec![0], None),
            (vec![plain], Some(vec![1]), vec![0], Some(Stale)),
            (vec![one, two], Some(vec![1, 2]), vec![0, 1], None),
            (vec![one, two], None, vec![0, 1], None),
            (vec![one, member(2, 10, [1, 2])], None, vec![1, 0], None),
            (vec![one, member(2, 11, [1, 2])], Some(vec![1, 2]), vec![1], None),
            (vec![one, one], Some(vec![1, 2]), vec![0], None),
            (vec![two], Some(vec![1, 2]), vec![0], None),
            (vec![two], Some(vec![1]), vec![0], Some(Stale)),
            (vec![two], None, vec![0], Some(Unconfirmed)),
            (vec![two, one], Some(vec![1]), vec![1], None),
            (vec![two, one_alone], None, vec![1], None),
            (vec![two, one_alone], Some(vec![1, 2]), vec![1], None),
            (vec![two_alone, one_alone], Some(vec![1]), vec![1], None),
            (vec![two_alone, one_alone], None, vec![0], Some(UsedApart)),
            (vec![two_alone, one], Some(vec![1, 2]), vec![0], None),
        ] {
            let note = noted.as_ref().map_or(Note::Missing, |ids: &Vec<u64>| {
                Note::Found(MembersNote { left: vec![1, 2], ..note_of(ids) })
            });
            let found_ids: Vec<_> = found.iter().map(|it| (it.epoch, it.membership)).collect();
            assert_eq!(
                judge(&found, &note),
                Verdict { current, distrust },
                "{found_ids:?} {noted:?}"
            );
        }
    }

    #[test]
    fn a_note_counts_for_no_older_copy_and_against_no_member_that_it_has_missed() {
        let (two, three) = (member(2, 9, [2, 3]), member(3, 10, [3, 0]));
        let judged = |found: &[Superblock], note| {
            let Verdict { current, distrust } = judge(found, &Note::Found(note));
            (current, distrust)
        };
        assert_eq!(judged(&[two], MembersNote { epoch: 9, ..note_of(&[2]) }), (vec![0], None));
        let later = MembersNote { epoch: 10, ..note_of(&[2]) };
        assert_eq!(judged(&[two], later), (vec![0], Some(Distrust::Stale)));
        assert_eq!(judged(&[two, three], note_of(&[1, 2])), (vec![1], None));
        assert_eq!(judged(&[two, member(4, 10, [2, 4])], note_of(&[2])), (vec![0], None));
        let rejoined = judged(&[two, member(4, 11, [2, 4])], note_of(&[2, 3]));
        assert_eq!(rejoined, (vec![1], Some(Distrust::Unconfirmed)));
        let chosen = MembersNote { given_up: vec![3], ..note_of(&[2]) };
        assert_eq!(judged(&[two, three], chosen), (vec![0], None));
    }

    #[test]
    fn only_a_member_that_the_cache_has_left_behind_is_superseded() {
        let (two, one_alone) = (member(2, 9, [1, 2]), member(1, 10, [1, 0]));
        let (three, moved) =
            (member(3, 20, [3, 0]), MembersNote { left: vec![1, 2], ..note_of(&[3]) });
        let chosen = MembersNote { given_up: vec![2], ..note_of(&[1]) };
        assert!(is_superseded(&two, &one_alone, None));
        assert!(!is_superseded(&two, &one_alone, Some(&chosen)));
        assert!(!is_superseded(&member(1, 9, [1, 2]), &one_alone, None));
        assert!(is_superseded(&two, &three, Some(&moved)));
        assert!(!is_superseded(&two, &three, None));
        assert!(!is_superseded(&member(2, 14, [2, 0]), &three, Some(&moved)));
        assert!(!is_superseded(&member(4, 14, [2, 4]), &three, Some(&moved)));
    }
}
