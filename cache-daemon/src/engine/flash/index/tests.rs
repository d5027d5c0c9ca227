use std::collections::BTreeMap;

use super::cached::STATES;
use super::*;
use crate::engine::format::entry::BLOCK_BITS;
use crate::engine::sectors::Sectors;

#[test]
fn agrees_with_a_map_while_it_grows_and_shrinks() {
    for (seed, span, longest) in
        [(1, 20_000, 1), (2, 20_000, 40), (3, 3 * ZONE_BLOCKS, 100), (4, 300, 5)]
    {
        let layout = Layout::new(1, 128 << 20).unwrap();
        let (mut index, mut model) = (Index::new(&layout), BTreeMap::new());
        let (mut random, first) = (fastrand::Rng::with_seed(seed), (1 << BLOCK_BITS) - span);
        let mut run = 0..0;
        for step in 0..3 * layout.segments {
            let number = step % layout.segments;
            index.remove_segment(number);
            model.retain(|_, it: &mut Cached| it.slot / layout.segment_slots != number);
            let first_position = layout.slot_position(step.into());
            if step < 2 * layout.segments {
                index.add_segment(number, first_position);
            }
            for (slot, position) in index.slots_of(number).zip(first_position..) {
                if run.is_empty() {
                    let start = first + random.u64(..span - longest);
                    run = start..start + random.u64(1..=longest);
                }
                let block = run.next().unwrap();
                let sectors =
                    if random.u16(..300) == 0 { Sectors(random.u8(1..)) } else { Sectors::ALL };
                let state = STATES[random.usize(..8)];
                let cached = Cached { block, sectors, checksum: !slot, state, slot, position };
                match (random.u8(..10), model.get_mut(&(block - 1))) {
                    (0, _) => assert_eq!(index.remove(block - 1), model.remove(&(block - 1))),
                    (1, Some(earlier)) => {
                        index.set_state(earlier, state);
                        earlier.state = state;
                    }
                    _ if index.has_segment(number) => {
                        assert_eq!(index.insert(&cached), model.insert(block, cached));
                        assert_eq!(index.get(slot), Some(cached));
                    }
                    _ => assert_eq!(index.find(block), model.get(&block).copied()),
                }
            }
            index.seal_segment(number);
            let dirty_blocks = model.values().filter(|it| it.is_dirty()).count();
            assert_eq!(
                [index.blocks, index.dirty_blocks],
                [model.len() as u64, dirty_blocks as u64]
            );
            let start = first + random.u64(..span);
            let blocks = start..start + (random.u64(..span) >> random.u32(..10));
            assert!(index.find_in(blocks.clone()).eq(model.range(blocks).map(|it| *it.1)));
        }
        assert_eq!((index.blocks, index.table_bytes, index.zones.len()), (0, 0, 0));
    }
}

#[test]
fn runs_take_less_memory_than_scattered_blocks() {
    for (run_blocks, most_bytes) in [(16, 6.2), (1, 16.6)] {
        let layout = Layout::new(1, 8 << 30).unwrap();
        let (mut index, mut random) = (Index::new(&layout), fastrand::Rng::with_seed(1));
        let starts = std::iter::repeat_with(|| random.u64(..1 << 28));
        let mut blocks = starts.flat_map(|start| start..start + run_blocks);
        for number in 0..layout.segments {
            index.add_segment(number, layout.slot_position(number.into()));
            for (slot, block) in index.slots_of(number).zip(&mut blocks) {
                let (sectors, state, position) = (Sectors::ALL, State::Clean, slot.into());
                index.insert(&Cached { block, sectors, checksum: 0, state, slot, position });
            }
            index.seal_segment(number);
        }
        let each_bytes = index.memory_bytes() as f64 / index.blocks as f64;
        assert!(each_bytes < most_bytes, "{run_blocks}: {each_bytes}");
    }
}
