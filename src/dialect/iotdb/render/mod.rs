//! Writes a checked syntax tree as SQL that IoTDB 1.2 and 2.0 parse as the gateway did. This file
//! has the statements.

mod continuous;
mod expression;
mod select;
mod show;
mod writer;

use self::writer::SqlWriter;
use super::{
    Alteration, CompareOp, ContinuousQuery, DatabaseOption, Expr, Insert, Measurement, Statement,
    TimeoutPolicy, Trigger,
};
use crate::dialect::admin;
use crate::error::{Error, Result, SqlState};
use crate::value::Clock;

/// The text to send for a statement whose parameters are bound. Times become integers by `clock`.
pub fn render(statement: &Statement, clock: &Clock) -> Result<String> {
    let mut writer = SqlWriter::new(clock);
    writer.statement(statement)?;
    Ok(writer.finish())
}

impl SqlWriter<'_> {
    fn statement(&mut self, statement: &Statement) -> Result<&mut Self> {
        Ok(match statement {
            Statement::Select(select) => self.select(select)?,
            Statement::Explain {
                analyze,
                verbose,
                select,
            } => self
                .put("EXPLAIN ")
                .put_if(*analyze, "ANALYZE ")
                .put_if(*verbose, "VERBOSE ")
                .select(select)?,
            Statement::Insert(insert) => self.insert(insert)?,
            Statement::Delete {
                patterns,
                condition,
            } => {
                let condition = condition.clone().map(time_on_the_left);
                self.put("DELETE FROM ")
                    .patterns(patterns)
                    .clause(" WHERE ", condition.as_ref())?
            }
            Statement::CreateDatabase { path, options } => {
                self.put("CREATE DATABASE ").pattern(path).options(options)
            }
            Statement::AlterDatabase { path, options } => {
                self.put("ALTER DATABASE ").pattern(path).options(options)
            }
            Statement::DropDatabases(patterns) => self.put("DELETE DATABASE ").patterns(patterns),
            Statement::SetTtl { pattern, ttl } => self
                .put("SET TTL TO ")
                .pattern(pattern)
                .put_some(" ", *ttl)
                .put_if(ttl.is_none(), " INF"),
            Statement::UnsetTtl(pattern) => self.put("UNSET TTL TO ").pattern(pattern),
            Statement::CreateSeries {
                device,
                aligned,
                measurements,
            } => match measurements.as_slice() {
                [only] if !aligned => self
                    .put("CREATE TIMESERIES ")
                    .pattern(device)
                    .put(".")
                    .measurement(only),
                _ if !aligned => {
                    return Err(Error::internal("only aligned series are created together"));
                }
                all => self
                    .put("CREATE ALIGNED TIMESERIES ")
                    .pattern(device)
                    .measurements(all),
            },
            Statement::AlterSeries { path, alteration } => self
                .put("ALTER TIMESERIES ")
                .pattern(path)
                .alteration(alteration),
            Statement::DropSeries(patterns) => self.put("DELETE TIMESERIES ").patterns(patterns),
            Statement::CreateTemplate {
                name,
                aligned,
                measurements,
            } => self
                .put("CREATE")
                .template(name)
                .put_if(*aligned, " ALIGNED")
                .measurements(measurements),
            Statement::ExtendTemplate { name, measurements } => self
                .put("ALTER")
                .template(name)
                .put(" ADD")
                .measurements(measurements),
            Statement::DropTemplate { name } => self.put("DROP").template(name),
            Statement::SetTemplate { name, path } => {
                self.put("SET").template(name).put(" TO ").pattern(path)
            }
            Statement::UnsetTemplate { name, path } => {
                self.put("UNSET").template(name).put(" FROM ").pattern(path)
            }
            Statement::ActivateTemplate(path) => self
                .put("CREATE TIMESERIES OF SCHEMA TEMPLATE ON ")
                .pattern(path),
            Statement::DeactivateTemplate {
                name: Some(name),
                patterns,
            } => self
                .put("DEACTIVATE")
                .template(name)
                .put(" FROM ")
                .patterns(patterns),
            Statement::DeactivateTemplate {
                name: None,
                patterns,
            } => self
                .put("DEACTIVATE SCHEMA TEMPLATE FROM ")
                .patterns(patterns),
            Statement::CreateFunction { name, class, uri } => self
                .put("CREATE FUNCTION ")
                .identifier(name)
                .class(class, uri.as_deref()),
            Statement::DropFunction { name } => self.put("DROP FUNCTION ").identifier(name),
            Statement::CreateTrigger(trigger) => self.trigger(trigger),
            Statement::DropTrigger { name } => self.put("DROP TRIGGER ").identifier(name),
            Statement::CreateContinuousQuery(query) => self.continuous_query(query)?,
            Statement::DropContinuousQuery { name } => {
                self.put("DROP CONTINUOUS QUERY ").identifier(name)
            }
            Statement::Show(show) => self.show(show)?,
            Statement::Maintenance(maintenance) => self.put(&maintenance.text),
            Statement::Unparsed(text) if admin::is_authority(text) => {
                return Err(Error::new(
                    SqlState::Syntax,
                    "an authority statement is never sent to the backend",
                ));
            }
            Statement::Unparsed(text) => self.put(text),
            Statement::WithCasts { statement, .. } => self.statement(statement)?,
        })
    }

    fn insert(&mut self, insert: &Insert) -> Result<&mut Self> {
        self.put("INSERT INTO ")
            .pattern(&insert.device)
            .put("(time, ")
            .list(&*insert.measurements, Self::name);
        self.put(")")
            .put_if(insert.aligned, " ALIGNED")
            .put(" VALUES ");
        self.try_list(insert.rows(), |out, (time, cells)| {
            Ok(out
                .put("(")
                .time(time)?
                .put(", ")
                .try_list(cells, Self::literal)?
                .put(")"))
        })
    }

    fn options(&mut self, options: &[(DatabaseOption, i64)]) -> &mut Self {
        self.put_if(!options.is_empty(), " WITH ");
        self.list(options, |out, (option, value)| {
            out.put(option.name()).put("=").put(value)
        })
    }

    fn measurements(&mut self, measurements: &[Measurement]) -> &mut Self {
        if measurements.is_empty() {
            self
        } else {
            self.put(" (")
                .list(measurements, Self::measurement)
                .put(")")
        }
    }

    fn measurement(&mut self, measurement: &Measurement) -> &mut Self {
        let Measurement {
            name,
            alias,
            data_type,
            properties,
            tags,
            attributes,
        } = measurement;
        self.name(name);
        if let Some(alias) = alias {
            self.put("(").name(alias).put(")");
        }
        self.put(" WITH DATATYPE=").put(data_type);
        for pair in properties {
            self.put(" ").pair(pair);
        }
        self.pairs_after(" TAGS", tags)
            .pairs_after(" ATTRIBUTES", attributes)
    }

    fn alteration(&mut self, alteration: &Alteration) -> &mut Self {
        match alteration {
            Alteration::Rename { from, to } => {
                self.put(" RENAME ").string(from).put(" TO ").string(to)
            }
            Alteration::Set(pairs) => self.put(" SET ").list(pairs, Self::pair),
            Alteration::Drop(keys) => self.put(" DROP ").list(keys, |out, key| out.string(key)),
            Alteration::AddTags(pairs) => self.put(" ADD TAGS ").list(pairs, Self::pair),
            Alteration::AddAttributes(pairs) => {
                self.put(" ADD ATTRIBUTES ").list(pairs, Self::pair)
            }
            Alteration::Upsert {
                alias,
                tags,
                attributes,
            } => {
                self.put(" UPSERT")
                    .put_if(alias.is_some(), " ALIAS=")
                    .list(alias, Self::name);
                self.pairs_after(" TAGS", tags)
                    .pairs_after(" ATTRIBUTES", attributes)
            }
        }
    }

    fn class(&mut self, class: &str, uri: Option<&str>) -> &mut Self {
        self.put(" AS ")
            .string(class)
            .put_if(uri.is_some(), " USING URI ")
            .list(uri, Self::string)
    }

    fn trigger(&mut self, trigger: &Trigger) -> &mut Self {
        let Trigger {
            name,
            stateful,
            before,
            on_delete,
            pattern,
            class,
            uri,
            attributes,
        } = trigger;
        self.put(if *stateful {
            "CREATE STATEFUL TRIGGER "
        } else {
            "CREATE STATELESS TRIGGER "
        })
        .identifier(name);
        self.put(if *before { " BEFORE" } else { " AFTER" })
            .put(if *on_delete { " DELETE" } else { " INSERT" });
        self.put(" ON ")
            .pattern(pattern)
            .class(class, uri.as_deref())
            .pairs_after(" WITH ", attributes)
    }

    fn continuous_query(&mut self, query: &ContinuousQuery) -> Result<&mut Self> {
        let ContinuousQuery {
            name,
            every,
            boundary,
            range,
            timeout_policy,
            select,
        } = query;
        self.put("CREATE CONTINUOUS QUERY ").identifier(name);
        self.put_if(
            every.is_some() || boundary.is_some() || range.is_some(),
            " RESAMPLE",
        )
        .put_some(" EVERY ", *every);
        self.put_if(boundary.is_some(), " BOUNDARY ")
            .try_list(boundary, Self::time)?;
        if let Some((start, end)) = range {
            self.put(" RANGE ").put(start).put_some(", ", *end);
        }
        let policy = timeout_policy.map(|policy| {
            if policy == TimeoutPolicy::Blocked {
                "BLOCKED"
            } else {
                "DISCARD"
            }
        });
        self.put_some(" TIMEOUT POLICY ", policy);
        self.check_storable(select)?;
        self.runs_later = true;
        Ok(self.put(" BEGIN ").select(select)?.put(" END"))
    }
}

/// Rewrites the condition of a `DELETE`. The server would take `5 < time` for `time < 5`, and it
/// does not support `BETWEEN` there.
fn time_on_the_left(condition: Expr) -> Expr {
    match condition {
        Expr::And(operands) => Expr::And(operands.into_iter().map(time_on_the_left).collect()),
        Expr::Between {
            operand,
            negated: false,
            low,
            high,
        } if *operand == Expr::Time => Expr::And(vec![
            Expr::Compare(operand.clone(), CompareOp::GreaterOrEqual, low),
            Expr::Compare(operand, CompareOp::LessOrEqual, high),
        ]),
        Expr::Compare(left, op, right) if *right == Expr::Time => {
            Expr::Compare(right, op.mirrored(), left)
        }
        other => other,
    }
}
