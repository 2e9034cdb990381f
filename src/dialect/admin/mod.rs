//! The authority statements, which every backend shares.
