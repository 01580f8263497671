#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| rtugate::fuzzing::overheard_line(input));
