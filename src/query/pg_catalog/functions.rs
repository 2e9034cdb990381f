//! The functions that catalog queries may call.

use super::SettingChange;
use super::datum::DatumType::{
    Bool, Int4, Int8, Integers, Open, RegClass, RegNamespace, RegType, Text, Texts, Time,
};
use super::datum::{Datum, DatumType, MAX_TEXT_BYTES};
use super::evaluate::Evaluator;
use super::format::{concat, format, quote_literal};
use super::names::{identifiers, name_of, oid_of};
use super::oids::ROOT_OID;
use super::operators::OPERATORS;
use super::privileges::PRIVILEGE_FUNCTIONS;
use super::snapshot::EvalResult;
use crate::dialect::keywords::quote_ident;
use crate::error::{Error, SqlState};

/// The first three arguments; null where there are fewer.
pub type Arguments<'a> = [&'a Datum; 3];
pub type Body = fn(&mut Evaluator<'_>, Arguments<'_>) -> EvalResult<Datum>;

pub struct BuiltinFunction {
    pub name: &'static str,
    /// The argument types; `Open` accepts any type. All but the first `required` may be left out.
    pub takes: &'static [DatumType],
    pub required: usize,
    /// The result type; `Open` means the type of the first argument.
    pub gives: DatumType,
    /// Whether any null argument makes the result null.
    pub strict: bool,
    pub body: Body,
}

pub const fn function(
    name: &'static str,
    takes: &'static [DatumType],
    gives: DatumType,
    body: Body,
) -> BuiltinFunction {
    BuiltinFunction {
        name,
        takes,
        required: takes.len(),
        gives,
        strict: true,
        body,
    }
}

impl BuiltinFunction {
    pub fn named(name: &str) -> Option<&'static Self> {
        let names = |function: &&Self| {
            function.name.split('/').any(|own| own == name) || function.name == name
        };
        OPERATORS
            .iter()
            .chain(FUNCTIONS)
            .chain(PRIVILEGE_FUNCTIONS)
            .find(names)
    }

    const fn requiring(self, required: usize) -> Self {
        Self { required, ..self }
    }

    pub const fn taking_nulls(self) -> Self {
        Self {
            strict: false,
            ..self
        }
    }
}

/// A function with several names has them separated by slashes.
static FUNCTIONS: &[BuiltinFunction] = &[
    // The connection.
    function("version", &[], Text, |e, _| {
        Ok(format!("PostgreSQL {}", e.setting("server_version").unwrap_or_default()).into())
    }),
    function("current_database/current_catalog", &[], Text, |e, _| Ok(e.facts().database.as_str().into())),
    function("current_user/session_user/current_role/user", &[], Text, |e, _| {
        Ok(e.facts().user.user().name.as_str().into())
    }),
    function("current_schema", &[], Text, |e, _| Ok(e.facts().search_path.first().cloned().into())),
    function("current_schemas", &[Bool], Texts, |e, [implicit, ..]| {
        let path = e.facts().search_path.iter().map(String::as_str);
        Ok(implicit.is_true().then_some("pg_catalog").into_iter().chain(path).collect())
    }),
    function("current_setting", &[Text, Bool], Text, |e, [name, missing_ok, _]| match e.setting(name.text()) {
        None if !missing_ok.is_true() => {
            Err(Error::new(SqlState::NotFound, format!("unrecognized configuration parameter \"{name}\"")).into())
        }
        value => Ok(value.into()),
    })
    .requiring(1),
    function("set_config", &[Text, Text, Bool], Text, |e, [name, value, is_local]| {
        let value = (*value != Datum::Null).then(|| value.text());
        let (name, value) = e.facts().settings.resolve(name.text(), value)?;
        let shown = value.as_str().into();
        e.change_setting(SettingChange { name, value, is_local: is_local.is_true() });
        Ok(shown)
    })
    .taking_nulls(),
    function("now/current_timestamp", &[], Time, |e, _| Ok(e.facts().now.into())),
    function("pg_backend_pid", &[], Int4, |e, _| Ok(e.facts().process.into())),
    function("pg_is_in_recovery", &[], Bool, |_, _| Ok(false.into())),
    // No lock can have been taken.
    function("pg_advisory_unlock_all", &[], Text, |_, _| Ok("".into())),
    // There are no temporary tables.
    function("pg_my_temp_schema", &[], Int8, |_, _| Ok(0_i64.into())),
    function("pg_is_other_temp_schema", &[Int8], Bool, |_, _| Ok(false.into())),
    // The catalog.
    function("pg_table_is_visible", &[Int8], Bool, |e, [oid, ..]| {
        Ok(e.snapshot.table(oid.int())?.map(|table| e.snapshot.is_visible(table)).into())
    }),
    function("pg_type_is_visible", &[Int8], Bool, |e, [oid, ..]| {
        Ok(name_of(RegType, oid.int(), e.snapshot)?.map(|_| true).into())
    }),
    function("pg_get_userbyid", &[Int8], Text, |e, [oid, ..]| match oid.int() {
        ROOT_OID => Ok("root".into()),
        oid => Ok(e.snapshot.roles()?.iter().find(|role| role.oid == oid).map(|role| &*role.name).into()),
    }),
    function("pg_encoding_to_char", &[Int4], Text, |_, [code, ..]| Ok((code.int() == 6).then_some("UTF8").into())),
    function("format_type", &[Int8, Int4], Text, |e, [oid, ..]| Ok(name_of(RegType, oid.int(), e.snapshot)?.into()))
        .taking_nulls(),
    function("to_regclass", &[Text], RegClass, |e, [name, ..]| oid_of(RegClass, name.text(), e.snapshot)),
    function("to_regtype", &[Text], RegType, |e, [name, ..]| oid_of(RegType, name.text(), e.snapshot)),
    function("to_regnamespace", &[Text], RegNamespace, |e, [name, ..]| oid_of(RegNamespace, name.text(), e.snapshot)),
    // Nothing here has a comment, a default or partitions, and no size is known.
    function(
        "obj_description/shobj_description/col_description/pg_get_partkeydef/pg_get_serial_sequence/pg_size_pretty",
        &[Open, Open],
        Text,
        |_, _| Ok(Datum::Null),
    )
    .requiring(1),
    function(
        "pg_database_size/pg_table_size/pg_relation_size/pg_total_relation_size",
        &[Open],
        Int8,
        |_, _| Ok(Datum::Null),
    ),
    function("pg_get_expr", &[Text, Int8, Bool], Text, absent).requiring(2),
    // Text.
    function("lower", &[Text], Text, |_, [text, ..]| Ok(text.text().to_lowercase().into())),
    function("upper", &[Text], Text, |_, [text, ..]| Ok(text.text().to_uppercase().into())),
    function("length/char_length", &[Text], Int4, |_, [text, ..]| Ok(text.text().chars().count().into())),
    function("quote_ident", &[Text], Text, |_, [name, ..]| Ok(quote_ident(name.text()).into())),
    function("quote_literal", &[Text], Text, |_, [text, ..]| Ok(quote_literal(text.text()).into())),
    // The compiler puts the values for these three into one array.
    function("format", &[Text, Open], Text, |_, [text, values, _]| format(text.text(), values.elements())),
    function("concat", &[Open], Text, |_, [values, ..]| concat("", values.elements())),
    function("concat_ws", &[Text, Open], Text, |_, [separator, values, _]| concat(separator.text(), values.elements())),
    // Unlike PostgreSQL's, this leaves on the quotes that a name needs. Grafana compares its parts
    // with quote_ident(), and would otherwise find the columns of no table: every schema here has a
    // dot in its name.
    function("parse_ident", &[Text], Texts, |_, [name, ..]| {
        Ok(identifiers(name.text(), '.').iter().map(|part| quote_ident(part)).collect())
    }),
    function("btrim", &[Text, Text], Text, |_, [text, set, _]| {
        let set = if *set == Datum::Null { " " } else { set.text() };
        check_length(text.text().len().saturating_mul(set.len()))?;
        Ok(text.text().trim_matches(|c| set.contains(c)).into())
    })
    .requiring(1),
    function("substring/substr", &[Text, Int8, Int8], Text, |_, [text, start, count]| {
        let end = if *count == Datum::Null { i64::MAX } else { start.int().saturating_add(count.int()) };
        let kept = text.text().chars().zip(1..).filter(|(_, at)| (start.int()..end).contains(at));
        Ok(kept.map(|(character, _)| character).collect::<String>().into())
    })
    .requiring(2),
    function("replace", &[Text, Text, Text], Text, |_, [text, from, to]| {
        if from.text().is_empty() {
            return Ok(text.clone());
        }
        check_length(text.text().matches(from.text()).count().saturating_mul(to.text().len()))?;
        Ok(text.text().replace(from.text(), to.text()).into())
    }),
    // Arrays.
    function("string_to_array", &[Text, Text], Texts, |_, [text, separator, _]| match separator.text() {
        _ if text.text().is_empty() => Ok(Datum::Array([].into())),
        "" => Ok(Datum::Array([text.clone()].into())),
        separator => Ok(text.text().split(separator).collect()),
    }),
    function("array_to_string", &[Texts, Text], Text, |_, [array, separator, _]| {
        joined(array.elements(), separator.text())
    }),
    function("array_lower", &[Texts, Int4], Int4, |_, [array, dimension, _]| {
        Ok((dimension.int() == 1 && !array.elements().is_empty()).then_some(1_i64).into())
    }),
    function("array_upper/array_length", &[Texts, Int4], Int4, |_, [array, dimension, _]| {
        Ok(Some(array.elements().len()).filter(|length| dimension.int() == 1 && *length > 0).into())
    }),
    function("series()", &[Int8, Int8], Integers, |_, [first, last, _]| {
        check_length(last.int().saturating_sub(first.int()).try_into().unwrap_or(0))?;
        Ok((first.int()..=last.int()).collect())
    }),
    function("absent()", &[], Open, absent),
];

/// Functions that tools apply to kinds of object that do not exist here. A query may name them: it
/// has no rows to apply them to, so they are never called.
pub const NEVER_CALLED: &str = "_pg_expandarray generate_subscripts json_build_object pg_collation_is_visible \
    pg_function_is_visible pg_get_constraintdef pg_get_function_arguments pg_get_function_result pg_get_indexdef \
    pg_get_ruledef pg_get_statisticsobjdef_columns pg_get_triggerdef pg_get_viewdef pg_relation_is_publishable \
    pg_stat_get_numscans pg_partition_ancestors has_function_privilege has_sequence_privilege unnest";

fn absent(_: &mut Evaluator<'_>, _: Arguments<'_>) -> EvalResult<Datum> {
    Err(super::unrecognised("this use of a function").into())
}

/// The texts that are not null, with `separator` between.
pub fn joined(texts: &[Datum], separator: &str) -> EvalResult<Datum> {
    let texts: Vec<&str> = texts
        .iter()
        .filter(|text| **text != Datum::Null)
        .map(Datum::text)
        .collect();
    check_length(texts.iter().map(|text| text.len() + separator.len()).sum())?;
    Ok(texts.join(separator).into())
}

pub fn check_length(length: usize) -> EvalResult<()> {
    if length <= MAX_TEXT_BYTES {
        return Ok(());
    }
    let message =
        format!("the catalog query builds too large a value: the limit is {MAX_TEXT_BYTES}");
    Err(Error::new(SqlState::LimitExceeded, message).into())
}
