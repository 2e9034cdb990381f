//! The shapes of the catalog's relations, read from `relations.txt`.

use std::sync::LazyLock;

use super::datum::{Datum, Type};

pub struct Relation {
    pub name: &'static str,
    pub oid: i64,
    pub columns: Vec<Column>,
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub of: Type,
    pub place: Place,
}

/// Where a column's value comes from.
#[derive(Clone, PartialEq)]
pub enum Place {
    /// This position in the row.
    Stored(usize),
    /// It is the same in every row, and so takes no memory there.
    Fixed(Datum),
}

static RELATIONS: LazyLock<Vec<Relation>> = LazyLock::new(|| {
    let mut relations: Vec<Relation> = Vec::new();
    for line in include_str!("relations.txt").lines().filter(|line| !line.starts_with('#')) {
        let (head, columns) = line.split_once(':').unwrap_or(("", line));
        if let Some((name, oid)) = head.split_once(' ') {
            relations.push(Relation { name, oid: oid.parse().unwrap_or(0), columns: Vec::new() });
        }
        if let Some(relation) = relations.last_mut() {
            columns.split(',').for_each(|column| _ = relation.add(column.trim()));
        }
    }
    relations
});

impl Relation {
    pub fn all() -> &'static [Self] {
        &RELATIONS
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        RELATIONS.iter().find(|relation| relation.name == name)
    }

    fn add(&mut self, column: &str) -> Option<()> {
        let (name, rest) = column.split_once(' ')?;
        let (type_name, value) =
            rest.split_once('=').map_or((rest, None), |(name, value)| (name, Some(value)));
        let of = Type::named(type_name)?;
        let place = match value {
            None => Place::Stored(
                self.columns.iter().filter(|other| matches!(other.place, Place::Stored(_))).count(),
            ),
            Some("") => Place::Fixed(Datum::Null),
            Some(value) => Place::Fixed(Datum::from(value.trim_matches('\'')).cast(of).ok()?),
        };
        self.columns.push(Column { name: name.into(), of, place });
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_column_of_the_file_is_read() {
        let lines = include_str!("relations.txt").lines().filter(|line| !line.starts_with('#'));
        let written = lines.flat_map(|line| line.split(',')).filter(|column| !column.is_empty()).count();
        assert_eq!(Relation::all().iter().map(|relation| relation.columns.len()).sum::<usize>(), written);
    }
}
