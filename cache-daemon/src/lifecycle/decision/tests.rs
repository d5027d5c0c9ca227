use fastrand::Rng;

use super::*;
use crate::engine::format::record::{Generation, Record};
use crate::lifecycle::markers::{LastUse, Note};

const SHAPE: Shape = Shape { size_bytes: 1 << 20, sector_bytes: 512, is_read_only: false };
const NEWEST: Generation = Generation { number: 5, id: 55 };

fn noted(generation: Generation, standing: Standing) -> Note<LastUse> {
    Note::Found(LastUse { generation, standing, ..LastUse::default() })
}

/// A mounted disk in write-back mode, after a stop.
fn evidence() -> Evidence {
    let write_back = Note::Found(CacheLabel { cache_id: Some(1), ..CacheLabel::default() });
    let survivor =
        Survivor { name: "a".into(), shape: SHAPE, is_of_this_disk: true, is_wanted: true };
    Evidence {
        name: "a".into(),
        shape: SHAPE,
        notes: Notes { last_use: noted(NEWEST, Standing::Current), write_back, ..Notes::default() },
        cache_id: Some(1),
        record: Some(Record { log_id: 1, generation: NEWEST, noted_id: 44, ..Record::default() }),
        log: Some(LogFacts { dirty_bytes: 4096, may_be_dirty: true, ..LogFacts::default() }),
        change: Change::Disproved,
        survivors: vec![survivor],
        is_lost_copy: false,
    }
}

const DOUBTS: [fn(&mut Evidence); 9] = [
    |it| it.notes.last_use = Note::Missing,
    |it| it.notes.last_use = Note::Unreadable,
    |it| it.notes.last_use = noted(Generation { number: 5, id: 56 }, Standing::Current),
    |it| it.notes.last_use = noted(Generation { number: 3, id: 33 }, Standing::Current),
    |it| it.notes.last_use = noted(NEWEST, Standing::Outdated),
    |it| it.notes.last_use = noted(Generation { number: 4, id: 44 }, Standing::Obsolete),
    |it| it.change = Change::Found(Sign::Counters),
    |it| it.log.iter_mut().for_each(|log| log.is_damaged = true),
    |it| (it.record, it.log) = (None, None),
];

#[test]
fn without_doubt_a_choice_changes_nothing() {
    let mut grown = evidence();
    grown.shape.size_bytes *= 2;
    let mut interrupted = evidence();
    interrupted.notes.last_use = noted(Generation { number: 4, id: 44 }, Standing::Current);
    for evidence in [evidence(), grown, interrupted] {
        for choice in [None, Some(DirtyChoice::Discard), Some(DirtyChoice::Keep)] {
            let plan = AttachPlan { log: LogPlan::Keep, uses_choice: false, must_fence: false };
            assert_eq!(decide(&evidence, choice), Ok(plan));
        }
    }
}

#[test]
fn any_doubts_about_dirty_data_need_a_choice_and_then_a_fence() {
    let mut random = Rng::with_seed(1);
    for _ in 0..500 {
        let mut evidence = evidence();
        (0..random.u8(1..4)).for_each(|_| DOUBTS[random.usize(..DOUBTS.len())](&mut evidence));
        // That note says that the operator has given the data up already.
        if evidence.log.is_none()
            && evidence.notes.last_use.found().is_some_and(|it| it.standing == Standing::Obsolete)
        {
            continue;
        }
        assert!(decide(&evidence, None).is_err(), "{evidence:#?}");
        let plan = decide(&evidence, Some(DirtyChoice::Discard)).unwrap();
        assert!(plan.must_fence && plan.log != LogPlan::Keep, "{evidence:#?}");
        let kept = decide(&evidence, Some(DirtyChoice::Keep));
        assert_eq!(
            matches!(kept, Ok(AttachPlan { log: LogPlan::Salvage(_), .. })),
            evidence.log.is_some()
        );
    }
}

#[test]
fn keeping_one_caches_dirty_data_does_not_give_up_anothers() {
    let other = CacheLabel { cache_id: Some(2), ..CacheLabel::default() };
    let (mut superseded, mut moved) = (evidence(), evidence());
    superseded.notes.last_use = noted(Generation { number: 7, id: 77 }, Standing::Current);
    superseded.notes.write_back = Note::Found(other.clone());
    (moved.record, moved.notes) =
        (None, Notes { alias_write_back: Some(other), ..Notes::default() });
    moved.log.as_mut().unwrap().other_disk = Some(("at another port".into(), false));
    for evidence in [superseded, moved] {
        let kept = decide(&evidence, Some(DirtyChoice::Keep));
        assert!(matches!(kept, Err(Refusal::NeedsOtherCache { .. })), "{kept:?}");
        assert!(kept.unwrap_err().to_string().contains("also gives up 4"));
        assert!(decide(&evidence, Some(DirtyChoice::Discard)).is_ok());
    }
}

#[test]
fn a_disk_that_moves_back_can_keep_its_dirty_data_though_its_old_note_names_an_earlier_cache() {
    let mut moved = evidence();
    moved.record = None;
    moved.log.as_mut().unwrap().other_disk = Some(("at another port".into(), false));
    moved.notes.alias_write_back = moved.notes.write_back.found().cloned();
    moved.notes.write_back = Note::Found(CacheLabel { cache_id: Some(2), ..CacheLabel::default() });
    assert!(decide(&moved, Some(DirtyChoice::Keep)).is_err());
    moved.notes.last_use = noted(NEWEST, Standing::Changed);
    assert!(decide(&moved, None).is_err());
    let plan = decide(&moved, Some(DirtyChoice::Keep)).unwrap();
    assert_eq!(plan.log, LogPlan::Salvage(Doubt::OtherDisk));
}

#[test]
fn a_complete_disk_is_never_refused_for_its_cache() {
    for doubt in DOUBTS {
        let mut evidence = Evidence { log: Some(LogFacts::default()), ..evidence() };
        evidence.notes.write_back = Note::Missing;
        doubt(&mut evidence);
        let plan = decide(&evidence, None).unwrap();
        assert_eq!(plan.must_fence, evidence.change != Change::Disproved);
    }
}
