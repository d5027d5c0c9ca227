#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringcache::simulation::fuzzing::nbd_handshake(input));
