//! Functions, triggers and continuous queries: the statements that leave something running on the
//! server.

use super::Parser;
use crate::dialect::iotdb::{ContinuousQuery, Statement, TimeoutPolicy, Trigger};
use crate::error::Result;

const CONTINUOUS_QUERY: [&str; 2] = ["CONTINUOUS QUERY", "CQ"];

impl Parser<'_> {
    /// `None` for a statement of another kind.
    pub(super) fn program(&mut self) -> Result<Option<Statement>> {
        let stateful = self.sees("CREATE STATEFUL");
        Ok(Some(if self.eat_phrase("CREATE FUNCTION") {
            let name = self.identifier()?;
            let (class, uri) = self.class()?;
            Statement::CreateFunction { name, class, uri }
        } else if self.eat_phrase("DROP FUNCTION") {
            Statement::DropFunction {
                name: self.identifier()?,
            }
        } else if self.eat_either("CREATE", ["STATEFUL|STATELESS TRIGGER", "TRIGGER"]) {
            Statement::CreateTrigger(Box::new(self.trigger(stateful)?))
        } else if self.eat_phrase("DROP TRIGGER") {
            Statement::DropTrigger {
                name: self.identifier()?,
            }
        } else if self.eat_either("CREATE", CONTINUOUS_QUERY) {
            Statement::CreateContinuousQuery(Box::new(self.continuous_query()?))
        } else if self.eat_either("DROP", CONTINUOUS_QUERY) {
            Statement::DropContinuousQuery {
                name: self.identifier()?,
            }
        } else {
            return Ok(None);
        }))
    }

    /// `AS 'class' [USING URI 'uri']`
    fn class(&mut self) -> Result<(String, Option<String>)> {
        self.expect("AS")?;
        Ok((
            self.string()?,
            self.after("USING URI", |parser| parser.string())?,
        ))
    }

    fn trigger(&mut self, stateful: bool) -> Result<Trigger> {
        let name = self.identifier()?;
        let before = self.is("BEFORE");
        let on_delete = self.ahead().is("DELETE");
        self.expect_phrase("BEFORE|AFTER INSERT|DELETE ON")?;
        let pattern = self.pattern()?;
        let (class, uri) = self.class()?;
        Ok(Trigger {
            name,
            stateful,
            before,
            on_delete,
            pattern,
            class,
            uri,
            attributes: self.pairs_after("WITH")?,
        })
    }

    fn continuous_query(&mut self) -> Result<ContinuousQuery> {
        let name = self.identifier()?;
        let mut every = None;
        let mut boundary = None;
        let mut range = None;
        if self.eat("RESAMPLE") {
            every = self.after("EVERY", Self::duration)?;
            boundary = self.after("BOUNDARY", Self::time_value)?;
            range = self.after("RANGE", |parser| {
                Ok((parser.duration()?, parser.after(",", Self::duration)?))
            })?;
        }
        let timeout_policy = self.after("TIMEOUT POLICY", |parser| {
            let policy = if parser.is("BLOCKED") {
                TimeoutPolicy::Blocked
            } else {
                TimeoutPolicy::Discard
            };
            parser.expect_phrase("BLOCKED|DISCARD").map(|()| policy)
        })?;
        self.expect("BEGIN")?;
        let select = self.select()?;
        self.expect("END")?;
        Ok(ContinuousQuery {
            name,
            every,
            boundary,
            range,
            timeout_policy,
            select,
        })
    }
}
