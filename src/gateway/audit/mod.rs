//! The audit log: a file of JSON lines.

mod record;

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

pub use self::record::{AuditEvent, AuditRecord, MAX_STATEMENT_BYTES};
use crate::error::{Error, Result, SqlState};
use crate::{config, disk};

/// A record is handed to the operating system before the thing that it records takes effect.
pub struct AuditLog {
    settings: config::Audit,
    file: Option<Mutex<File>>,
    /// Whether the last write failed.
    failing: AtomicBool,
    lost: AtomicU64,
}

impl AuditLog {
    pub fn open(settings: &config::Audit) -> Result<Self> {
        let file = settings
            .log
            .as_deref()
            .map(open)
            .transpose()?
            .map(Mutex::new);
        Ok(Self {
            settings: settings.clone(),
            file,
            failing: false.into(),
            lost: 0.into(),
        })
    }

    /// Opens the file by its name again, after it was rotated.
    pub fn reopen(&self) -> Result<()> {
        if let (Some(path), Some(file)) = (&self.settings.log, &self.file) {
            *file.lock() = open(path)?;
        }
        Ok(())
    }

    /// Whether allowed statements must be logged. While a required log is failing, each one tries a
    /// write, which is how recovery is noticed.
    #[inline]
    pub fn wants_allowed(&self) -> bool {
        self.settings.statements || self.is_refusing()
    }

    /// Whether statements are being refused because the log cannot be written.
    fn is_refusing(&self) -> bool {
        self.settings.required && self.failing.load(Ordering::Relaxed)
    }

    /// Records that could not be written.
    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    /// Fails if statements are refused, or are about to be, because the log cannot be written.
    /// After a failure this tries to write a record that says that the log has resumed.
    pub fn check_writable(&self) -> Result<()> {
        let (Some(path), Some(file), true) =
            (&self.settings.log, &self.file, self.settings.required)
        else {
            return Ok(());
        };
        if !self.failing.load(Ordering::Relaxed) {
            return disk::check_room(path);
        }
        let line = AuditRecord::without_client(AuditEvent::Resumed, "(pathgate)").into_line();
        (self.append(file, &line)).map_err(|error| Error::new(SqlState::Io, error.to_string()))
    }

    /// Appends a record, if there is a log. A failure is logged, and is an error only if the log is
    /// required.
    pub fn write(&self, record: impl FnOnce() -> AuditRecord) -> Result<()> {
        let Some(file) = &self.file else {
            return Ok(());
        };
        let line = record().into_line();
        let Err(error) = self.append(file, &line) else {
            return Ok(());
        };
        self.lost.fetch_add(1, Ordering::Relaxed);
        tracing::error!(%error, record = line.trim(), "cannot write the audit log");
        if !self.settings.required {
            return Ok(());
        }
        Err(Error::new(
            SqlState::Unavailable,
            "the audit log cannot be written, so nothing is admitted (setting audit.required)",
        ))
    }

    fn append(&self, file: &Mutex<File>, line: &str) -> std::io::Result<()> {
        let mut file = file.lock();
        // The failed write may have left half a line.
        let is_torn = self.failing.load(Ordering::Relaxed)
            && file.metadata().is_ok_and(|metadata| metadata.len() > 0);
        let written = match is_torn {
            true => file.write_all(["\n", line].concat().as_bytes()),
            false => file.write_all(line.as_bytes()),
        };
        self.failing.store(written.is_err(), Ordering::Relaxed);
        written
    }
}

fn open(path: &Path) -> Result<File> {
    let mut options = OpenOptions::new();
    let file = options.mode(0o600).create(true).append(true).open(path);
    file.map_err(|error| {
        Error::new(
            SqlState::Io,
            format!("cannot open the audit log {}: {error}", path.display()),
        )
    })
}
