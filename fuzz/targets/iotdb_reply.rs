//! Whatever IoTDB answers, the gateway neither panics nor allocates without bound.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| pathgate::internals::decode_iotdb_reply(bytes));
