//! Tests of the whole gateway through its real binary, by topic.

mod audit;
mod authority;
mod bad_input;
mod browsing;
mod browsing_tools;
mod check;
mod copy;
mod crashes;
mod delegation;
mod driver;
mod embedded;
mod gateways;
mod harness;
mod iotdb;
mod isolation;
mod layers;
mod local;
mod login;
mod manual;
mod monitoring;
mod policy;
mod protocol;
mod relay;
mod sessions;
mod startup;
mod watermark;
