//! One user cannot take the gateway from the others.

#[cfg(target_os = "linux")]
mod full_disk;
mod large_work;
#[cfg(target_os = "linux")]
mod loads;
mod sessions;
mod snapshots;
mod stopping;
