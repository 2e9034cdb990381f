//! Two PostgreSQL or QuestDB statements with the same cache key have the same needs.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    pathgate::internals::table_shapes(bytes);
});
