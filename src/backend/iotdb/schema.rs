//! A cache of the names and types of IoTDB's series.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::connection::Connection;
use super::listing;
use super::templates::Templates;
use crate::dialect::iotdb::{Page, Show};
use crate::error::Result;
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

/// How many names of series are remembered, at about 100 bytes each.
const CACHED_NAMES: u64 = 500_000;

/// How long cached templates stay valid. If reading them is slow, they stay valid for
/// [`TRUST_PER_READING`] times as long as the read took.
const TEMPLATE_TRUST: Duration = Duration::from_secs(1);
const TRUST_PER_READING: u32 = 10;

/// The devices that were written to lately, and the templates.
pub struct SchemaCache {
    devices: Cache<Pattern, Arc<Device>, ByNames>,
    templates: Mutex<Option<SeenTemplates>>,
    /// Counts the statements that may have changed a series. An entry cached at a lower count is
    /// stale.
    changes: AtomicU64,
}

/// The series of one device.
#[derive(Debug)]
pub struct Device {
    /// By name, and again by alias.
    series: HashMap<Name, KnownSeries>,
    seen: Instant,
    changes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownSeries {
    /// Its own name, not an alias.
    pub name: Name,
    pub data_type: DataType,
}

/// Asks the server about the devices of one statement.
pub struct Lookup<'a> {
    schemas: &'a SchemaCache,
    /// Read at most once.
    templates: Option<Arc<Templates>>,
}

struct SeenTemplates {
    templates: Arc<Templates>,
    expires: Instant,
    changes: u64,
}

/// Weighs a cached device by the number of names that it holds.
#[derive(Clone)]
struct ByNames;

impl SchemaCache {
    pub fn new() -> Self {
        Self {
            devices: Cache::with_weighter(10_000, CACHED_NAMES, ByNames),
            templates: Mutex::default(),
            changes: AtomicU64::new(0),
        }
    }

    pub fn cached(&self, device: &Pattern) -> Option<Arc<Device>> {
        self.devices
            .get(device)
            .filter(|found| found.changes == self.changes.load(SeqCst))
    }

    pub fn cached_templates(&self) -> Option<Arc<Templates>> {
        let seen = self.templates.lock();
        let valid = |seen: &&SeenTemplates| {
            seen.changes == self.changes.load(SeqCst) && Instant::now() < seen.expires
        };
        seen.as_ref()
            .filter(valid)
            .map(|seen| seen.templates.clone())
    }

    pub fn forget_all(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    pub fn lookup(&self) -> Lookup<'_> {
        Lookup {
            schemas: self,
            templates: None,
        }
    }
}

impl Device {
    /// A device that has just been seen with these names.
    #[cfg(test)]
    pub fn of(series: impl IntoIterator<Item = (Name, KnownSeries)>) -> Self {
        Self {
            series: series.into_iter().collect(),
            seen: Instant::now(),
            changes: 0,
        }
    }

    pub fn get(&self, name: &Name) -> Option<&KnownSeries> {
        self.series.get(name)
    }

    pub fn age(&self) -> Duration {
        self.seen.elapsed()
    }
}

impl Lookup<'_> {
    /// The series that `device` has now. If one of `names` is not among them, those of a template
    /// that is set above the device count too: IoTDB lists them only after the first write.
    pub async fn device(
        &mut self,
        connection: &mut Connection,
        device: &Pattern,
        names: &[&Name],
    ) -> Result<Arc<Device>> {
        let seen = Instant::now();
        let changes = self.schemas.changes.load(SeqCst);
        let mut series = HashMap::default();
        each_series(
            connection,
            &device.child(Node::One)?,
            |path, alias, data_type| {
                let Some((parent, Node::Name(name))) = path.split_last() else {
                    return;
                };
                if parent == *device {
                    let own = KnownSeries {
                        name: name.clone(),
                        data_type,
                    };
                    series.extend(alias.map(|alias| (alias, own.clone())));
                    series.insert(name.clone(), own);
                }
            },
        )
        .await?;
        if names.iter().any(|name| !series.contains_key(*name)) {
            let templates = self.templates(connection).await?;
            for (name, data_type) in templates
                .above(device.nodes())
                .into_iter()
                .flat_map(|set| &set.series)
            {
                series.entry(name.clone()).or_insert_with(|| KnownSeries {
                    name: name.clone(),
                    data_type: *data_type,
                });
            }
        }
        let found = Arc::new(Device {
            series,
            seen,
            changes,
        });
        self.schemas.devices.insert(device.clone(), found.clone());
        Ok(found)
    }

    /// The templates as they are now.
    pub async fn templates(&mut self, connection: &mut Connection) -> Result<Arc<Templates>> {
        if let Some(templates) = &self.templates {
            return Ok(templates.clone());
        }
        let started = Instant::now();
        let changes = self.schemas.changes.load(SeqCst);
        let templates = Arc::new(Templates::read(connection).await?);
        let expires = started + TEMPLATE_TRUST.max(started.elapsed() * TRUST_PER_READING);
        *self.schemas.templates.lock() = Some(SeenTemplates {
            templates: templates.clone(),
            expires,
            changes,
        });
        Ok(self.templates.insert(templates).clone())
    }

    /// For each pattern, the type of the series that it matches, if they have just one.
    pub async fn types(
        &mut self,
        connection: &mut Connection,
        patterns: &[Pattern],
    ) -> Result<Vec<Option<DataType>>> {
        let mut types = vec![None; patterns.len()];
        let mut devices: HashMap<Pattern, Vec<_>> = HashMap::default();
        for (pattern, slot) in patterns.iter().zip(&mut types) {
            match pattern.split_last() {
                Some((device, Node::Name(name))) if !device.has_wildcard() => {
                    devices.entry(device).or_default().push((name, slot));
                }
                Some(_) => {
                    let mut mixed = false;
                    each_series(connection, pattern, |_, _, data_type| {
                        mixed |= *slot.get_or_insert(data_type) != data_type;
                    })
                    .await?;
                    slot.take_if(|_| mixed);
                }
                None => {}
            }
        }
        for (device, asked) in devices {
            let names: Vec<&Name> = asked.iter().map(|(name, _)| *name).collect();
            let found = self.device(connection, &device, &names).await?;
            for (name, slot) in asked {
                *slot = found.get(name).map(|series| series.data_type);
            }
        }
        Ok(types)
    }
}

impl Weighter<Pattern, Arc<Device>> for ByNames {
    fn weight(&self, device: &Pattern, found: &Arc<Device>) -> u64 {
        (device.nodes().len() + found.series.len() + 1) as u64
    }
}

/// Visits the path, alias and type of each series that `pattern` matches. A series that no
/// statement could name or fill is passed over.
async fn each_series(
    connection: &mut Connection,
    pattern: &Pattern,
    mut visit: impl FnMut(Pattern, Option<Name>, DataType),
) -> Result<()> {
    let pattern = pattern.clone();
    let rows = Page::default();
    let show = Show::Series {
        pattern,
        latest: false,
        filter: None,
        time: None,
        rows,
    };
    listing::show(
        connection,
        show,
        ["Timeseries", "Alias", "DataType"],
        |[path, alias, data_type]| {
            if let (Ok(path), Some(data_type)) = (path.parse(), DataType::from_name(data_type)) {
                visit(path, Name::parse(alias).ok(), data_type);
            }
            Ok(())
        },
    )
    .await
}
