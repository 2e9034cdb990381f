//! Whether a file's disk has room.

use std::io::{self, ErrorKind, Write};
use std::path::Path;

use super::folder_of;
use crate::error::{Error, Result, SqlState};

/// A disk with less than this is full.
const LEAST_BYTES: u64 = 128 << 10;
/// What series leave free for the policy and the audit log, or a sixteenth of a smaller disk.
const RESERVED_BYTES: u64 = 32 << 20;

/// Fails with 58030 if the disk of `file` is full.
pub fn check_room(file: &Path) -> Result<()> {
    check(file, |_| LEAST_BYTES)
}

/// As [`check_room`], but it counts as full once only the reserve is left.
pub fn check_room_for_series(file: &Path) -> Result<()> {
    check(file, |size| (size / 16).clamp(LEAST_BYTES, RESERVED_BYTES)).map_err(|error| {
        error.with_hint("Free some space, or delete series and then run `pathgate compact`.")
    })
}

/// Whether `file` could grow now. It tries a write, since quotas do not show in the free space.
pub(super) fn can_grow(file: &Path) -> bool {
    let probe = || -> io::Result<()> {
        // redb may double the file.
        let (most, _) = rlimit::Resource::FSIZE.get()?;
        if file.metadata()?.len().saturating_mul(2) > most {
            return Err(ErrorKind::FileTooLarge.into());
        }
        tempfile::tempfile_in(folder_of(file))?.write_all(&vec![1; LEAST_BYTES as usize])
    };
    probe().is_ok()
}

/// `least` gives the free bytes that a disk of some size must have.
fn check(file: &Path, least: impl Fn(u64) -> u64) -> Result<()> {
    // A device or a pipe takes no space, and some file systems tell no size.
    let disk = rustix::fs::statvfs(file).ok();
    let Some(disk) = disk.filter(|disk| disk.f_blocks > 0) else {
        return Ok(());
    };
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    if free >= least(disk.f_blocks.saturating_mul(disk.f_frsize)) || is_special(file) {
        return Ok(());
    }
    let message = format!("the disk is full: only {free} bytes are free");
    Err(Error::new(SqlState::Io, message))
}

fn is_special(file: &Path) -> bool {
    !file.is_file() && !file.is_dir()
}
