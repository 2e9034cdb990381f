//! The templates of `to_char` and `to_timestamp`. A pattern that is not listed here is refused.

use std::fmt::Write;

use jiff::civil::DateTime;

use super::calendar::{SECOND_NANOS, civil, nanos_of};
use super::unsupported;
use crate::error::{Error, Result, SqlState};

/// A pattern comes before any shorter one that it begins with.
const PATTERNS: &str = "HH24 HH12 HH MI SS MS US AM PM YYYY YY IYYY IW ID MONTH MON MM DAY DY DDD \
    DD D WW Q TZH TZM OF";

enum TemplatePart<'a> {
    /// A pattern's name, its spelling, and whether `FM` drops its padding.
    Pattern(&'static str, &'a str, bool),
    Plain(char),
}

fn parts(template: &str) -> Result<Vec<TemplatePart<'_>>> {
    if template.len() > 1000 {
        return Err(unsupported("a template of more than 1,000 bytes"));
    }
    let mut parts = Vec::new();
    let mut rest = template;
    let mut is_quoted = false;
    while let Some(first) = rest.chars().next() {
        if is_quoted || !first.is_ascii_alphabetic() && first != '\\' {
            is_quoted ^= first == '"';
            parts.extend((first != '"').then_some(TemplatePart::Plain(first)));
            rest = rest.get(first.len_utf8()..).unwrap_or_default();
            continue;
        }
        let unpadded = rest.strip_prefix("FM").or(rest.strip_prefix("fm"));
        let start = unpadded.unwrap_or(rest);
        let found = PATTERNS.split_whitespace().find_map(|name| {
            let (spelling, after) = start.split_at_checked(name.len())?;
            let is_word = matches!(spelling, "Month" | "Mon" | "Day" | "Dy");
            let matches = spelling.eq_ignore_ascii_case(name)
                && (is_word || spelling == name || spelling == name.to_ascii_lowercase());
            matches.then_some((name, spelling, after))
        });
        let found = found.filter(|_| !start.to_ascii_uppercase().starts_with("SSSS"));
        let (name, spelling, after) =
            found.ok_or_else(|| unsupported(format!("the template at \"{rest:.8}\"")))?;
        parts.push(TemplatePart::Pattern(name, spelling, unpadded.is_some()));
        rest = after;
    }
    Ok(parts)
}

/// `to_char` of a local time, whose zone is `offset` ahead of UTC.
pub fn write_time(local: i128, offset: i128, template: &str) -> Result<String> {
    let time = civil(local)?;
    let week = time.date().iso_week_date();
    let minutes_east = (offset / SECOND_NANOS / 60) as i32;
    let mut text = String::new();
    for part in parts(template)? {
        let (name, spelling, is_unpadded) = match part {
            TemplatePart::Pattern(name, spelling, is_unpadded) => (name, spelling, is_unpadded),
            TemplatePart::Plain(character) => {
                text.push(character);
                continue;
            }
        };
        let pad = |width| if is_unpadded { 0 } else { width };
        let number = |value: i32, width: usize| format!("{value:0width$}");
        let word = |format: &str, width: usize| {
            let word = format!("{:width$}", time.strftime(format).to_string());
            match spelling {
                _ if spelling == name => word.to_uppercase(),
                _ if spelling.starts_with(char::is_lowercase) => word.to_lowercase(),
                _ => word,
            }
        };
        let written = match name {
            "HH24" => number(time.hour().into(), pad(2)),
            "HH12" | "HH" => number(i32::from(time.hour() + 11) % 12 + 1, pad(2)),
            "MI" => number(time.minute().into(), pad(2)),
            "SS" => number(time.second().into(), pad(2)),
            "MS" => number(time.millisecond().into(), 3),
            "US" => number(time.subsec_nanosecond() / 1000, 6),
            "AM" | "PM" => word("%p", 0),
            "YYYY" => number(time.year().into(), pad(4)),
            "YY" => number(i32::from(time.year()) % 100, pad(2)),
            "IYYY" => number(week.year().into(), pad(4)),
            "IW" => number(week.week().into(), pad(2)),
            "ID" => number(time.weekday().to_monday_one_offset().into(), 1),
            "MONTH" => word("%B", pad(9)),
            "MON" => word("%b", 0),
            "MM" => number(time.month().into(), pad(2)),
            "DAY" => word("%A", pad(9)),
            "DY" => word("%a", 0),
            "DDD" => number(time.day_of_year().into(), pad(3)),
            "DD" => number(time.day().into(), pad(2)),
            "D" => number(time.weekday().to_sunday_one_offset().into(), 1),
            "WW" => number(i32::from(time.day_of_year() + 6) / 7, pad(2)),
            "Q" => number(i32::from(time.month() + 2) / 3, 1),
            "TZH" | "OF" => {
                let (sign, minutes) = (if offset < 0 { '-' } else { '+' }, minutes_east.abs());
                let hours = number(minutes / 60, if name == "OF" { pad(2) } else { 2 });
                match minutes % 60 {
                    rest @ 1.. if name == "OF" => format!("{sign}{hours}:{rest:02}"),
                    _ => format!("{sign}{hours}"),
                }
            }
            _ => number(minutes_east.abs() % 60, 2),
        };
        _ = text.write_str(&written);
    }
    Ok(text)
}

/// The local time that `to_timestamp` reads. Fields after the end of the text are at their least.
pub fn read_time(text: &str, template: &str) -> Result<i128> {
    const FIELDS: [&str; 8] = ["YYYY", "MM", "DD", "HH24", "MI", "SS", "MS", "US"];
    let invalid = || {
        let message = format!("\"{text:.200}\" does not fit the template \"{template}\"");
        Error::new(SqlState::InvalidValue, message)
    };
    let mut fields = [0, 1, 1, 0, 0, 0, 0, 0];
    let mut rest = text.trim_ascii();
    for part in parts(template)? {
        let name = match part {
            _ if rest.is_empty() => break,
            TemplatePart::Pattern(name, ..) => name,
            TemplatePart::Plain(plain) => {
                let is_alike = |own: char| own == plain || !own.is_alphanumeric();
                rest = rest.strip_prefix(is_alike).ok_or_else(invalid)?;
                continue;
            }
        };
        let (field, _) = (fields.iter_mut().zip(FIELDS).find(|(_, own)| *own == name))
            .ok_or_else(|| unsupported(format!("{name} in the template of to_timestamp")))?;
        let (most, is_fraction) = match name {
            "YYYY" => (4, false),
            "MS" => (3, true),
            "US" => (6, true),
            _ => (2, false),
        };
        let length = (rest.bytes().take(most).take_while(u8::is_ascii_digit)).count();
        let (digits, after) = rest.split_at(length);
        let missing = if is_fraction { most - length } else { 0 };
        *field = digits.parse::<i32>().map_err(|_| invalid())? * 10_i32.pow(missing as u32);
        rest = after;
    }
    let [year, month, day, hour, minute, second, millis, micros] = fields;
    let [month, day, hour, minute, second] =
        [month, day, hour, minute, second].map(|own| own as i8);
    let nanos = (millis * 1000 + micros) * 1000;
    let time = DateTime::new(year as i16, month, day, hour, minute, second, nanos).ok();
    let time = time.filter(|_| year > 0 && !rest.starts_with(|c: char| c.is_ascii_digit()));
    time.map(nanos_of).ok_or_else(invalid)
}
