//! Time zones, as PostgreSQL's setting `TimeZone` names them.

use jiff::tz::TimeZone;

/// A zone and its name. As in PostgreSQL, a number counts hours east of UTC, while `+08:00` and
/// `GMT+8` are POSIX forms, which count west.
pub fn zone(value: &str) -> Option<(String, TimeZone)> {
    if let Ok(hours) = value.parse::<f64>() {
        let minutes = Some(hours)
            .filter(|hours| hours.abs() < 24.0)
            .map(|hours| (hours.abs() * 60.0).round() as u32)?;
        let (east, west) = if hours < 0.0 { ('-', '+') } else { ('+', '-') };
        let hours = minutes / 60;
        let minutes = minutes % 60;
        return zone(&format!(
            "<{east}{hours:02}{minutes:02}>{west}{hours:02}:{minutes:02}"
        ));
    }
    if let Ok(zone) = TimeZone::get(value) {
        return Some((zone.iana_name().unwrap_or(value).into(), zone));
    }
    let name = if value.starts_with(['+', '-']) {
        "UTC"
    } else {
        ""
    };
    TimeZone::posix(&format!("{name}{value}"))
        .ok()
        .map(|zone| (value.into(), zone))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zones_are_read_as_postgresql_reads_them() {
        let east = |value| {
            zone(value).map(|(_, zone)| zone.to_offset(jiff::Timestamp::UNIX_EPOCH).seconds() / 60)
        };
        let values = [
            "asia/shanghai",
            "8",
            "-3.5",
            "GMT-08:00",
            "+08:00",
            "UTC",
            "Mars/Olympus",
            "NaN",
        ];
        assert_eq!(
            values.map(east),
            [
                Some(480),
                Some(480),
                Some(-210),
                Some(480),
                Some(-480),
                Some(0),
                None,
                None
            ]
        );
    }
}
