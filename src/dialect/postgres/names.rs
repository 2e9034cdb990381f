//! Reads names as PostgreSQL does, resolves them in the catalog, and checks the result against the
//! allow-lists.

use std::sync::Arc;

use sqlparser::ast::ObjectName;

use crate::authority::BackendRole;
use crate::dialect::keywords::{literal, quoted};
use crate::dialect::relational::allow::{
    FUNCTIONS, OPERATORS, RELATIONS, TYPES, closed_columns, listed,
};
use crate::dialect::relational::catalog::{
    FunctionOverloads, Relation, RelationKind, Schema, TEMPORARY, TypeKind,
};
use crate::dialect::relational::refusal::{root_only, unknown_table, unsettled};
use crate::dialect::relational::scan::SqlTokenKind;
use crate::dialect::relational::search_path::cut;
use crate::dialect::relational::words::{SqlTokens, unquote};
use crate::dialect::relational::{AllowSettings, Catalog, SearchPath};
use crate::error::{Error, Result, SqlState};

const TOAST: &str = "pg_toast";
const INFORMATION_TYPES: &[&str] = &[
    "cardinal_number",
    "character_data",
    "sql_identifier",
    "time_stamp",
    "yes_or_no",
];

pub(super) struct NameResolver<'a> {
    pub catalog: &'a Catalog,
    pub settings: &'a AllowSettings,
    /// The schemas that the search path names, in order. `None` if the path is not known.
    path: Option<Vec<String>>,
}

impl<'a> NameResolver<'a> {
    pub fn new(catalog: &'a Catalog, path: &SearchPath, settings: &'a AllowSettings) -> Self {
        let role = path.role().map(BackendRole::as_str);
        let named = |name: &String| match name.as_str() {
            "$user" => role.unwrap_or(&catalog.account).to_owned(),
            _ => name.clone(),
        };
        // Which schemas a backend role can use is not known. Assuming one too many can only lead to
        // a refusal, since the server is sent the name that was checked.
        let is_usable = |schema: &Schema| schema.usable || role.is_some();
        let path = path.names().map(|names| {
            let mut found: Vec<String> = Vec::new();
            for name in &names.iter().map(named).collect::<Vec<_>>() {
                let exists = [TOAST, "pg_temp"].iter().any(|own| name.starts_with(own))
                    || catalog.schema(name).is_some_and(is_usable);
                if exists && !found.contains(name) {
                    found.push(name.clone());
                }
            }
            found
        });
        Self {
            catalog,
            settings,
            path,
        }
    }

    /// Reads one name: folded to lower case unless it is quoted, and truncated as the server does.
    pub fn name(&self, words: &mut SqlTokens) -> Result<String> {
        let unexpected = *words;
        let (name, quoted) = match words.next().map(|token| (token.kind, token.text)) {
            Some((SqlTokenKind::Word, text)) => (text.to_ascii_lowercase(), false),
            Some((SqlTokenKind::Quoted, text)) => (unquote(text), true),
            Some((SqlTokenKind::UnicodeQuoted, text)) => {
                let escape = if words.eat("uescape") {
                    words.plain_string()
                } else {
                    Some("\\".into())
                };
                let inside = unquote(text.get(2..).unwrap_or_default());
                (
                    escape
                        .and_then(|escape| unescape(&inside, escape.parse().ok()?))
                        .unwrap_or_default(),
                    true,
                )
            }
            _ => (String::new(), false),
        };
        if name.is_empty() || name.contains('\0') {
            return Err(unexpected.unexpected());
        }
        let kept = cut(name.clone());
        if !self.catalog.utf8 && !name.is_ascii() && (!quoted || kept != name) {
            return Err(Error::unsupported(format!(
                "the backend does not use UTF8: write {kept} in double quotes"
            )));
        }
        Ok(kept)
    }

    /// Reads names with dots between them.
    pub fn qualified(&self, words: &mut SqlTokens) -> Result<Vec<String>> {
        let mut parts = vec![self.name(words)?];
        while words.eat(".") {
            parts.push(self.name(words)?);
        }
        Ok(parts)
    }

    /// Reads one or more names with commas between them, and nothing else.
    pub fn list(&self, mut words: SqlTokens) -> Result<Vec<String>> {
        let mut names = vec![self.name(&mut words)?];
        while words.eat(",") {
            names.push(self.name(&mut words)?);
        }
        words.finish().map(|()| names)
    }

    /// The schema, if there is one, and the name itself.
    pub fn split<'n>(&self, parts: &'n [String]) -> Result<(Option<&'n str>, &'n str)> {
        match parts {
            [name] => Ok((None, name)),
            [schema, name] => Ok((Some(schema), name)),
            [database, schema, name] if *database == self.catalog.database => {
                Ok((Some(schema), name))
            }
            _ => Err(Error::unsupported(format!(
                "{} is not a name in this database",
                parts.join(".")
            ))),
        }
    }

    /// Resolves a table or a view whose rows may be read. [`NameResolver::is_catalog`] says whether
    /// reading it needs no privilege.
    pub fn readable(&self, parts: &[String]) -> Result<&'a Arc<Relation>> {
        let relation = self.relation(parts)?;
        match relation.kind {
            RelationKind::Sequence => Err(root_only(format_args!(
                "the sequence {} in this way",
                relation.name
            ))),
            _ => Ok(relation),
        }
    }

    pub fn sequence(&self, parts: &[String]) -> Result<&'a Arc<Relation>> {
        let relation = self.relation(parts)?;
        match self.is_users_sequence(relation) {
            true => Ok(relation),
            false => Err(Error::new(
                SqlState::WrongObjectType,
                format!("\"{}\" is not a sequence", relation.name),
            )),
        }
    }

    pub fn is_users_sequence(&self, relation: &Relation) -> bool {
        relation.kind == RelationKind::Sequence && !is_system(relation)
    }

    /// The table that has the index of this name, if the catalog knows one.
    pub fn indexed_table(&self, parts: &[String]) -> Result<Option<&'a Arc<Relation>>> {
        let (schema, name) = self.split(parts)?;
        let mut tables = self
            .searched(schema)?
            .flat_map(|(_, schema)| schema.relations.values());
        let table = tables.find(|table| table.indexes.iter().any(|own| own == name));
        table
            .map(|table| self.writable(&[table.schema.clone(), table.name.clone()]))
            .transpose()
    }

    /// The schema and name of the enumeration that a name stands for. `None` if the catalog has no
    /// such type, and an error if it is of another kind.
    pub fn enumeration(&self, parts: &[String]) -> Result<Option<Relation>> {
        let (schema, name) = self.split(parts)?;
        let mut schemas = self.searched(schema)?;
        match schemas.find_map(|(place, schema)| Some((place, schema.types.get(name)?))) {
            Some((place, TypeKind::Enumeration)) => {
                self.place(&[place.into(), name.into()]).map(Some)
            }
            Some(_) => Err(root_only(format_args!("the type {}", parts.join(".")))),
            None => Ok(None),
        }
    }

    /// The schema of an operator class that is built in or an extension's.
    pub fn operator_class(&self, parts: &[String]) -> Result<&'a str> {
        let (schema, name) = self.split(parts)?;
        let found = self
            .searched(schema)?
            .find(|(_, schema)| schema.operator_classes.contains(name));
        found
            .map(|(place, _)| place)
            .ok_or_else(|| root_only(format_args!("the operator class {}", parts.join("."))))
    }

    /// As [`NameResolver::readable`], or a sequence.
    pub fn relation(&self, parts: &[String]) -> Result<&'a Arc<Relation>> {
        let (schema, name) = self.split(parts)?;
        // The catalog leaves out TOAST tables, which hold other tables' long values.
        if schema.is_none()
            && name.starts_with(TOAST)
            && self.path()?.iter().any(|own| own.starts_with(TOAST))
        {
            return Err(root_only(format_args!("the schema {TOAST}")));
        }
        let found = self
            .searched(schema)?
            .find_map(|(_, schema)| schema.relations.get(name));
        let relation = found.ok_or_else(|| match schema {
            Some(schema) if is_internal(schema) && schema != TEMPORARY => {
                root_only(format_args!("the schema {schema}"))
            }
            _ => unknown_table(&parts.join(".")),
        })?;
        match relation.kind {
            RelationKind::Unsettled => Err(unsettled(relation)),
            _ if is_system(relation) && !self.is_catalog(relation) => Err(system(relation)),
            _ => Ok(relation),
        }
    }

    pub fn writable(&self, parts: &[String]) -> Result<&'a Arc<Relation>> {
        let relation = self.readable(parts)?;
        if is_system(relation) {
            Err(system(relation))
        } else {
            Ok(relation)
        }
    }

    /// Whether this is one of the backend's own relations that everyone may read.
    pub fn is_catalog(&self, relation: &Relation) -> bool {
        let structural = matches!(
            relation.schema.as_str(),
            "pg_catalog" | "information_schema"
        ) && relation.kind != RelationKind::System
            && RELATIONS.has(&relation.name);
        structural
            || (is_system(relation)
                && listed(&self.settings.relations, &relation.schema, &relation.name))
    }

    /// Whether only some rows or columns of a catalog relation may be read.
    pub fn is_restricted(&self, relation: &Relation) -> bool {
        self.has_closed_columns(relation) || self.filter(relation).is_some()
    }

    pub fn has_closed_columns(&self, relation: &Relation) -> bool {
        closed_columns(relation).is_some()
            && !listed(&self.settings.relations, &relation.schema, &relation.name)
    }

    /// For a relation that is read through a subquery whoever the user is: its select list and its
    /// condition.
    pub fn filter(&self, relation: &Relation) -> Option<(String, String)> {
        match (relation.schema.as_str(), relation.name.as_str()) {
            // If the name has gone to a table, that lacks these columns.
            _ if relation.kind == RelationKind::Sequence => {
                Some(("last_value, log_cnt, is_called".into(), String::new()))
            }
            (schema, name) if listed(&self.settings.relations, schema, name) => None,
            ("pg_catalog", "pg_settings") => Some(self.settings_filter(&relation.columns)),
            ("pg_catalog", "pg_db_role_setting") => {
                let columns = format!(
                    "setdatabase, setrole, ARRAY(SELECT item FROM pg_catalog.unnest(setconfig) item \
                     WHERE pg_catalog.lower(pg_catalog.split_part(item, '=', 1)) OPERATOR(pg_catalog.=) ANY ({})) AS setconfig",
                    self.showable_array()
                );
                Some((columns, String::new()))
            }
            ("pg_catalog", "pg_stat_ssl" | "pg_stat_gssapi") => Some((
                "*".into(),
                " WHERE pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid() OFFSET 0".into(),
            )),
            _ => None,
        }
    }

    /// Leaves of the settings those that may be shown, without the paths of the server's files.
    /// `OFFSET 0` keeps the statement's own conditions from running on the rows that are filtered
    /// out. An error in a condition could print a value.
    pub fn settings_filter(&self, columns: &[String]) -> (String, String) {
        let item = |column: &String| match column.as_str() {
            "sourcefile" => "NULL::pg_catalog.text AS sourcefile".into(),
            "sourceline" => "NULL::pg_catalog.int4 AS sourceline".into(),
            _ => quoted(column),
        };
        let condition = format!(
            " WHERE pg_catalog.lower(\"name\") OPERATOR(pg_catalog.=) ANY ({}) OFFSET 0",
            self.showable_array()
        );
        (
            columns.iter().map(item).collect::<Vec<_>>().join(", "),
            condition,
        )
    }

    /// The names of the settings that may be shown, as an array constant.
    pub fn showable_array(&self) -> String {
        let names = self.settings.showable();
        let names: Vec<_> = names
            .iter()
            .map(|name| quoted(&name.replace(['\\', '"'], "?")))
            .collect();
        literal(&format!("{{{}}}", names.join(",")))
    }

    /// The schema and name that a new object gets from this name.
    pub fn place(&self, parts: &[String]) -> Result<Relation> {
        let place = self.table_place(parts)?;
        user_schema(&place.schema).map(|()| place)
    }

    /// As [`NameResolver::place`], for a table, which may also be temporary.
    pub fn table_place(&self, parts: &[String]) -> Result<Relation> {
        let (schema, name) = self.split(parts)?;
        let schema = match schema {
            Some(schema) => schema,
            None => self.path()?.first().ok_or_else(|| {
                Error::new(SqlState::UnknownSchema, "no schema has been selected")
            })?,
        };
        if schema != TEMPORARY {
            user_schema(schema)?;
        }
        Ok(Relation {
            schema: schema.into(),
            name: name.into(),
            ..Relation::default()
        })
    }

    /// Whether `t.name` could call a function on the row `t`. `t.count` is exempt: it reveals no
    /// more than any column does.
    pub fn takes_row(&self, name: &str, may_aggregate: bool) -> bool {
        let mut functions = self
            .candidates(None)
            .filter_map(|(_, schema)| schema.functions.get(name));
        functions.any(|function| {
            function.takes_row || (function.aggregates_rows && may_aggregate && name != "count")
        })
    }

    /// All functions that a name may call, by schema. Which one it does call depends on types.
    pub fn functions(&self, parts: &[String]) -> Result<Vec<(&'a str, &'a FunctionOverloads)>> {
        let (schema, name) = self.split(parts)?;
        Ok(self
            .candidates(schema)
            .filter_map(|(place, schema)| Some((place, schema.functions.get(name)?)))
            .collect())
    }

    /// Succeeds if every function that the name may call is allowed.
    pub fn function(&self, parts: &[String]) -> Result<()> {
        let (schema, name) = self.split(parts)?;
        let extra = &self.settings.functions;
        let found = self.functions(parts)?;
        let allowed =
            |place, custom: bool| listed(extra, place, name) || (!custom && FUNCTIONS.has(name));
        match found
            .iter()
            .find(|(place, function)| !function.is_operator && !allowed(place, function.custom))
        {
            Some((place, _)) => Err(root_only(format_args!("the function {place}.{name}"))),
            None if !found.is_empty() || allowed(schema.unwrap_or("pg_catalog"), false) => Ok(()),
            // A call of a type's name is a cast.
            None => self
                .type_name(parts)
                .map(drop)
                .map_err(|_| root_only(format_args!("the function {}", parts.join(".")))),
        }
    }

    /// Whether the name is that of a user-defined type. A call of that name may be a cast.
    pub fn is_custom_type(&self, parts: &[String]) -> Result<bool> {
        let (schema, name) = self.split(parts)?;
        let casts = |kind: &TypeKind| *kind != TypeKind::Row;
        // `_t` is an array of `t`.
        let element = name.strip_prefix('_').unwrap_or_default();
        Ok(self.candidates(schema).any(|(_, schema)| {
            schema.types.get(name).is_some_and(casts)
                || schema.types.contains_key(element)
                || schema.relations.contains_key(element)
        }))
    }

    pub fn operator(&self, schema: Option<&str>, name: &str) -> Result<()> {
        let extra = &self.settings.operators;
        let mut own = self
            .candidates(schema)
            .filter(|(_, schema)| schema.operators.contains(name));
        if let Some((place, _)) = own.find(|(place, _)| !listed(extra, place, name)) {
            return Err(root_only(format_args!("the operator {place}.{name}")));
        }
        if OPERATORS.has(name)
            || self
                .candidates(schema)
                .any(|(place, _)| listed(extra, place, name))
        {
            return Ok(());
        }
        Err(root_only(format_args!("the operator {name}")))
    }

    /// Succeeds if the type is allowed, and returns its schema if the search path determines one.
    pub fn type_name(&self, parts: &[String]) -> Result<Option<&'a str>> {
        let (schema, written) = self.split(parts)?;
        let refused = || Err(root_only(format_args!("the type {}", parts.join("."))));
        // `_t` is an array of `t`.
        let name = written.strip_prefix('_').unwrap_or(written);
        let own = if INFORMATION_TYPES.contains(&name) {
            "information_schema"
        } else {
            "pg_catalog"
        };
        let mut found = Vec::new();
        for (place, schema) in self.candidates(schema) {
            let kind = |name| {
                schema
                    .types
                    .get(name)
                    .copied()
                    .or(schema.relations.contains_key(name).then_some(TypeKind::Row))
            };
            match kind(written).or_else(|| kind(name)) {
                Some(kind)
                    if kind == TypeKind::Enumeration
                        || listed(&self.settings.types, place, name) =>
                {
                    found.push(place)
                }
                Some(_) => return refused(),
                None if place == own && TYPES.has(name) => found.push(place),
                None => continue,
            }
            if self.path.is_some() {
                break;
            }
        }
        match found.as_slice() {
            [place] => Ok(Some(place)),
            [] if TYPES.has(name) || listed(&self.settings.types, schema.unwrap_or(own), name) => {
                Ok(Some(own))
            }
            [] => refused(),
            _ => Ok(None),
        }
    }

    fn path(&self) -> Result<&[String]> {
        self.path.as_deref().ok_or_else(|| {
            Error::unsupported(
                "the search path is not known after set_config, or after the end of a transaction that set it",
            )
            .with_hint("Send the statements one at a time, or name each table's schema.")
        })
    }

    /// The schemas in which a relation is looked for, in order.
    fn searched<'s>(
        &'s self,
        schema: Option<&'s str>,
    ) -> Result<impl Iterator<Item = (&'a str, &'a Schema)> + 's> {
        let path = if schema.is_some() { &[] } else { self.path()? };
        let implicit = [TEMPORARY, "pg_catalog"]
            .into_iter()
            .filter(move |own| schema.is_none() && path.iter().all(|name| name != own));
        Ok(schema
            .into_iter()
            .chain(implicit)
            .chain(path.iter().map(String::as_str))
            .filter_map(|name| self.catalog.entry(name)))
    }

    /// The schemas in which a function, operator or type may be found: all schemas, if the search
    /// path is not known.
    fn candidates<'s>(
        &'s self,
        schema: Option<&'s str>,
    ) -> impl Iterator<Item = (&'a str, &'a Schema)> + 's {
        let searched = self.searched(schema).ok();
        let all = searched.is_none().then(|| self.catalog.entries());
        searched
            .into_iter()
            .flatten()
            .chain(all.into_iter().flatten())
    }
}

/// The parts of a name in sqlparser's tree. They were folded and truncated before parsing.
pub(super) fn parts(name: &ObjectName) -> Result<Vec<String>> {
    let parts = name
        .0
        .iter()
        .map(|part| part.as_ident().map(|ident| ident.value.clone()));
    parts
        .collect::<Option<_>>()
        .ok_or_else(|| Error::unsupported(format!("{name} is not a name")))
}

/// Refuses an internal schema as root only.
pub(super) fn user_schema(schema: &str) -> Result<()> {
    if is_internal(schema) {
        Err(root_only(format_args!("the schema {schema}")))
    } else {
        Ok(())
    }
}

/// Whether the schema is PostgreSQL's own, TimescaleDB's, or the one in which gateways share their
/// policy.
fn is_internal(schema: &str) -> bool {
    matches!(schema, "information_schema" | "pathgate")
        || ["pg_", "_timescaledb_", "timescaledb_"]
            .iter()
            .any(|own| schema.starts_with(own))
}

fn is_system(relation: &Relation) -> bool {
    relation.kind == RelationKind::System
        || (is_internal(&relation.schema) && !relation.is_temporary())
}

fn system(relation: &Relation) -> Error {
    root_only(format_args!(
        "the relation {}.{}",
        relation.schema, relation.name
    ))
}

/// Decodes the inside of `U&"…"`. Halves of surrogate pairs are not accepted.
fn unescape(mut text: &str, escape: char) -> Option<String> {
    let mut name = String::new();
    while let Some((plain, rest)) = text.split_once(escape) {
        name.push_str(plain);
        if let Some(rest) = rest.strip_prefix(escape) {
            name.push(escape);
            text = rest;
            continue;
        }
        let (digits, rest) = rest
            .strip_prefix('+')
            .map_or(rest.split_at_checked(4), |long| long.split_at_checked(6))?;
        let code = digits
            .chars()
            .try_fold(0, |code, digit| Some(code * 16 + digit.to_digit(16)?))?;
        name.push(char::from_u32(code)?);
        text = rest;
    }
    Some(name + text)
}
