//! The catalog's relations and their columns, read from `relations.txt`.

use std::sync::LazyLock;

use super::datum::{Datum, DatumType};

pub struct SystemRelation {
    pub name: &'static str,
    pub oid: i64,
    pub columns: Vec<RelationColumn>,
}

#[derive(Clone)]
pub struct RelationColumn {
    pub name: String,
    pub of: DatumType,
    pub place: ColumnSource,
}

/// Where a column's value comes from.
#[derive(Clone, PartialEq)]
pub enum ColumnSource {
    /// This position in the row.
    Stored(usize),
    /// A value that is the same in every row, and so is not stored in the rows.
    Fixed(Datum),
}

static RELATIONS: LazyLock<Vec<SystemRelation>> = LazyLock::new(|| {
    let mut relations: Vec<SystemRelation> = Vec::new();
    for line in include_str!("relations.txt")
        .lines()
        .filter(|line| !line.starts_with('#'))
    {
        let (head, columns) = line.split_once(':').unwrap_or(("", line));
        if let Some((name, oid)) = head.split_once(' ') {
            relations.push(SystemRelation {
                name,
                oid: oid.parse().unwrap_or(0),
                columns: Vec::new(),
            });
        }
        if let Some(relation) = relations.last_mut() {
            columns
                .split(',')
                .for_each(|column| _ = relation.add(column.trim()));
        }
    }
    relations
});

impl SystemRelation {
    pub fn named(name: &str) -> Option<&'static Self> {
        RELATIONS.iter().find(|relation| relation.name == name)
    }

    /// The relations of `information_schema` have none.
    pub fn with_oid(oid: i64) -> Option<&'static Self> {
        (RELATIONS.iter()).find(|relation| oid != 0 && relation.oid == oid)
    }

    fn add(&mut self, column: &str) -> Option<()> {
        let (name, rest) = column.split_once(' ')?;
        let (type_name, value) = rest
            .split_once('=')
            .map_or((rest, None), |(name, value)| (name, Some(value)));
        let of = DatumType::named(type_name)?;
        let place = match value {
            None => ColumnSource::Stored(
                self.columns
                    .iter()
                    .filter(|other| matches!(other.place, ColumnSource::Stored(_)))
                    .count(),
            ),
            Some("") => ColumnSource::Fixed(Datum::Null),
            Some(value) => {
                ColumnSource::Fixed(Datum::from(value.trim_matches('\'')).cast(of).ok()?)
            }
        };
        self.columns.push(RelationColumn {
            name: name.into(),
            of,
            place,
        });
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_column_of_the_file_is_read() {
        let lines = include_str!("relations.txt")
            .lines()
            .filter(|line| !line.starts_with('#'));
        let written = lines
            .flat_map(|line| line.split(','))
            .filter(|column| !column.is_empty())
            .count();
        assert_eq!(
            RELATIONS
                .iter()
                .map(|relation| relation.columns.len())
                .sum::<usize>(),
            written
        );
    }
}
