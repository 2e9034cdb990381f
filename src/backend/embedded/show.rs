//! `SHOW` and `COUNT`.

use crate::budget::charge;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::limits::outside_subset;
use super::query::AggregateFunction;
use super::storage::{
    BranchRef, BranchWalk, Labels, MatchedSeries, PointCursor, SeriesWalk, StorageSnapshot, Visit,
};
use super::stream::{Lazy, LazyResult, ValueRow, lazy, paged, text};
use super::times::Times;
use super::{limits, now};
use crate::dialect::iotdb::{SchemaFilter, Show};
use crate::error::Result;
use crate::path::{Node, Pattern};
use crate::value::DataType::{Int32, Int64, Text};
use crate::value::{Clock, Header, Value};

/// IoTDB's default, a week. Nothing here is partitioned.
const TIME_PARTITION_INTERVAL: i64 = 7 * 24 * 3_600_000;

/// What an entry of a map takes beside its path.
const MAP_ENTRY_BYTES: usize = 96;

pub fn describe(show: &Show) -> Result<Header> {
    let texts = |names: &[&str]| Header::untimed(names.iter().map(|name| (*name, Text)));
    Ok(match show {
        Show::Devices { time: Some(_), .. }
        | Show::CountDevices { time: Some(_), .. }
        | Show::Series { time: Some(_), .. }
        | Show::CountSeries { time: Some(_), .. } => {
            return Err(outside_subset("a condition on time in SHOW or COUNT"));
        }
        Show::Devices {
            filter: Some(filter),
            ..
        } if !matches!(filter, SchemaFilter::PathContains(_)) => {
            return Err(outside_subset(
                "conditions on devices other than DEVICE CONTAINS",
            ));
        }
        Show::Series {
            filter: Some(SchemaFilter::Template { .. }),
            ..
        }
        | Show::CountSeries {
            filter: Some(SchemaFilter::Template { .. }),
            ..
        }
        | Show::Templates
        | Show::TemplateNodes { .. }
        | Show::PathsSetTemplate { .. }
        | Show::PathsUsingTemplate { .. } => return Err(outside_subset("schema templates")),
        Show::Triggers => return Err(outside_subset("triggers")),
        Show::ContinuousQueries => return Err(outside_subset("continuous queries")),
        Show::Databases { details: true, .. } => {
            return Err(outside_subset("SHOW DATABASES DETAILS"));
        }

        Show::Databases { .. } => Header::untimed([
            ("Database", Text),
            ("TTL", Int64),
            ("SchemaReplicationFactor", Int32),
            ("DataReplicationFactor", Int32),
            ("TimePartitionInterval", Int64),
        ]),
        Show::CountDatabases(_) => Header::untimed([("count", Int32)]),
        Show::Ttl(_) => Header::untimed([("Database", Text), ("TTL", Int64)]),
        Show::Devices {
            with_database: true,
            ..
        } => texts(&["Device", "Database", "IsAligned"]),
        Show::Devices { .. } => texts(&["Device", "IsAligned"]),
        Show::CountDevices { .. } => Header::untimed([("count(devices)", Int64)]),
        Show::Series { .. } => texts(&[
            "Timeseries",
            "Alias",
            "Database",
            "DataType",
            "Encoding",
            "Compression",
            "Tags",
            "Attributes",
            "Deadband",
            "DeadbandParameters",
            "ViewType",
        ]),
        Show::CountSeries { level: None, .. } => Header::untimed([("count(timeseries)", Int64)]),
        Show::CountSeries { .. } => {
            Header::untimed([("Column", Text), ("count(timeseries)", Int64)])
        }
        Show::ChildPaths(_) => texts(&["ChildPaths", "NodeTypes"]),
        Show::ChildNodes(_) => texts(&["ChildNodes"]),
        Show::CountNodes { .. } => Header::untimed([("count(nodes)", Int64)]),
        Show::Functions => texts(&["FunctionName", "FunctionType", "ClassName(UDF)"]),
        Show::Version => texts(&["Version", "BuildInfo"]),
    })
}

pub fn run(snapshot: Arc<StorageSnapshot>, show: &Show, clock: &Clock) -> Result<LazyResult> {
    let header = describe(show)?;
    let rows = match show {
        Show::Databases { pattern, .. } => rows_of(databases(snapshot, pattern), |place| {
            let one = Value::Int32(1);
            let interval = Value::Int64(TIME_PARTITION_INTERVAL);
            Ok(vec![
                text(&place.path),
                ttl(&place),
                one.clone(),
                one,
                interval,
            ])
        }),
        Show::CountDatabases(pattern) => single(Value::Int32(
            count(databases(snapshot, pattern))?
                .try_into()
                .unwrap_or(i32::MAX),
        )),
        Show::Ttl(patterns) => ttls(&snapshot, patterns)?,
        Show::Devices {
            pattern,
            with_database,
            filter,
            rows,
            ..
        } => {
            let with_database = *with_database;
            rows_of(
                paged(devices(snapshot, pattern, filter.clone()), rows)?,
                move |place| {
                    let database = with_database
                        .then(|| place.database_path().map(text))
                        .transpose()?;
                    let aligned = text(place.branch.aligned == Some(true));
                    Ok([text(&place.path)]
                        .into_iter()
                        .chain(database)
                        .chain([aligned])
                        .collect())
                },
            )
        }
        Show::CountDevices { pattern, .. } => {
            single(Value::Int64(count(devices(snapshot, pattern, None))?))
        }
        Show::Series {
            pattern,
            latest,
            filter,
            rows,
            ..
        } => {
            let found = series(snapshot.clone(), pattern, filter.clone());
            let found = if *latest {
                latest_first(&snapshot, found, clock)?
            } else {
                found
            };
            rows_of(paged(found, rows)?, series_row)
        }
        Show::CountSeries {
            pattern,
            filter,
            level,
            ..
        } => {
            let found = series(snapshot, pattern, filter.clone());
            match level {
                Some(level) => count_by_level(found, *level as usize)?,
                None => single(Value::Int64(count(found)?)),
            }
        }
        Show::ChildPaths(parent) => rows_of(
            nodes(snapshot, &parent.child(Node::One)?),
            |(path, kind)| Ok(vec![text(path), text(kind)]),
        ),
        Show::ChildNodes(parent) => {
            rows_of(nodes(snapshot, &parent.child(Node::One)?), |(path, _)| {
                Ok(vec![path.nodes().last().map(Node::to_string).into()])
            })
        }
        Show::CountNodes { pattern, level } => {
            count_nodes(nodes(snapshot, pattern), *level as usize)?
        }
        Show::Functions => Box::new(
            AggregateFunction::ALL
                .into_iter()
                .map(|function| Ok(vec![text(function.name()), text("native"), text("")])),
        ),
        Show::Version => Box::new(
            [Ok(vec![
                text(env!("CARGO_PKG_VERSION")),
                text("pathgate embedded"),
            ])]
            .into_iter(),
        ),
        Show::Templates
        | Show::TemplateNodes { .. }
        | Show::PathsSetTemplate { .. }
        | Show::PathsUsingTemplate { .. }
        | Show::Triggers
        | Show::ContinuousQueries => return Err(outside_subset("this SHOW statement")),
    };
    Ok(LazyResult { header, rows })
}

fn databases(snapshot: Arc<StorageSnapshot>, pattern: &Pattern) -> Lazy<BranchRef> {
    let mut walk = BranchWalk::new(pattern);
    lazy(move || walk.next_database(&snapshot.tables()?.catalog))
}

fn devices(
    snapshot: Arc<StorageSnapshot>,
    pattern: &Pattern,
    filter: Option<SchemaFilter>,
) -> Lazy<BranchRef> {
    let mut walk = BranchWalk::new(pattern);
    let wanted = move |place: &BranchRef| match &filter {
        _ if place.branch.aligned.is_none() => false,
        Some(SchemaFilter::PathContains(part)) => contains(&place.path.to_string(), part),
        _ => true,
    };
    lazy(move || walk.next_match(&snapshot.tables()?.catalog, &wanted))
}

fn series(
    snapshot: Arc<StorageSnapshot>,
    pattern: &Pattern,
    filter: Option<SchemaFilter>,
) -> Lazy<MatchedSeries> {
    let mut walk = SeriesWalk::new(pattern);
    let wanted = move |MatchedSeries {
                           device,
                           name,
                           series,
                           ..
                       }: &MatchedSeries| match &filter {
        Some(SchemaFilter::PathContains(part)) => {
            contains(&format!("{}.{name}", device.path), part)
        }
        Some(SchemaFilter::DataType(data_type)) => series.data_type == *data_type,
        Some(SchemaFilter::TagEquals { key, value }) => series.tags.get(key) == Some(value),
        Some(SchemaFilter::TagContains { key, value }) => {
            series.tags.get(key).is_some_and(|tag| tag.contains(value))
        }
        Some(SchemaFilter::Template { .. }) | None => true,
    };
    Box::new(
        lazy(move || walk.next(&snapshot.tables()?.catalog))
            .filter(move |found| found.as_ref().map_or(true, &wanted)),
    )
}

/// Every branch and series that `pattern` matches, with IoTDB's name for its kind.
fn nodes(snapshot: Arc<StorageSnapshot>, pattern: &Pattern) -> Lazy<(Pattern, &'static str)> {
    let mut walk = BranchWalk::new(pattern);
    let mut leaves = None::<SeriesWalk>;
    lazy(move || {
        loop {
            if let Some(found) = leaves
                .as_mut()
                .map(|leaves| leaves.next(&snapshot.tables()?.catalog))
                .transpose()?
                .flatten()
            {
                return Ok(Some((found.path()?, "TIMESERIES")));
            }
            let Some(Visit {
                place,
                matched,
                series,
            }) = walk.next(&snapshot.tables()?.catalog)?
            else {
                return Ok(None);
            };
            leaves = series.map(|node| SeriesWalk::within(&place, &node));
            let kind = match place {
                _ if !matched => continue,
                _ if place.branch.database.is_some() => "DATABASE",
                _ if place.database.is_none() => "SG INTERNAL",
                _ if place.branch.aligned.is_some() => "DEVICE",
                _ => "INTERNAL",
            };
            return Ok(Some((place.path, kind)));
        }
    })
}

fn series_row(found: MatchedSeries) -> Result<ValueRow> {
    let json = |labels: &Labels| {
        serde_json::to_string(labels)
            .ok()
            .filter(|_| !labels.is_empty())
            .into()
    };
    let path = found.path()?;
    let MatchedSeries { device, series, .. } = found;
    Ok(vec![
        text(path),
        series.alias.into(),
        text(device.database_path()?),
        text(series.data_type),
        series.encoding.into(),
        series.compression.into(),
        json(&series.tags),
        json(&series.attributes),
        Value::Null,
        Value::Null,
        text("BASE"),
    ])
}

fn latest_first(
    snapshot: &StorageSnapshot,
    found: Lazy<MatchedSeries>,
    clock: &Clock,
) -> Result<Lazy<MatchedSeries>> {
    let mut timed = Vec::new();
    let all = Arc::new(Times::all());
    for found in found {
        let found = found?;
        let source = found.device.source(&found.series, now(clock));
        charge(2 * size_of::<MatchedSeries>() + found.bytes())?;
        timed.push((
            PointCursor::new(source, all.clone(), true, 1).peek(snapshot)?,
            found,
        ));
        limits::SERIES.check(timed.len(), "Use a narrower pattern, or leave out LATEST.")?;
    }
    timed.sort_by_key(|(time, _)| Reverse(*time));
    Ok(Box::new(timed.into_iter().map(|(_, found)| Ok(found))))
}

fn ttls(snapshot: &Arc<StorageSnapshot>, patterns: &[Pattern]) -> Result<Lazy<ValueRow>> {
    let all = [Pattern::all()];
    let patterns = if patterns.is_empty() { &all } else { patterns };
    let places = patterns
        .iter()
        .flat_map(|pattern| databases(snapshot.clone(), pattern));
    let mut ttls = BTreeMap::new();
    for place in places {
        let place = place?;
        if ttls.insert(place.path.clone(), ttl(&place)).is_none() {
            charge(MAP_ENTRY_BYTES + place.path.bytes())?;
        }
    }
    Ok(Box::new(
        ttls.into_iter()
            .map(|(path, ttl)| Ok(vec![text(path), ttl])),
    ))
}

fn count_by_level(found: Lazy<MatchedSeries>, level: usize) -> Result<Lazy<ValueRow>> {
    let mut counts = BTreeMap::new();
    for found in found {
        if let Some(nodes) = found?.path()?.nodes().get(..level) {
            let path = Pattern::new(nodes.iter().cloned())?;
            let bytes = MAP_ENTRY_BYTES + path.bytes();
            let count: &mut i64 = counts.entry(path).or_default();
            if *count == 0 {
                charge(bytes)?;
            }
            *count += 1;
        }
    }
    Ok(Box::new(counts.into_iter().map(|(path, count)| {
        Ok(vec![text(path), Value::Int64(count)])
    })))
}

/// Counts the nodes at `level` that are in `matched` or are ancestors of a node in it. The
/// descendants of one node must be adjacent in `matched`.
fn count_nodes(matched: Lazy<(Pattern, &'static str)>, level: usize) -> Result<Lazy<ValueRow>> {
    let mut counted = None::<Pattern>;
    let mut count = 0;
    for node in matched {
        let (path, _) = node?;
        let above = path.nodes().get(..level);
        if above.is_some() && above != counted.as_ref().and_then(|path| path.nodes().get(..level)) {
            counted = Some(path);
            count += 1;
        }
    }
    Ok(single(Value::Int64(count)))
}

/// IoTDB's `CONTAINS` on a path ignores case.
fn contains(path: &str, part: &str) -> bool {
    path.to_lowercase().contains(&part.to_lowercase())
}

fn ttl(database: &BranchRef) -> Value<'static> {
    database
        .branch
        .database
        .and_then(|database| database.ttl)
        .map_or(Value::Null, Value::Int64)
}

fn count<T>(mut items: Lazy<T>) -> Result<i64> {
    items.try_fold(0, |count, item| item.map(|_| count + 1))
}

fn single(value: Value<'static>) -> Lazy<ValueRow> {
    Box::new([Ok(vec![value])].into_iter())
}

fn rows_of<T: 'static>(
    items: Lazy<T>,
    row: impl Fn(T) -> Result<ValueRow> + Send + 'static,
) -> Lazy<ValueRow> {
    Box::new(items.map(move |item| row(item?)))
}
