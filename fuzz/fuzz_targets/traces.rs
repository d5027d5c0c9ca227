#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcache::analysis::trace::fuzzing::read(input));
