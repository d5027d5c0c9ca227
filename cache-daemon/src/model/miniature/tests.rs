use super::*;
use crate::model::category::Category;
use crate::units::{GIB, MIB};

const MAX_REQUESTS: u64 = 10_000;

fn of_requests(requests: impl Iterator<Item = (usize, Op, u64, u64)>) -> Miniature {
    let mut miniature = Miniature::new(MAX_REQUESTS, 1.0, 1);
    for (time_ns, (disk, op, offset_bytes, length_bytes)) in (0..).zip(requests) {
        let (category, ram_hit, missed) = (Category::default(), false, false);
        let access = Access { time_ns, offset_bytes, length_bytes, op, category, ram_hit, missed };
        miniature.observe(disk, &access);
        assert!(miniature.load < miniature.max_load && miniature.stretches.len() < 1000);
    }
    miniature
}

fn of(reads: impl Iterator<Item = (u64, u64)>) -> Sample {
    of_requests(reads.map(|(offset, length)| (0, Op::Read, offset, length)))
        .into_samples()
        .remove(0)
}

fn weight_where(sample: &Sample, is_counted: impl Fn(&Access) -> bool) -> f64 {
    sample.accesses().filter(|it| is_counted(&it.1)).map(|it| it.2).sum()
}

#[test]
fn a_scan_stays_a_scan_of_the_right_length() {
    let miniature =
        of_requests((0..200_000).map(|step| (0, Op::Read, step * 100 * KIB, 100 * KIB)));
    let seconds = miniature.totals(0).tally.reads.seconds(&CostModel::default());
    assert!((seconds - 102.41).abs() < 1e-6);
    let (sample, mut end_bytes) = (miniature.into_samples().remove(0), 0);
    assert!(sample.rate() <= 1.0 / 64.0);
    for (_, access, _) in sample.accesses() {
        assert_eq!(access.offset_bytes, end_bytes);
        end_bytes += access.length_bytes;
    }
    let share = end_bytes as f64 / sample.rate() / (200_000 * 100 * KIB) as f64;
    assert!((0.99..1.01).contains(&share), "{share}");
}

#[test]
fn an_address_is_kept_every_time_or_never_and_goes_to_one_half() {
    let sample = of((0..90_000).map(|step| (step % 30_000 * 7 * MIB, 4096)));
    let offsets: Vec<u64> = sample.accesses().map(|it| it.1.offset_bytes).collect();
    let (pass, rest) = offsets.split_at(offsets.len() / 3);
    assert!(rest == pass.repeat(2) && pass.is_sorted_by(|one, next| one < next));
    assert!((0.9..1.1).contains(&(weight_where(&sample, |_| true) / 90_000.0)));

    let halves = sample.halves();
    let mut times: Vec<u64> =
        halves.iter().flat_map(Sample::accesses).map(|it| it.1.time_ns).collect();
    times.sort_unstable();
    assert!(times.into_iter().eq(sample.accesses().map(|it| it.1.time_ns)));
    assert!((0.9..1.1).contains(&(weight_where(&halves[1], |_| true) / 90_000.0)));
}

#[test]
fn a_long_discard_is_cut_down_to_what_was_used() {
    let reads = [4096, 9 * MIB, 2 * GIB].map(|offset| (0, Op::Read, offset, 4096));
    let discards = [1, 0, 0].map(|disk| (disk, Op::Discard, 4096, GIB));
    let cut = of_requests(reads.into_iter().chain(discards)).into_samples().remove(0);
    let discards = cut.accesses().skip(3).map(|it| (it.1.offset_bytes, it.1.length_bytes));
    assert!(discards.eq([(4096, MIB - 4096), (9 * MIB, MIB), (4096, MIB - 4096)]));
}

#[test]
fn a_small_hot_set_keeps_each_phase_at_its_weight_and_no_gap() {
    let phase = |step: u64| step / 100_000;
    let sample = of((0..500_000).map(|step| (phase(step) * GIB + step % 10 * MIB, 4096)));
    assert_eq!(sample.rate(), 1.0);
    for phase in 0..5 {
        let weight = weight_where(&sample, |it| it.offset_bytes / GIB == phase);
        assert!((80_000.0..120_000.0).contains(&weight), "{phase}: {weight}");
    }
    assert_eq!(weight_where(&sample, |_| true).round(), 500_000.0);
    assert!(sample.accesses().map(|it| it.1.time_ns).eq(0..sample.request_count() as u64));
    assert_eq!(sample.parts()[0].weight, 1.0);
    assert!(of((0..1000).map(|_| (0, GIB))).request_count() > 0);
}

#[test]
fn a_flush_is_kept_only_after_a_write_of_its_own_disk() {
    let commit = |step: u64| {
        let disk = step as usize % 3;
        [(disk, Op::Write, step * MIB, 4096), (0, Op::Flush, 0, 0), (disk, Op::Flush, 0, 0)]
    };
    let miniature = of_requests((0..60_000).flat_map(commit));
    assert_eq!(miniature.totals(1).tally.commits, 20_000);
    let kept: Vec<(usize, Op)> =
        miniature.into_samples().remove(0).accesses().map(|it| (it.0, it.1.op)).collect();
    assert!(kept.len() > 2000);
    assert!(kept.chunks(2).all(|it| it == [(it[0].0, Op::Write), (it[0].0, Op::Flush)]));
}

#[test]
fn disks_keep_different_addresses() {
    let sample =
        of_requests((0..256).map(|disk| (disk, Op::Read, 0, 4096))).into_samples().remove(0);
    assert!((100..156).contains(&sample.halves()[0].request_count()));
}

#[test]
fn a_long_source_among_short_ones_takes_the_room_that_they_leave() {
    let access = of([(0, 4096)].into_iter()).access(0).unwrap().1;
    let (mut miniature, counts) = (Miniature::new(MAX_REQUESTS, 1.0, 4), [10, 200_000, 0, 100]);
    for (disk, count) in counts.into_iter().enumerate() {
        (0..count).for_each(|time_ns| miniature.observe(disk, &Access { time_ns, ..access }));
        miniature.end_source();
    }
    let samples = miniature.into_samples();
    assert!(samples.iter().map(|it| weight_where(it, |_| true).round() as u64).eq(counts));
    assert!((12_000..20_000).contains(&samples[1].request_count()));
}
