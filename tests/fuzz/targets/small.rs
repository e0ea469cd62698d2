#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tandem::internals::small(data));
