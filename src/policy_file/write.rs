//! Prints a policy. The same policy always gives the same text, with one grant a line.

use super::FORMAT;
use crate::authority::{Grants, Policy, PrivilegeSet, User};

/// With the store's `secret` the text is a backup: it also has each user's id and password hashes.
pub fn dump(policy: &Policy, secret: Option<&[u8]>) -> String {
    let mut lines = vec![format!("format = {FORMAT}")];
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
            lines.push(format!(
                "roles = {}",
                list(user.roles.iter().map(|role| role.as_str()))
            ));
        }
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

/// `ALL` is never written: it would grow with the privileges of a later version.
fn grants(grants: &Grants) -> impl Iterator<Item = String> {
    let names =
        |privileges: PrivilegeSet| list(privileges.iter().map(|privilege| privilege.name()));
    let sorted = grants.sorted().into_iter();
    sorted.map(move |(pattern, held)| {
        format!("grants.{} = {}", string(&pattern.to_string()), names(held))
    })
}

fn list<'a>(items: impl Iterator<Item = &'a str>) -> String {
    format!("[{}]", items.map(string).collect::<Vec<_>>().join(", "))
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
