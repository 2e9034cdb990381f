//! An error from the backend, and how much of it a user may see.

use bytes::{BufMut, BytesMut};

use super::framed;
use super::tag::field;
use crate::authority::{Principal, Privilege};
use crate::path::{Name, Node, Pattern};

/// The fields of an ErrorResponse or a NoticeResponse.
pub struct ServerError(Vec<(u8, String)>);

impl ServerError {
    /// `body` may have been cut short.
    pub fn read(body: &[u8]) -> Self {
        let fields = body.split(|byte| *byte == 0).map_while(<[u8]>::split_first);
        Self(
            fields
                .map(|(code, text)| (*code, String::from_utf8_lossy(text).into()))
                .collect(),
        )
    }

    pub fn message(&self) -> &str {
        self.field(field::MESSAGE).unwrap_or_default()
    }

    fn field(&self, code: u8) -> Option<&str> {
        self.0
            .iter()
            .find(|(own, _)| *own == code)
            .map(|(_, text)| text.as_str())
    }

    pub fn state(&self) -> &str {
        self.field(field::SQLSTATE).unwrap_or_default()
    }

    /// Whether the backend closes the connection after this.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self.field(field::SEVERITY)
                .or(self.field(field::LOCALIZED_SEVERITY)),
            Some("FATAL" | "PANIC")
        )
    }

    /// Drops a detail that may print a row, unless `reader` may read all of every table that it may
    /// be from: those that the statement has `written`, and the one that the error names. That is
    /// another one after a cascade or a trigger, and the only one known for a constraint that was
    /// deferred.
    pub fn withhold_rows(&mut self, reader: &Principal, written: &[Pattern]) {
        let readable = |table: &Pattern| reader.holds(Privilege::ReadTimeseries, table);
        let named_readable = match self.field(field::SCHEMA).zip(self.field(field::TABLE)) {
            // A session can reach no temporary table but its own.
            Some((schema, _)) if schema.starts_with("pg_temp_") => true,
            Some((schema, table)) => {
                columns_of(schema, table).is_some_and(|table| readable(&table))
            }
            // Classes 23 and 44 are the violations of constraints and of a view's condition.
            None => {
                !written.is_empty()
                    || !["23", "44"]
                        .iter()
                        .any(|class| self.state().starts_with(class))
            }
        };
        if !(reader.is_root() || (named_readable && written.iter().all(readable))) {
            self.0.retain(|(code, _)| *code != field::DETAIL);
        }
    }

    /// Drops what says where in a function it happened: the context, and the query with its position.
    pub fn drop_context(&mut self) {
        self.0.retain(|(code, _)| !b"Wqp".contains(code));
    }

    /// Moves the position, or drops it. `to` takes and gives how many characters come before it.
    pub fn move_position(&mut self, to: impl Fn(usize) -> Option<usize>) {
        self.0.retain_mut(|(code, text)| {
            *code != field::POSITION || {
                let before = text
                    .parse::<usize>()
                    .ok()
                    .and_then(|position| to(position.checked_sub(1)?));
                before
                    .map(|before| *text = (before + 1).to_string())
                    .is_some()
            }
        });
    }

    pub fn write(&self, tag: u8, out: &mut BytesMut) {
        framed(out, tag, |out| {
            for (code, text) in &self.0 {
                out.put_u8(*code);
                out.put_slice(text.as_bytes());
                out.put_u8(0);
            }
            out.put_u8(0);
        });
    }
}

/// `root.<schema>.<table>.*`.
fn columns_of(schema: &str, table: &str) -> Option<Pattern> {
    Pattern::new([
        Name::new(schema).ok()?.into(),
        Name::new(table).ok()?.into(),
        Node::One,
    ])
    .ok()
}
