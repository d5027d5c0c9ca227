use super::*;
use crate::model::category::SizeClass;

const QUOTA_BLOCKS: u64 = 1 << 24;
const LEAST_PROMISE: f64 = 0.01;

fn lead(map: &mut Neighbourhoods, piece: u64, size: SizeClass) {
    map.note_lead(piece, Category { size, ..Category::default() }, 0..0, QUOTA_BLOCKS);
}

fn fill_all(map: &mut Neighbourhoods) -> Vec<u64> {
    let next = || map.best(LEAST_PROMISE).map(|it| it.piece).inspect(|&it| map.note_done(it, true));
    std::iter::from_fn(next).collect()
}

#[test]
fn the_nearest_pieces_come_first_and_each_comes_once() {
    let mut map = Neighbourhoods::default();
    lead(&mut map, 1006, SizeClass::Small);
    let mut pieces = fill_all(&mut map);
    assert_eq!(pieces[..8], [1006, 1007, 1004, 1005, 992, 993, 994, 995]);
    pieces.sort_unstable();
    assert_eq!(pieces, Vec::from_iter(960..1024));
}

#[test]
fn each_category_gets_the_width_that_it_uses() {
    let (mut map, mut random) = (Neighbourhoods::default(), fastrand::Rng::with_seed(1));
    let mut pieces_filled = [0; 2];
    for _ in 0..500 {
        lead(&mut map, random.u64(..1 << 30), SizeClass::Small);
        let for_scattered_reads = fill_all(&mut map).len();
        let file = random.u64(..1 << 26) * 16;
        lead(&mut map, file, SizeClass::Large);
        pieces_filled = [for_scattered_reads, fill_all(&mut map).len()];
        (file..file + 16).for_each(|piece| lead(&mut map, piece, SizeClass::Large));
    }
    assert_eq!(pieces_filled, [0, 16]);
}

#[test]
fn it_starts_again_when_the_workload_gains_locality() {
    let (mut map, mut random) = (Neighbourhoods::default(), fastrand::Rng::with_seed(1));
    (0..100_000).for_each(|_| lead(&mut map, random.u64(..1 << 34), SizeClass::Small));
    assert_eq!(map.best(LEAST_PROMISE), None);
    assert!(map.zones.len() <= 4097 && map.leads[0][0].len() <= MAX_LEADS);
    (0..100).for_each(|piece| lead(&mut map, piece, SizeClass::Small));
    assert!(fill_all(&mut map).contains(&99));
}
