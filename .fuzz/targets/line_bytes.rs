#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rtugate::fuzzing::line_bytes(input));
