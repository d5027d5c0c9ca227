//! A quick round of what the fuzz target does, from a sample of each reader.

use super::*;

fn samples() -> Vec<Vec<u8>> {
    let texts = formats::SAMPLES.iter().map(|sample| sample.1).chain(tools::ONE_READ);
    let named = named::TABLES.map(|(columns, table)| format!("{columns}\n{table}").into_bytes());
    let script = "Q FWFS 8 16; X W 8 8; I W 8 8; D FF 0 0; D W 8 8; R W 8 8; D W 8 16; C W 8 16";
    let mut samples: Vec<Vec<u8>> = texts.map(Vec::from).chain(named).collect();
    samples.extend(events::in_each_form(&events::steps(script)));
    samples.extend(archives::archives(&[("a", CLEAN), ("README", "")]));
    samples.push(archives::zip(&blktrace::cpu_files(), 0, 0));
    samples
}

#[test]
fn mutated_traces_keep_the_limits_or_get_a_message() {
    let mut random = fastrand::Rng::with_seed(1);
    for sample in samples().iter().cycle().take(6000) {
        let mut bytes = sample.clone();
        for _ in 0..random.usize(1..4) {
            let (place, byte) =
                (random.usize(..bytes.len()), random.choice(b"\",;\r\n 9#[\0\x1b\xff"));
            let removed = place..place + random.usize(..2);
            bytes.splice(removed, std::iter::repeat_n(*byte.unwrap(), random.usize(..5).pow(2)));
        }
        if random.u8(..4) == 0 {
            bytes.truncate(random.usize(..bytes.len()));
        }
        fuzzing::read(&bytes);
    }
}
