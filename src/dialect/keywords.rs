//! PostgreSQL's reserved words, and the quoting of names that they call for.

/// Words that cannot name a column or a table unless they are quoted.
pub(super) const RESERVED: &str = "\
    all analyse analyze and any array as asc asymmetric authorization binary both case cast \
    check collate collation column concurrently constraint create cross current_catalog \
    current_date current_role current_schema current_time current_timestamp current_user default \
    deferrable desc distinct do else end except false fetch for foreign freeze from full grant \
    group having ilike in initially inner intersect into is isnull join lateral leading left \
    like limit localtime localtimestamp natural not notnull null offset on only or order outer \
    overlaps placing primary references returning right select session_user similar some \
    symmetric table tablesample then to trailing true union unique user using variadic verbose \
    when where window with";

/// The reserved words, and two names of types that are common names of columns. PostgreSQL's tools
/// quote all of these.
pub fn quoted_words() -> impl Iterator<Item = &'static str> {
    RESERVED.split(' ').chain(["time", "timestamp"])
}

/// `name` as an identifier: in double quotes if it needs them, as `quote_ident` gives it.
pub fn quote_ident(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name
            .bytes()
            .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        && !quoted_words().any(|word| word == name);
    if is_plain { name.into() } else { quoted(name) }
}

/// `name` in double quotes.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// `text` as a string constant, where a backslash is an ordinary character.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
