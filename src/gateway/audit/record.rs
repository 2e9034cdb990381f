//! One line of the audit log.

use std::net::SocketAddr;
use std::sync::LazyLock;

use regex::Regex;
use serde::Serialize;

use crate::authority::Finding;
use crate::error::Error;

/// A 16 MiB `INSERT` must not make a 16 MiB line.
const MAX_TEXT_BYTES: usize = 8 << 10;
const MAX_NEEDS: usize = 1000;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum AuditEvent {
    Login,
    /// A change to the policy.
    Change,
    Statement,
}

#[derive(Serialize)]
pub struct AuditRecord<'a> {
    time: String,
    event: AuditEvent,
    user: &'a str,
    address: SocketAddr,
    statement: Option<String>,
    needs: Vec<NeedRecord>,
    #[serde(skip_serializing_if = "Option::is_none")]
    needs_omitted: Option<usize>,
    verdict: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    sqlstate: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
}

#[derive(Serialize)]
struct NeedRecord {
    privilege: &'static str,
    pattern: String,
    allowed: bool,
    granted_by: Option<String>,
}

impl<'a> AuditRecord<'a> {
    /// A record of something that was allowed.
    pub fn new(event: AuditEvent, user: &'a str, address: SocketAddr) -> Self {
        let time = format!("{:.3}", jiff::Timestamp::now());
        let statement = None;
        let needs = Vec::new();
        let verdict = "allowed";
        Self {
            time,
            event,
            user,
            address,
            statement,
            needs,
            needs_omitted: None,
            verdict,
            sqlstate: None,
            error: None,
        }
    }

    /// Adds a statement that is known to hold no password.
    #[must_use]
    pub fn plain_statement(self, text: &str) -> Self {
        let (kept, cut) = text.split_at(text.floor_char_boundary(MAX_TEXT_BYTES));
        Self {
            statement: Some(format!("{kept}{}", if cut.is_empty() { "" } else { "…" })),
            ..self
        }
    }

    /// Adds a client's text, without anything in it that may be a password.
    #[must_use]
    pub fn statement(self, text: &str) -> Self {
        // One byte more than is kept, so that the cut is still marked.
        self.plain_statement(&without_secrets(
            text.get(..text.ceil_char_boundary(MAX_TEXT_BYTES + 1))
                .unwrap_or(text),
        ))
    }

    /// Adds the verdict on each need. Unmet needs come first.
    #[must_use]
    pub fn findings(self, mut findings: Vec<Finding>) -> Self {
        findings.sort_by_key(|finding| finding.granted_by.is_some());
        let needs = findings.iter().take(MAX_NEEDS).map(|finding| NeedRecord {
            privilege: finding.privilege_name(),
            pattern: finding.pattern.to_string(),
            allowed: finding.granted_by.is_some(),
            granted_by: finding.granted_by.as_ref().map(ToString::to_string),
        });
        Self {
            needs: needs.collect(),
            needs_omitted: findings
                .len()
                .checked_sub(MAX_NEEDS)
                .filter(|left| *left > 0),
            ..self
        }
    }

    /// Marks the record as refused, if there is a `refusal`.
    #[must_use]
    pub fn outcome(self, refusal: Option<&'a Error>) -> Self {
        match refusal {
            Some(error) => Self {
                verdict: "refused",
                error: Some(&error.message),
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

    /// JSON escapes ASCII's line breaks. Unicode's are escaped here, since some readers split on
    /// them too.
    pub(super) fn to_line(&self) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        json.replace('\u{85}', "\\u0085")
            .replace('\u{2028}', "\\u2028")
            .replace('\u{2029}', "\\u2029")
            + "\n"
    }
}

/// All that may be shown of text that was not understood: any later word could be a password.
pub fn first_word(text: &str) -> String {
    format!(
        "{} …",
        text.chars()
            .take_while(char::is_ascii_alphabetic)
            .take(16)
            .collect::<String>()
    )
}

/// Cuts off whatever may be a password: everything after `CREATE` or `ALTER` `USER` or `ROLE`,
/// anywhere in `text`, and everything from the first quote if the text mentions a password or a
/// key.
fn without_secrets(text: &str) -> String {
    static PATTERNS: LazyLock<Option<(Regex, Regex)>> = LazyLock::new(|| {
        let account =
            Regex::new(r"(?is)(?-u:\b)(create|alter)(\s|/\*.*?\*/|--[^\r\n]*)+(user|role)(?-u:\b)");
        account
            .ok()
            .zip(Regex::new(r"(?i)passw|secret|crypt|://\S*@").ok())
    });
    let Some((account, sensitive)) = &*PATTERNS else {
        return first_word(text);
    };
    let quote = text
        .find(['\'', '"', '$'])
        .filter(|_| sensitive.is_match(text));
    match account
        .find(text)
        .map(|found| found.end())
        .into_iter()
        .chain(quote)
        .min()
    {
        Some(end) => format!("{} …", text.get(..end).unwrap_or_default().trim_end()),
        None => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_that_may_hold_a_password_is_cut() {
        assert_eq!(
            without_secrets("explain access create user u 'hunter2'"),
            "explain access create user …"
        );
        assert_eq!(
            without_secrets("create pipe p with connector ('sink.password'='x')"),
            "create pipe p with connector ( …"
        );
        assert_eq!(
            without_secrets("select s from root.a where t = 'x'"),
            "select s from root.a where t = 'x'"
        );
        assert_eq!(first_word("CREAT USER u hunter2"), "CREAT …");
    }

    #[test]
    fn no_text_can_start_a_line() {
        let text = "a\n{\"event\":\"login\"}\r\u{2028}\u{85}";
        let line = AuditRecord::new(AuditEvent::Statement, text, ([127, 0, 0, 1], 1).into())
            .statement(text)
            .to_line();
        assert_eq!(line.matches(['\n', '\r', '\u{2028}', '\u{85}']).count(), 1);
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&line).unwrap()["user"],
            text
        );
    }
}
