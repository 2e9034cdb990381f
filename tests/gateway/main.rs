//! Tests of the whole gateway through its real binary, by topic.

mod audit;
mod authority;
mod bad_input;
mod crashes;
mod embedded;
mod harness;
mod login;
mod monitoring;
mod protocol;
mod sessions;
mod startup;
