//! One line of the audit log.

use std::borrow::Cow;
use std::net::SocketAddr;

use serde::Serialize;

use crate::authority::{Finding, Needs, Principal};
use crate::error::Error;

/// The longest line. Its statement, user and error cannot fill it, even if each of their bytes
/// takes six in JSON.
const MAX_LINE_BYTES: usize = 64_000;
pub const MAX_STATEMENT_BYTES: usize = 8 << 10;
/// For a name, a pattern or a message.
const MAX_FIELD_BYTES: usize = 1 << 10;
const MAX_NEEDS: usize = 1000;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AuditEvent {
    Login,
    /// A change to the policy.
    Change,
    Statement,
    /// A grant, a membership or an account has come to its end.
    Expiry,
    /// The log can be written again.
    Resumed,
}

#[derive(Serialize)]
pub struct AuditRecord {
    time: String,
    event: AuditEvent,
    connection: Option<u32>,
    user: String,
    address: SocketAddr,
    statement: Option<String>,
    needs: Vec<NeedRecord>,
    #[serde(skip_serializing_if = "is_zero")]
    needs_omitted: usize,
    verdict: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    sqlstate: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct NeedRecord {
    privilege: Cow<'static, str>,
    pattern: String,
    allowed: bool,
    granted_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    valid_until: Option<String>,
}

impl AuditRecord {
    /// A record of something that was allowed.
    pub fn new(event: AuditEvent, user: &str, address: SocketAddr) -> Self {
        Self {
            time: format!("{:.3}", jiff::Timestamp::now()),
            event,
            connection: None,
            user: clipped(user, MAX_FIELD_BYTES),
            address,
            statement: None,
            needs: Vec::new(),
            needs_omitted: 0,
            verdict: "allowed",
            sqlstate: None,
            error: None,
        }
    }

    /// A record of something that no client did. `actor` must not be a possible name of a user.
    pub fn without_client(event: AuditEvent, actor: &str) -> Self {
        Self::new(event, actor, ([0, 0, 0, 0], 0).into())
    }

    #[must_use]
    pub fn connection(self, id: u32) -> Self {
        Self {
            connection: Some(id),
            ..self
        }
    }

    /// Adds a statement that is known to hold no password.
    #[must_use]
    pub fn statement(self, text: &str) -> Self {
        Self {
            statement: Some(clipped(text, MAX_STATEMENT_BYTES)),
            ..self
        }
    }

    /// Adds the verdict on as many of `needs` as a record holds. Unmet needs come first.
    #[must_use]
    pub fn needs(self, user: &Principal, needs: &Needs) -> Self {
        let mut unmet = Vec::new();
        let mut met = Vec::new();
        let mut omitted = user.count_findings(needs);
        for finding in user.findings(needs).map_while(Result::ok) {
            let list = match finding.granted_by {
                Some(_) => &mut met,
                None => &mut unmet,
            };
            if list.len() < MAX_NEEDS {
                list.push(finding);
                omitted -= 1;
            }
            if unmet.len() == MAX_NEEDS {
                break;
            }
        }
        Finding::sort(&mut unmet);
        Finding::sort(&mut met);
        omitted += (unmet.len() + met.len()).saturating_sub(MAX_NEEDS);
        let field = |value: &dyn ToString| clipped(&value.to_string(), MAX_FIELD_BYTES);
        let listed = unmet.iter().chain(&met).take(MAX_NEEDS);
        let needs = listed.map(|finding| NeedRecord {
            privilege: finding.privilege_name(),
            pattern: field(&finding.pattern),
            allowed: finding.granted_by.is_some(),
            granted_by: finding.granted_by.as_ref().map(|grantor| field(grantor)),
            valid_until: (!finding.end.is_never()).then(|| finding.end.to_string()),
        });
        Self {
            needs: needs.collect(),
            needs_omitted: omitted,
            ..self
        }
    }

    /// Marks the record as refused, if there is a `refusal`.
    #[must_use]
    pub fn outcome(self, refusal: Option<&Error>) -> Self {
        match refusal {
            Some(error) => Self {
                verdict: "refused",
                error: Some(clipped(&error.message, MAX_FIELD_BYTES)),
                ..self.failed(error)
            },
            None => self,
        }
    }

    /// Marks something that did not go through, by its SQLSTATE alone: the message may quote the
    /// statement.
    #[must_use]
    pub fn failed(self, error: &Error) -> Self {
        Self {
            verdict: "failed",
            sqlstate: Some(error.state.code()),
            ..self
        }
    }

    /// The record as a line, without the last of its needs if they would make it too long.
    pub(super) fn into_line(mut self) -> String {
        loop {
            let line = self.to_json() + "\n";
            if line.len() <= MAX_LINE_BYTES || self.needs.is_empty() {
                return line;
            }
            let kept = self.needs.len() * MAX_LINE_BYTES / line.len();
            self.needs_omitted += self.needs.len() - kept;
            self.needs.truncate(kept);
        }
    }

    /// JSON escapes ASCII's line breaks. Unicode's are escaped here, since some readers split on
    /// them too.
    fn to_json(&self) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        json.replace('\u{85}', "\\u0085")
            .replace('\u{2028}', "\\u2028")
            .replace('\u{2029}', "\\u2029")
    }
}

fn clipped(text: &str, most: usize) -> String {
    let (kept, cut) = text.split_at(text.floor_char_boundary(most));
    format!("{kept}{}", if cut.is_empty() { "" } else { "…" })
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(text: &str) -> String {
        AuditRecord::without_client(AuditEvent::Statement, text)
            .statement(text)
            .outcome(Some(&Error::invalid(text)))
            .into_line()
    }

    #[test]
    fn no_text_can_start_a_line() {
        let text = "a\n{\"event\":\"login\"}\r\u{2028}\u{85}";
        let line = line(text);
        assert_eq!(line.matches(['\n', '\r', '\u{2028}', '\u{85}']).count(), 1);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&line).unwrap()["user"],
            text
        );
    }

    #[test]
    fn no_text_makes_a_line_too_long() {
        assert!(line(&"\u{1}".repeat(100_000)).len() <= MAX_LINE_BYTES);
    }
}
