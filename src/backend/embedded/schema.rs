//! The statements that create, alter and drop databases and series.

use super::limits::outside_subset;
use super::storage::{
    BranchRef, BranchWalk, Database, Labels, MatchedSeries, SeriesWalk, StorageWriter, StoredSeries,
};
use crate::backend::{Authorizer, no_match};
use crate::dialect::iotdb::{Alteration, DatabaseOption, Measurement, Pairs};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Pattern};
use crate::value::DataType;

/// IoTDB's compressions, with its default first. Like encodings, they are recorded and have no
/// effect.
const COMPRESSIONS: [&str; 6] = ["LZ4", "UNCOMPRESSED", "SNAPPY", "GZIP", "ZSTD", "LZMA2"];

pub fn create_database(
    writer: &mut StorageWriter<'_>,
    path: &Pattern,
    options: &[(DatabaseOption, i64)],
) -> Result<()> {
    writer.create_database(path, with_options(Database::default(), options)?)
}

pub fn alter_database(
    writer: &mut StorageWriter<'_>,
    path: &Pattern,
    options: &[(DatabaseOption, i64)],
) -> Result<()> {
    each_database(writer, std::slice::from_ref(path), |writer, place| {
        writer.set_database(
            place,
            with_options(place.branch.database.unwrap_or_default(), options)?,
        )
    })
}

pub fn drop_databases(writer: &mut StorageWriter<'_>, patterns: &[Pattern]) -> Result<()> {
    each_database(writer, patterns, |writer, place| {
        writer.drop_database(place)
    })
}

pub fn set_ttl(writer: &mut StorageWriter<'_>, pattern: &Pattern, ttl: Option<i64>) -> Result<()> {
    alter_database(
        writer,
        pattern,
        &[(DatabaseOption::Ttl, ttl.unwrap_or(i64::MAX))],
    )
}

pub fn create_series(
    writer: &mut StorageWriter<'_>,
    path: &Pattern,
    aligned: bool,
    measurements: &[Measurement],
) -> Result<()> {
    let device = writer.open_device(path, aligned)?;
    for measurement in measurements {
        let mut series =
            writer.create_series(&device, &measurement.name, declared(measurement)?)?;
        if let Some(alias) = &measurement.alias {
            writer.set_alias(&device, &measurement.name, &mut series, alias)?;
            writer.save_series(&device, &measurement.name, &series)?;
        }
    }
    match (device.branch.aligned, aligned) {
        (Some(true), false) => Err(Error::invalid(format!("the series of {path} are aligned"))
            .with_hint("Add one with CREATE ALIGNED TIMESERIES.")),
        (Some(false), true) => Err(
            Error::invalid(format!("the series of {path} are not aligned"))
                .with_hint("Add one with CREATE TIMESERIES."),
        ),
        _ => Ok(()),
    }
}

pub fn alter_series(
    writer: &mut StorageWriter<'_>,
    path: &Pattern,
    alteration: &Alteration,
) -> Result<()> {
    let found = SeriesWalk::new(path).next(&writer.catalog)?;
    let mut found = found.ok_or_else(|| no_match("series", std::slice::from_ref(path)))?;
    let series = &mut found.series;
    let exists = |key| {
        Error::new(
            SqlState::AlreadyExists,
            format!("{path} already has the key \"{key}\""),
        )
    };
    let absent = |key| {
        Error::new(
            SqlState::NotFound,
            format!("{path} has no tag or attribute \"{key}\""),
        )
    };
    match alteration {
        Alteration::Rename { from, to } => {
            if holder(series, to).is_some() {
                return Err(exists(to));
            }
            let labels = holder(series, from).ok_or_else(|| absent(from))?;
            let value = labels.remove(from).unwrap_or_default();
            labels.insert(to.clone(), value);
        }
        Alteration::Set(pairs) => {
            for (key, value) in pairs {
                holder(series, key)
                    .ok_or_else(|| absent(key))?
                    .insert(key.clone(), value.clone());
            }
        }
        Alteration::Drop(keys) => {
            for key in keys {
                holder(series, key).and_then(|labels| labels.remove(key));
            }
        }
        Alteration::AddTags(pairs) => add(&mut series.tags, pairs).map_err(exists)?,
        Alteration::AddAttributes(pairs) => add(&mut series.attributes, pairs).map_err(exists)?,
        Alteration::Upsert {
            alias,
            tags,
            attributes,
        } => {
            if let Some(alias) = alias {
                writer.set_alias(&found.device, &found.name, series, alias)?;
            }
            series.tags.extend(tags.iter().cloned());
            series.attributes.extend(attributes.iter().cloned());
        }
    }
    writer.save_series(&found.device, &found.name, series)
}

/// Refuses to delete a series by its alias, unless the user may also delete it by its name.
pub fn check_deletion(found: &MatchedSeries, user: &dyn Authorizer) -> Result<()> {
    if found.written == found.name {
        return Ok(());
    }
    let path = |name: &Name| found.device.path.child(name.clone());
    user.require_deletion_through(&path(&found.written)?, path(&found.name)?)
}

pub fn drop_series(
    writer: &mut StorageWriter<'_>,
    patterns: &[Pattern],
    user: &dyn Authorizer,
) -> Result<()> {
    let mut any = false;
    for pattern in patterns {
        let mut walk = SeriesWalk::new(pattern);
        while let Some(found) = walk.next(&writer.catalog)? {
            check_deletion(&found, user)?;
            writer.drop_series(&found)?;
            any = true;
        }
    }
    if any {
        Ok(())
    } else {
        Err(no_match("series", patterns))
    }
}

/// A series of `data_type` with IoTDB's default encoding and compression.
pub fn plain_series(data_type: DataType) -> Result<StoredSeries> {
    let [compression, ..] = COMPRESSIONS;
    let encoding = encodings(data_type)?.first();
    Ok(StoredSeries::new(
        data_type,
        encoding.unwrap_or(&"PLAIN"),
        compression,
    ))
}

/// The encodings that IoTDB 1.2 allows for a type, with its default first.
fn encodings(data_type: DataType) -> Result<&'static [&'static str]> {
    match data_type {
        DataType::Boolean => Ok(&["RLE", "PLAIN"]),
        DataType::Int32 | DataType::Int64 => Ok(&[
            "TS_2DIFF", "PLAIN", "RLE", "GORILLA", "ZIGZAG", "CHIMP", "SPRINTZ", "RLBE",
        ]),
        DataType::Float | DataType::Double => Ok(&[
            "GORILLA",
            "PLAIN",
            "RLE",
            "TS_2DIFF",
            "GORILLA_V1",
            "CHIMP",
            "SPRINTZ",
            "RLBE",
        ]),
        DataType::Text => Ok(&["PLAIN", "DICTIONARY"]),
        DataType::Timestamp | DataType::Date | DataType::Blob | DataType::String => {
            Err(outside_subset(format_args!("the type {data_type}")))
        }
    }
}

/// The series that `measurement` describes, without its alias.
fn declared(measurement: &Measurement) -> Result<StoredSeries> {
    let data_type = measurement.data_type;
    let mut series = plain_series(data_type)?;
    for (key, value) in &measurement.properties {
        let (field, allowed) = match key.as_str() {
            "encoding" => (&mut series.encoding, encodings(data_type)?),
            "compressor" | "compression" => (&mut series.compression, COMPRESSIONS.as_slice()),
            _ => {
                return Err(outside_subset(format_args!(
                    "the series property \"{key}\""
                )));
            }
        };
        *field = value.to_ascii_uppercase();
        if !allowed.contains(&field.as_str()) {
            return Err(Error::invalid(format!(
                "a series of type {data_type} cannot have the {key} {value}"
            ))
            .with_hint(format!("Choose one of {}.", allowed.join(", "))));
        }
    }
    series.tags.extend(measurement.tags.iter().cloned());
    series
        .attributes
        .extend(measurement.attributes.iter().cloned());
    match series
        .tags
        .keys()
        .find(|key| series.attributes.contains_key(*key))
    {
        Some(key) => Err(Error::invalid(format!(
            "\"{key}\" cannot be both a tag and an attribute"
        ))),
        None => Ok(series),
    }
}

fn with_options(mut database: Database, options: &[(DatabaseOption, i64)]) -> Result<Database> {
    for (option, value) in options {
        database.ttl = match (option, *value) {
            (DatabaseOption::Ttl, i64::MAX) => None,
            (DatabaseOption::Ttl, ttl @ 1..) => Some(ttl),
            (DatabaseOption::Ttl, _) => return Err(Error::invalid("a TTL must be greater than 0")),
            _ => {
                return Err(outside_subset(format_args!(
                    "the database option {}",
                    option.name()
                )));
            }
        };
    }
    Ok(database)
}

/// Applies `change` to each database that one of `patterns` matches. Fails if none matches.
fn each_database(
    writer: &mut StorageWriter<'_>,
    patterns: &[Pattern],
    change: impl Fn(&mut StorageWriter<'_>, &BranchRef) -> Result<()>,
) -> Result<()> {
    let mut any = false;
    for pattern in patterns {
        let mut walk = BranchWalk::new(pattern);
        while let Some(place) = walk.next_database(&writer.catalog)? {
            change(writer, &place)?;
            any = true;
        }
    }
    if any {
        Ok(())
    } else {
        Err(no_match("database", patterns))
    }
}

/// The tags if they have `key`, or else the attributes if they do.
fn holder<'a>(series: &'a mut StoredSeries, key: &str) -> Option<&'a mut Labels> {
    [&mut series.tags, &mut series.attributes]
        .into_iter()
        .find(|labels| labels.contains_key(key))
}

/// Adds `pairs` to `labels`, or fails with the first key that is there already.
fn add<'a>(labels: &mut Labels, pairs: &'a Pairs) -> Result<(), &'a String> {
    if let Some((key, _)) = pairs.iter().find(|(key, _)| labels.contains_key(key)) {
        return Err(key);
    }
    labels.extend(pairs.iter().cloned());
    Ok(())
}
