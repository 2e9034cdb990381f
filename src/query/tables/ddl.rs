//! `CREATE TABLE`, `DROP TABLE` and `CREATE INDEX`, as tools send them around a load of data.

use super::names::{measurement, read_device};
use crate::budget::charge;
use crate::dialect::cursor::Cursor;
use crate::dialect::identifier;
use crate::dialect::iotdb::{Analyzed, Measurement, Statement};
use crate::error::{Error, Result, SqlState};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

/// PostgreSQL's names for each type of series. A name comes before any shorter one that it begins
/// with.
const TYPES: &[(&str, DataType)] = &[
    ("BOOLEAN|BOOL", DataType::Boolean),
    ("SMALLINT|INT2|INTEGER|INT|INT4", DataType::Int32),
    ("BIGINT|INT8", DataType::Int64),
    ("REAL|FLOAT4", DataType::Float),
    ("DOUBLE PRECISION", DataType::Double),
    ("FLOAT|FLOAT8", DataType::Double),
    ("CHARACTER VARYING", DataType::Text),
    ("TEXT|VARCHAR", DataType::Text),
    ("TIMESTAMP|TIMESTAMPTZ", DataType::Timestamp),
    ("DATE", DataType::Date),
    ("BYTEA", DataType::Blob),
];

#[derive(Clone)]
pub struct TableCommand {
    pub device: Pattern,
    pub change: TableChange,
    /// `IF NOT EXISTS` or `IF EXISTS`.
    pub is_optional: bool,
}

#[derive(Clone)]
pub enum TableChange {
    /// Creates the series.
    Create(Analyzed),
    /// Deletes the series.
    Drop(Analyzed),
    /// An index of the time. Every series has one already.
    Index,
}

impl TableCommand {
    pub fn tag(&self) -> &'static str {
        match self.change {
            TableChange::Create(_) => "CREATE TABLE",
            TableChange::Drop(_) => "DROP TABLE",
            TableChange::Index => "CREATE INDEX",
        }
    }

    /// What the backend is to do.
    pub fn statement(&self) -> Option<&Analyzed> {
        match &self.change {
            TableChange::Create(statement) | TableChange::Drop(statement) => Some(statement),
            TableChange::Index => None,
        }
    }
}

pub fn read(
    mut cursor: Cursor<'_>,
    search_path: &[String],
    limits: &Limits,
) -> Result<TableCommand> {
    let (device, change, is_optional);
    if cursor.eat_phrase("CREATE TABLE") {
        is_optional = cursor.eat_phrase("IF NOT EXISTS");
        device = read_device(&mut cursor, search_path)?;
        let statement = Statement::CreateSeries {
            device: device.clone(),
            aligned: true,
            measurements: columns(&mut cursor)?,
        };
        change = TableChange::Create(Analyzed::new(statement, limits)?);
    } else if cursor.eat_phrase("DROP TABLE") {
        is_optional = cursor.eat_phrase("IF EXISTS");
        device = read_device(&mut cursor, search_path)?;
        cursor.eat_any(&["CASCADE", "RESTRICT"]);
        let statement = Statement::DropSeries(vec![device.child(Node::One)?]);
        change = TableChange::Drop(Analyzed::new(statement, limits)?);
    } else {
        while !cursor.eat("ON") && !cursor.is_finished() {
            cursor.take();
        }
        device = read_device(&mut cursor, search_path)?;
        cursor.eat_phrase("USING btree");
        if !eat_time_list(&mut cursor) {
            return Err(unsupported(&cursor, "an index of anything but the time"));
        }
        (change, is_optional) = (TableChange::Index, true);
    }
    match cursor.is_finished() {
        true => Ok(TableCommand {
            device,
            change,
            is_optional,
        }),
        false => Err(unsupported(&cursor, "this clause")),
    }
}

fn columns(cursor: &mut Cursor<'_>) -> Result<Vec<Measurement>> {
    let mut measurements = Vec::new();
    let mut names = foldhash::HashSet::<Option<Name>>::default();
    cursor.expect("(")?;
    loop {
        if cursor.eat("CONSTRAINT") {
            cursor.take();
        }
        if cursor.eat_phrase("PRIMARY KEY") || cursor.eat("UNIQUE") {
            if !eat_time_list(cursor) {
                return Err(unsupported(cursor, "a key other than the time"));
            }
        } else {
            let start = *cursor;
            let written = identifier(cursor.take()).ok_or_else(|| start.expected("a column"))?;
            let name = measurement(&written).map_err(|error| start.locate(error))?;
            let data_type = column_type(cursor)?;
            charge(size_of::<Measurement>() + 3 * written.len())?;
            if !names.insert(name.clone()) {
                return Err(start.invalid(format!("column \"{written}\" is named twice")));
            }
            match (name, data_type) {
                (Some(name), _) => measurements.push(Measurement::plain(name, data_type)),
                (None, DataType::Timestamp | DataType::Date | DataType::Int64) => {
                    while ["NOT NULL", "PRIMARY KEY", "UNIQUE"]
                        .iter()
                        .any(|own| cursor.eat_phrase(own))
                    {}
                }
                (None, _) => {
                    return Err(unsupported(&start, "a time that is no timestamp or bigint"));
                }
            }
            cursor.eat("NULL");
        }
        if cursor.eat(")") {
            break;
        } else if !cursor.eat(",") {
            return Err(unsupported(
                cursor,
                "a default or a constraint on a column of readings",
            ));
        }
    }
    if !names.contains(&None) || measurements.is_empty() {
        let message = "a table needs a column \"time\", and at least one other";
        return Err(Error::unsupported(message).with_hint(
            "Call the column of times \"time\". In pandas, pass index_label=\"time\".",
        ));
    }
    Ok(measurements)
}

fn column_type(cursor: &mut Cursor<'_>) -> Result<DataType> {
    let start = *cursor;
    let known = TYPES.iter().find(|(names, _)| cursor.eat_phrase(names));
    let data_type = known.map(|(_, data_type)| *data_type);
    let data_type = data_type.or_else(|| DataType::from_name(cursor.take().text));
    let mut data_type = data_type.ok_or_else(|| {
        unsupported(&start, "this type")
            .with_hint("Use boolean, integer, bigint, real, double precision or text.")
    })?;
    if cursor.eat("(") {
        if cursor.integer::<u32>()? <= 24 && start.is("FLOAT") {
            data_type = DataType::Float;
        }
        cursor.expect(")")?;
    }
    cursor.eat_phrase("WITH|WITHOUT TIME ZONE");
    Ok(data_type)
}

/// Takes `(time)`.
fn eat_time_list(cursor: &mut Cursor<'_>) -> bool {
    let is_time = cursor.eat("(") && identifier(cursor.take()).is_some_and(|name| name == "time");
    cursor.eat_any(&["ASC", "DESC"]);
    is_time && cursor.eat(")")
}

fn unsupported(at: &Cursor<'_>, what: &str) -> Error {
    let error = Error::new(
        SqlState::NotSupported,
        format!("a device's table cannot have {what}"),
    );
    at.locate(error.with_hint("Its only key is the time, and any other column may be null."))
}
