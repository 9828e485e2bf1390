#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| zmesh_fuzz::commands(input));
