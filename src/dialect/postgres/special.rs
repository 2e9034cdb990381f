//! The functions whose needs depend on their arguments, or that act on the session: settings,
//! sequences and advisory locks.

use sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Value};

use super::ast::column_name;
use super::names::parts;
use super::qualify::{Written, name_constant};
use super::scope::QueryWalker;
use super::tokens::offset;
use crate::dialect::keywords::literal;
use crate::dialect::relational::Flavor;
use crate::dialect::relational::allow::listed;
use crate::dialect::relational::ownership::Owned;
use crate::dialect::relational::pin::SLOT;
use crate::dialect::relational::refusal::root_only;
use crate::dialect::relational::words::{self, SqlTokens};
use crate::error::Result;

const ADVISORY_LOCKS: &[&str] = &[
    "pg_advisory_lock",
    "pg_advisory_lock_shared",
    "pg_advisory_xact_lock",
    "pg_advisory_xact_lock_shared",
    "pg_try_advisory_lock",
    "pg_try_advisory_lock_shared",
    "pg_try_advisory_xact_lock",
    "pg_try_advisory_xact_lock_shared",
];

impl<'w> QueryWalker<'w, '_, '_> {
    /// Checks a call if it is of one of these functions, and returns whether it was.
    pub fn special_call(
        &mut self,
        name: &Written,
        first: Option<&Expr>,
        is_in_from: bool,
    ) -> Result<bool> {
        let own = name.parts.last().map_or("", String::as_str);
        let is_configured = listed(&self.names.settings.functions, "pg_catalog", own);
        let is_stock = || {
            self.names
                .functions(&name.parts)
                .is_ok_and(|all| all.iter().all(|(_, function)| !function.custom))
        };
        match own {
            // No configuration allows it for every setting: it could change how later statements
            // are parsed.
            "set_config" if is_stock() => self.set_config(name, first)?,
            "set_config" => return Err(root_only("this set_config")),
            "current_setting" if is_stock() => {
                return self.current_setting(name, first, is_configured);
            }
            _ if is_configured => return Ok(false),
            "nextval" | "currval" | "setval" if is_stock() => self.sequence_argument(own, first)?,
            "pg_get_sequence_data" if is_stock() => self.own_sequences(name)?,
            // The caller filters its rows.
            "pg_show_all_settings" if is_in_from && is_stock() => {}
            _ if ADVISORY_LOCKS.contains(&own) && is_stock() => {
                self.collector.owned.some_schema();
                self.collector.session_bound = Some("an advisory lock");
                self.collector.leaves_state |= !own.contains("xact");
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Checks it as `SHOW`. Returns false if that is left to the list of functions.
    fn current_setting(
        &mut self,
        call: &Written,
        first: Option<&Expr>,
        is_configured: bool,
    ) -> Result<bool> {
        let setting = first
            .and_then(string)
            .unwrap_or_default()
            .to_ascii_lowercase();
        if let Some(number) = first.and_then(parameter) {
            self.collector.shown_parameters.insert(number);
        } else if self.names.settings.may_show(&setting) {
        } else if is_configured {
            return Ok(false);
        } else if first.is_some_and(is_name_column) && self.fence.has_settings(self.names) {
            let names = self.names.showable_array();
            self.confine_argument(call, &names, "text")?;
        } else {
            return Err(refused("current_setting", &setting));
        }
        Ok(true)
    }

    /// Checks it as `SET`.
    fn set_config(&mut self, call: &Written, first: Option<&Expr>) -> Result<()> {
        let (_, mut arguments, mut rest) = self.arguments(call)?;
        let is_local = arguments.tokens.last().is_some_and(|last| last.is("true"));
        let mut setting = first.and_then(string).unwrap_or_default().to_owned();
        // This form sets a setting only where the server has it. pg_dump uses it.
        if arguments.at("name ,")
            && rest.eat_any(&[
                "from pg_settings where name =",
                "from pg_catalog . pg_settings where name =",
            ])
            && let Some(name) = rest.plain_string().filter(|_| rest.is_empty())
        {
            self.collector
                .edits
                .replace(arguments.offset(), literal(&name));
            setting = name;
        }
        setting.make_ascii_lowercase();
        arguments.next();
        let value = arguments
            .eat(",")
            .then(|| arguments.plain_string())
            .flatten()
            .filter(|_| arguments.at(","));
        let settings = self.names.settings;
        let is_allowed = settings.may_set(&setting)
            || value.is_some_and(|value| settings.may_set_to(&setting, Some(&value)));
        self.collector.sets_path |= setting == "search_path";
        if !is_allowed && setting != "search_path" {
            return Err(refused("set_config", &setting));
        }
        self.collector.set(&setting);
        self.collector.session_bound = Some("set_config");
        self.collector.leaves_state |= !is_local;
        Ok(())
    }

    /// Resolves the sequence that `function` is called on, and pins it.
    fn sequence_argument(&mut self, function: &str, first: Option<&Expr>) -> Result<()> {
        let refusal = || root_only(format_args!("{function} without a constant name"));
        let constant = match first.ok_or_else(refusal)? {
            Expr::Cast {
                expr, data_type, ..
            } if matches!(
                &*data_type.to_string(),
                "regclass" | "pg_catalog.\"regclass\""
            ) =>
            {
                expr
            }
            Expr::Function(call)
                if parts(&call.name)?
                    .last()
                    .is_some_and(|own| own == "pg_get_serial_sequence") =>
            {
                let FunctionArguments::List(list) = &call.args else {
                    return Err(refusal());
                };
                let [FunctionArg::Unnamed(FunctionArgExpr::Expr(table)), _] = list.args.as_slice()
                else {
                    return Err(refusal());
                };
                let is_built_in = self
                    .names
                    .functions(&parts(&call.name)?)?
                    .iter()
                    .all(|(schema, _)| *schema == "pg_catalog");
                let (name, place) = self
                    .relation_name(table)
                    .filter(|_| is_built_in)
                    .ok_or_else(refusal)?;
                let table = self.names.writable(&name)?;
                self.collector.edits.replace(place, name_constant(table));
                self.collector.session_bound = Some("pg_get_serial_sequence");
                return self.collector.own(table);
            }
            other => other,
        };
        let (name, place) = self.relation_name(constant).ok_or_else(refusal)?;
        let sequence = self.names.sequence(&name)?;
        // Its name could come to stand for the sequence of another table.
        let oid = sequence
            .sequence_oid
            .filter(|_| sequence.owner.is_some() && !sequence.is_temporary());
        self.collector.edits.replace(
            place,
            oid.map_or_else(|| name_constant(sequence), |oid| format!("'{oid}'")),
        );
        self.collector.sequences.push(sequence.clone());
        if function != "nextval" {
            self.collector.session_bound = Some("currval or setval");
        }
        Ok(())
    }

    /// Has `pg_get_sequence_data` give nulls for the sequences that the user may not use, as it does
    /// for a role without the privilege. pg_dump calls it on all of them.
    fn own_sequences(&mut self, call: &Written) -> Result<()> {
        let relations = self
            .names
            .catalog
            .entries()
            .flat_map(|(_, schema)| schema.relations.values());
        let mut all = Vec::new();
        for sequence in relations.filter(|relation| self.names.is_users_sequence(relation)) {
            self.collector.spend_columns(5)?;
            all.extend(
                sequence
                    .sequence_oid
                    .zip(Some(Owned::of_sequence(sequence)?)),
            );
        }
        all.sort_by_key(|(oid, _)| *oid);
        self.collector.all_sequences = Some(all);
        self.collector.session_bound = Some("pg_get_sequence_data");
        self.confine_argument(call, &format!("'{{{SLOT}}}'"), "oid")
    }

    /// Rewrites a call's only argument so that it is null unless it is in `array`, a constant.
    fn confine_argument(&mut self, call: &Written, array: &str, element: &str) -> Result<()> {
        let (open, arguments, rest) = self.arguments(call)?;
        let close = self
            .words
            .token_before(rest.offset())
            .filter(|_| arguments.list().len() == 1);
        let close = close.ok_or_else(|| root_only("this call"))?.offset;
        let array = format!("({array}::pg_catalog.{element}[])");
        let (before, after) = match element {
            "text" => ("pg_catalog.lower(", ")"),
            _ => ("", ""),
        };
        self.collector.spend(array.len())?;
        let edits = &mut self.collector.edits;
        edits.replace(
            open,
            format!("({array}[pg_catalog.array_position({array}, {before}("),
        );
        edits.replace(close, format!(")::pg_catalog.{element}{after})])"));
        Ok(())
    }

    /// The offset of a call's opening bracket, its arguments, and the tokens after it.
    pub fn arguments(&self, call: &Written) -> Result<(usize, SqlTokens<'w>, SqlTokens<'w>)> {
        let mut rest = self.words.from(call.offset);
        self.names.qualified(&mut rest)?;
        Ok((rest.offset(), rest.expect_group()?, rest))
    }

    /// The parts of the name in a string constant, and the constant's offset.
    fn relation_name(&self, expr: &Expr) -> Option<(Vec<String>, usize)> {
        let (Expr::Value(value), Some(text)) = (expr, string(expr)) else {
            return None;
        };
        let tokens = words::read(Flavor::Postgres, text, self.collector.limits).ok()?;
        let mut words = SqlTokens::new(text, &tokens);
        let name = self
            .names
            .qualified(&mut words)
            .ok()
            .filter(|_| words.is_empty());
        name.zip(offset(value.span))
    }
}

fn refused(function: &str, setting: &str) -> crate::error::Error {
    match setting {
        "" => root_only(format_args!("{function} without a constant name")),
        _ => root_only(format_args!("the setting {setting}")),
    }
}

/// The value of a string constant. It is empty if the scanner has hidden it.
fn string(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(value) if let Value::SingleQuotedString(text) = &value.value => Some(text),
        _ => None,
    }
}

fn is_name_column(expr: &Expr) -> bool {
    column_name(expr)
        .last()
        .is_some_and(|last| last.value == "name")
}

/// The number of a parameter that stands alone, or with one cast to text.
fn parameter(expr: &Expr) -> Option<usize> {
    let expr = match expr {
        Expr::Cast {
            expr, data_type, ..
        } if matches!(&*data_type.to_string(), "text" | "pg_catalog.varchar") => expr,
        _ => expr,
    };
    match expr {
        Expr::Value(value) if let Value::Placeholder(name) = &value.value => {
            name.strip_prefix('$')?.parse().ok()
        }
        _ => None,
    }
}
