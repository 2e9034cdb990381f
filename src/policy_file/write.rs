//! Prints a policy. The same policy always gives the same text, with one pattern a line, in the
//! oldest format that can hold it.

use crate::authority::{Attribute, Attributes, Grants, Policy, Terms, User};
use crate::store::oldest_format;

/// With the store's `secret` the text is a backup: it also has each user's id and password hashes.
pub fn dump(policy: &Policy, secret: Option<&[u8]>) -> String {
    let format = oldest_format(policy.users(), policy.roles());
    let mut lines = vec![format!("format = {format}")];
    if let Some(secret) = secret {
        lines.push(
            "# This file is enough to log in and to forge watermarks. Keep it secret.".into(),
        );
        lines.push(format!("secret = \"{}\"", hex::encode(secret)));
    }
    for role in policy.roles() {
        lines.push(format!("\n[roles.{}]", key(role.name.as_str())));
        lines.extend(grants(&role.grants));
    }
    for user in policy.users() {
        lines.push(format!("\n[users.{}]", key(user.name.as_str())));
        if secret.is_some() {
            lines.extend(identity(user));
        }
        if !user.roles.is_empty() {
            let roles = user.roles.iter().map(|(role, &end)| {
                entry(
                    "role",
                    role.as_str(),
                    Terms {
                        end,
                        ..Terms::default()
                    },
                )
            });
            lines.push(format!("roles = {}", list(roles)));
        }
        let attributes = user.attributes.changes_from(&Attributes::default());
        lines.extend(attributes.iter().filter_map(attribute));
        if user.watermark {
            lines.push("watermark = true".into());
        }
        lines.extend(grants(&user.grants));
    }
    lines.join("\n") + "\n"
}

fn identity(user: &User) -> impl Iterator<Item = String> {
    let values = [
        ("id", Some(format!("{:016x}", user.id))),
        ("md5", user.credential.md5_text()),
        (
            "scram",
            user.credential.scram.as_ref().map(ToString::to_string),
        ),
    ];
    values
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name} = {}", string(&value?))))
}

fn attribute(attribute: &Attribute) -> Option<String> {
    Some(match attribute {
        Attribute::Login(login) => format!("login = {login}"),
        Attribute::End(end) => format!("valid_until = {end}"),
        Attribute::ConnectionLimit(limit) => format!("connection_limit = {}", (*limit)?),
        Attribute::BackendRole(role) => {
            format!("backend_role = {}", string(role.as_ref()?.as_str()))
        }
    })
}

/// `ALL` is never written: it would grow with the privileges of a later version.
fn grants(grants: &Grants) -> impl Iterator<Item = String> {
    grants.sorted().into_iter().map(|(pattern, held)| {
        let entries = held.iter().map(|privilege| {
            let terms = grants.terms(pattern, privilege).unwrap_or_default();
            entry("privilege", privilege.name(), terms)
        });
        format!(
            "grants.{} = {}",
            string(&pattern.to_string()),
            list(entries)
        )
    })
}

/// A role or a privilege: its name alone, or a table with the name under `key`.
fn entry(key: &str, name: &str, terms: Terms) -> String {
    if terms == Terms::default() {
        return string(name);
    }
    let mut fields = vec![format!("{key} = {}", string(name))];
    fields.extend(terms.grant_option.then(|| "grant_option = true".into()));
    fields.extend((!terms.end.is_never()).then(|| format!("valid_until = {}", terms.end)));
    format!("{{ {} }}", fields.join(", "))
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn key(text: &str) -> String {
    let bare = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if bare { text.into() } else { string(text) }
}

/// Quotes `text` as a one-line TOML string, which is valid as a key too. JSON's escapes are valid
/// in TOML, which also needs DEL escaped.
fn string(text: &str) -> String {
    serde_json::Value::from(text)
        .to_string()
        .replace('\u{7f}', "\\u007f")
}
