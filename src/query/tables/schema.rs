//! The columns of the tables that a query names, as far as its user may read them.
//!
//! Binding a query says what it still wants to know. That is fetched, and the query is bound again.
//! A column that the user may not read is never asked about, so no answer can depend on it.

use std::collections::{BTreeMap, BTreeSet};

use super::plan::series;
use super::reader::TableReader;
use crate::authority::{Principal, Privilege};
use crate::budget::Reservation;
use crate::dialect::iotdb::{Expr, SeriesPath};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};
use crate::value::{DataType, Precision};

const READ: Privilege = Privilege::ReadTimeseries;
/// What a column takes beside its name, here and in a plan.
const COLUMN_BYTES: usize = 256;

#[derive(Default)]
pub struct Schemas {
    pub precision: Precision,
    devices: BTreeMap<Pattern, DeviceSchema>,
    memory: Reservation,
}

#[derive(Default)]
pub struct DeviceSchema {
    /// The names that were asked about, which may be aliases. `None` if there is no such column
    /// for this user.
    pub named: BTreeMap<Name, Option<DataType>>,
    /// All that the user may read.
    pub listed: Option<BTreeMap<Name, DataType>>,
    /// Whether they may read any column that the table has or gets.
    pub is_whole: bool,
    /// The types of calls of IoTDB's functions.
    pub calls: Vec<(Expr, DataType)>,
}

/// What a query wants to know of one device.
#[derive(Default)]
pub struct SchemaQuestions {
    pub names: BTreeSet<Name>,
    pub listing: bool,
    pub calls: Vec<Expr>,
}

impl Schemas {
    pub fn device(&self, device: &Pattern) -> Option<&DeviceSchema> {
        self.devices.get(device)
    }

    pub async fn fetch(
        &mut self,
        device: Pattern,
        questions: SchemaQuestions,
        reader: &mut TableReader,
    ) -> Result<()> {
        let principal = reader.access.refresh().await?.clone();
        let may_read = |last: Node| {
            device
                .child(last)
                .is_ok_and(|own| principal.holds(READ, &own))
        };
        let mut schema = self.devices.remove(&device).unwrap_or_default();
        schema.is_whole = may_read(Node::One);
        let readable = (questions.names.iter()).filter(|name| may_read((*name).clone().into()));
        let mut asked: Vec<_> = readable.cloned().map(series).collect();
        let mut listed = Vec::new();
        if questions.listing {
            let lasts = last_nodes(&principal, schema.is_whole).into_iter();
            listed.extend(
                lasts
                    .filter(|last| may_read(last.clone()))
                    .map(|last| Expr::Path(SeriesPath::Suffix(vec![last]))),
            );
            let found = self.columns(&device, listed, reader).await?;
            asked.retain(|own| !matches!(name_of(own), Some(name) if found.contains_key(name)));
            (schema.named).extend(found.iter().map(|(name, of)| (name.clone(), Some(*of))));
            schema.listed = Some(found);
        }
        let found = self.columns(&device, asked, reader).await?;
        for name in questions.names {
            let of = found.get(&name).copied();
            schema.named.entry(name).or_insert(of);
        }
        for call in questions.calls {
            let of = call_type(&device, &call, reader).await?;
            schema.calls.push((call, of));
        }
        self.devices.insert(device, schema);
        Ok(())
    }

    /// The series that a query of `paths` would give.
    async fn columns(
        &mut self,
        device: &Pattern,
        paths: Vec<Expr>,
        reader: &mut TableReader,
    ) -> Result<BTreeMap<Name, DataType>> {
        if paths.is_empty() {
            return Ok(BTreeMap::new());
        }
        let header = reader.describe(device, paths).await?;
        (self.memory).grow(header.bytes() + COLUMN_BYTES * header.fields.len())?;
        self.precision = header.precision;
        let columns = header.fields.iter().filter_map(|field| {
            let path: Pattern = field.name.parse().ok()?;
            Some((path.nodes().last()?.name()?.clone(), field.data_type))
        });
        Ok(columns.collect())
    }
}

/// The nodes that match all the measurements which `principal` may read of any one device.
fn last_nodes(principal: &Principal, is_whole: bool) -> BTreeSet<Node> {
    if is_whole {
        return [Node::One].into();
    }
    let lasts = principal
        .patterns(READ)
        .filter_map(|own| own.nodes().last());
    lasts.filter(|last| **last != Node::Many).cloned().collect()
}

fn name_of(path: &Expr) -> Option<&Name> {
    path.paths().next()?.nodes().last()?.name()
}

/// A function that PostgreSQL lacks may be IoTDB's, or may not exist at all.
async fn call_type(device: &Pattern, call: &Expr, reader: &mut TableReader) -> Result<DataType> {
    let name = match call {
        Expr::Call(call) => call.name.as_str(),
        _ => "",
    };
    let unknown = || {
        Error::unsupported(format!(
            "neither the gateway nor the backend can run {name}(…)"
        ))
        .with_hint("Select the columns, and work this out in the client.")
    };
    match reader.describe(device, vec![call.clone()]).await {
        Ok(header) => match header.fields.get(usize::from(header.timed)..) {
            Some([field]) => Ok(field.data_type),
            _ => Err(unknown()),
        },
        Err(error) if is_about_the_query(&error) => Err(unknown().with_detail(&*error.message)),
        Err(error) => Err(error),
    }
}

fn is_about_the_query(error: &Error) -> bool {
    use SqlState::*;
    matches!(
        error.state,
        NotSupported | Syntax | InvalidArgument | InvalidValue | NotFound | Internal
    )
}
