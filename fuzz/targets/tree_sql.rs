//! What would be sent to IoTDB for a text needs nothing that was not checked.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| pathgate::internals::fuzzing::tree_sql(text));
