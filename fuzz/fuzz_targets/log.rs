#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| snapdict_fuzz::log(input));
