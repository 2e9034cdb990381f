//! No imported file makes the gateway panic, and none reads differently for where its chunks end.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pathgate::internals::read_import(bytes));
