#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcache::simulation::peer_fuzzing::peer_protocol(
    input
));
