//! `pathgate watermark`.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::PathBuf;

use clap::Subcommand;
use jiff::tz::TimeZone;

use crate::config::Config;
use crate::error::{Error, Result, SqlState};
use crate::watermark::{Sample, detect};

#[derive(Subcommand)]
pub enum WatermarkCommand {
    /// Name the user whose mark a CSV export carries
    Detect {
        /// An export, or any of its lines in any order
        file: PathBuf,
        /// Also try this user, who has been dropped since
        #[arg(long = "user", value_name = "NAME")]
        users: Vec<String>,
        /// The zone of times that have no offset
        #[arg(long, value_name = "ZONE", default_value = "UTC")]
        time_zone: String,
    },
}

pub fn run(
    config: &Config,
    WatermarkCommand::Detect {
        file,
        users,
        time_zone,
    }: WatermarkCommand,
) -> Result<()> {
    let zone = TimeZone::get(&time_zone).map_err(|_| {
        Error::invalid(format!("unknown time zone \"{time_zone}\""))
            .with_hint("A zone is named like Europe/Berlin.")
    })?;
    let policy = super::control::snapshot(config)?;
    // Every user is tried, since their watermark may have been revoked after the export.
    let mut names = BTreeSet::from_iter(users);
    policy.read(|policy| names.extend(policy.users().map(|user| user.name.as_str().to_owned())));
    let users = Vec::from_iter(names);
    let opened = File::open(&file).map_err(|error| Error::new(SqlState::Io, error.to_string()));
    let sample = opened
        .and_then(|opened| Sample::read(opened, zone, users.len()))
        .map_err(|mut error| {
            error.message = format!("{}: {}", file.display(), error.message);
            error
        })?;
    if sample.is_empty() {
        return Err(Error::invalid(format!(
            "{} has no row with a time and a number",
            file.display()
        ))
        .with_hint("It must be CSV whose times are ISO times or integers since the epoch."));
    }
    let found = detect(&sample, &users, &policy.master_key(), config.watermark);
    if found.is_empty() {
        return super::print("No watermark was found.\n");
    }
    found
        .iter()
        .try_for_each(|evidence| super::print(&format!("{evidence}\n")))
}
