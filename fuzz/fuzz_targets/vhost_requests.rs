#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    ringcache::simulation::guest_fuzzing::vhost_requests(input);
});
