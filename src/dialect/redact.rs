//! What may be shown of a client's statement, in the audit log and in `SHOW SESSIONS`.

use std::ops::Range;

use super::admin::after_value;
use super::cursor::Cursor;
use super::lexer::{Token, TokenKind};
use super::relational::Flavor;
use super::relational::scan::{SqlTokenKind, spans};

/// A statement with one of these in a name or a string may hold a secret in any of its strings.
const SENSITIVE: [&str; 3] = ["passw", "secret", "crypt"];
const MASK: &str = "'***'";

/// All that may be shown of text that was not understood: any later word could be a password.
pub fn first_word(text: &str) -> String {
    let letters = text.chars().take_while(char::is_ascii_alphabetic);
    format!("{} …", letters.take(16).collect::<String>())
}

/// A statement that was understood, without what may be a password, in about `most` bytes. It is in
/// the SQL of `flavor`, or else in IoTDB's.
///
/// The statement is taken apart as its parser does it, so nothing that a client puts into a comment
/// or a string can hide its keywords and names.
pub fn redact(text: &str, flavor: Option<Flavor>, most: usize) -> String {
    if let Some(end) = end_of_account_keywords(text) {
        return format!(
            "{} …",
            shorten(text.get(..end).unwrap_or_default(), None, most)
        );
    }
    shorten(text, flavor, most)
}

/// Where `CREATE USER` or the like ends, if the statement is or explains one.
fn end_of_account_keywords(text: &str) -> Option<usize> {
    let mut cursor = Cursor::new(text);
    while cursor.eat_phrase("EXPLAIN ACCESS") {
        if cursor.eat("FOR") {
            cursor = after_value(cursor);
        }
        cursor.eat("DEBUG");
    }
    let is_account = cursor.eat_phrase("CREATE|ALTER USER|ROLE");
    is_account.then(|| cursor.taken_since(0).len())
}

fn shorten(text: &str, flavor: Option<Flavor>, most: usize) -> String {
    let part = |span: &Range<usize>| text.get(span.clone()).unwrap_or_default();
    // Each token takes at least a byte.
    let tokens: Vec<_> = tokens(text, flavor).take(most + 1).collect();
    let words: Vec<_> = tokens.iter().map(|(span, _)| part(span)).collect();
    let is_sensitive =
        words.iter().any(|word| is_sensitive(word)) || words.array_windows().any(names_account);
    // In a text that does not fit, a long comment or string must not push out what follows it.
    let fits = text.len() <= most;
    let mut shown = String::new();
    let mut end = 0;
    for (span, is_string) in tokens {
        match part(&(end..span.start)) {
            gap if fits || gap.is_empty() => shown.push_str(gap),
            _ => shown.push(' '),
        }
        match part(&span) {
            _ if is_string && is_sensitive => shown.push_str(MASK),
            token if fits || token.len() <= most / 8 => shown.push_str(token),
            token => {
                shown.extend(token.get(..token.floor_char_boundary(most / 8)));
                shown.push('…');
            }
        }
        end = span.end;
        if shown.len() > most {
            shown.truncate(shown.floor_char_boundary(most));
            return shown + "…";
        }
    }
    shown
}

/// Each token's place, and whether it is a string. A quote that is never closed counts as one.
fn tokens(
    text: &str,
    flavor: Option<Flavor>,
) -> Box<dyn Iterator<Item = (Range<usize>, bool)> + '_> {
    let Some(flavor) = flavor else {
        let first = Token::read(text, 0);
        let all = std::iter::successors(Some(first), |last| Some(Token::read(text, last.end())));
        let tokens = all.take_while(|token| token.kind != TokenKind::End);
        return Box::new(tokens.map(|token| {
            let is_string = token.is_string() || token.kind == TokenKind::Unterminated;
            (token.start..token.end(), is_string)
        }));
    };
    Box::new(spans(flavor, text).map(|(kind, span)| {
        let is_string = matches!(kind, SqlTokenKind::String | SqlTokenKind::HiddenString);
        (span, is_string)
    }))
}

/// Root's commands are parsed only as far as their first words, so these may follow anywhere.
fn names_account([verb, noun]: &[&str; 2]) -> bool {
    let is =
        |word: &str, choices: [&str; 2]| choices.iter().any(|own| own.eq_ignore_ascii_case(word));
    is(verb, ["create", "alter"]) && is(noun, ["user", "role"])
}

fn is_sensitive(token: &str) -> bool {
    let is_url_with_login = token
        .split_once("://")
        .is_some_and(|(_, rest)| rest.contains('@'));
    let token = token.to_ascii_lowercase();
    is_url_with_login || SENSITIVE.iter().any(|word| token.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLAVORS: [Option<Flavor>; 3] = [None, Some(Flavor::Postgres), Some(Flavor::QuestDb)];

    #[test]
    fn no_password_is_shown() {
        for (text, shown) in [
            (
                "explain access for ('a'::text) create /**/ user u 'hunter2'",
                "explain access for ('***'::text) create /**/ user …",
            ),
            (
                "create pipe p with connector ('sink.password'='x')",
                "create pipe p with connector ('***'='***')",
            ),
            (
                "update t set password = 'hunt",
                "update t set password = '***'",
            ),
            ("load 'ftp://me:hunter2@host'", "load '***'"),
        ] {
            for flavor in FLAVORS {
                assert_eq!(redact(text, flavor, 100), shown);
            }
        }
        let dollars = "select crypt($x$hunter2$x$, s)";
        let shown = redact(dollars, Some(Flavor::Postgres), 100);
        assert_eq!(shown, "select crypt('***', s)");
        assert_eq!(first_word("CREAT USER u hunter2"), "CREAT …");
    }

    #[test]
    fn no_comment_or_string_hides_the_rest_of_a_statement() {
        for flavor in FLAVORS {
            for text in [
                "DELETE /* create user */ FROM t WHERE s = 'x'",
                "DELETE /* 'secret' */ FROM t WHERE s = 'alter role'",
                "SELECT t.alter role FROM t",
            ] {
                assert_eq!(redact(text, flavor, 100), text);
            }
            let long = "x".repeat(1000);
            let text = format!("SELECT /* {long} */ '{long}' FROM t");
            assert_eq!(redact(&text, flavor, 80), "SELECT 'xxxxxxxxx… FROM t");
        }
    }
}
