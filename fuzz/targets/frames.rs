//! A client's bytes give the same frames however they are cut up, and cause no panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pathgate::internals::fuzzing::frames(bytes));
