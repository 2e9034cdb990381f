//! `SELECT` and its clauses.

use super::Parser;
use crate::dialect::iotdb::{
    CompareOp, Expr, Fill, GroupBy, Grouping, IntoItem, OrderKey, Page, Select, SelectItem,
    SeriesPath, SortKey, TargetDevice, TargetNode, TimeRange, Windows,
};
use crate::dialect::lexer::TokenKind;
use crate::dialect::pattern::check_nodes;
use crate::error::Result;
use crate::path::{Node, is_name_char};
use crate::value::Literal;

impl Parser<'_> {
    pub(super) fn select(&mut self) -> Result<Select> {
        self.expect("SELECT")?;
        // `SELECT last, a` and `SELECT last FROM` read a series of that name.
        let last = self.ahead().starts_operand() && self.eat("LAST");
        let mut select = Select {
            last,
            items: self.list(Self::select_item)?,
            ..Select::default()
        };
        select.into = self.after("INTO", Self::targets)?.unwrap_or_default();
        self.expect("FROM")?;
        select.from = self.patterns()?;
        select.filter = self.after("WHERE", Self::expression)?;
        select.group_by = self.after("GROUP BY", Self::group_by)?.unwrap_or_default();
        select.having = self.after("HAVING", Self::expression)?;
        select.fill = self.after("FILL", Self::fill)?;
        select.order_by = self
            .after("ORDER BY", |parser| parser.list(Self::order_key))?
            .unwrap_or_default();
        if select.fill.is_none() {
            select.fill = self.after("FILL", Self::fill)?;
        }
        select.series = self.page("SLIMIT", "SOFFSET")?;
        select.rows = self.page("LIMIT", "OFFSET")?;
        if select.series == Page::default() {
            select.series = self.page("SLIMIT", "SOFFSET")?;
        }
        if self.eat_phrase("ALIGN BY") {
            select.align_by_device = self.is("DEVICE");
            self.expect_phrase("TIME|DEVICE")?;
        }
        Ok(select)
    }

    /// A limit and an offset in either order.
    pub(super) fn page(&mut self, limit: &str, offset: &str) -> Result<Page> {
        let mut page = Page {
            offset: self.after(offset, Self::count)?,
            limit: self.after(limit, Self::count)?,
        };
        if page.offset.is_none() {
            page.offset = self.after(offset, Self::count)?;
        }
        Ok(page)
    }

    fn count(&mut self) -> Result<Literal> {
        let start = self.cursor;
        match self.value()? {
            // Some drivers write every parameter into the text as a string.
            Literal::Text(text) if let Ok(count) = text.parse() => Ok(Literal::Integer(count)),
            count @ (Literal::Parameter(_) | Literal::Null) => Ok(count),
            count if count.integer().is_some() => Ok(count),
            _ => Err(start.expected("an integer")),
        }
    }

    fn select_item(&mut self) -> Result<SelectItem> {
        let expr = self.expression()?;
        // Outside the select list, IoTDB takes `__endTime` for a series.
        let expr = if single_name(&expr) == Some("__endTime") {
            Expr::EndTime
        } else {
            expr
        };
        Ok(SelectItem {
            expr,
            alias: self.after("AS", Self::attribute_text)?,
        })
    }

    fn targets(&mut self) -> Result<Vec<IntoItem>> {
        let mut items = Vec::<IntoItem>::new();
        let mut all_short = true;
        loop {
            let aligned = !self.ahead().sees("(|.|,|FROM") && self.eat("ALIGNED");
            let full = self.is_root();
            let start = self.cursor;
            let mut nodes = if full {
                _ = self.take();
                Vec::new()
            } else {
                vec![self.target_node()?]
            };
            while self.eat(".") {
                check_nodes(nodes.len() + 1, self.limits)?;
                nodes.push(self.target_node()?);
            }
            all_short &= !full && !aligned && nodes.len() == 1 && !self.is("(");
            let measurements = match nodes.pop_if(|_| !self.is("(")) {
                Some(measurement) => vec![measurement],
                None => self.enclosed(Self::target_node)?,
            };
            if nodes
                .iter()
                .rev()
                .skip(1)
                .any(|node| *node == TargetNode::Same)
            {
                return Err(
                    start.invalid("the placeholder :: can only be the last node of a device")
                );
            }
            let device = match nodes.as_slice() {
                _ if full => TargetDevice::Full(nodes),
                [] | [TargetNode::Same] => TargetDevice::Source,
                _ => TargetDevice::Relative(nodes),
            };
            match items.last_mut() {
                Some(item) if all_short => item.measurements.extend(measurements),
                _ => items.push(IntoItem {
                    aligned,
                    device,
                    measurements,
                }),
            }
            if !self.eat(",") {
                return Ok(items);
            }
        }
    }

    fn target_node(&mut self) -> Result<TargetNode> {
        if self.eat("::") {
            return Ok(TargetNode::Same);
        }
        if self.token.kind != TokenKind::Template {
            return self.name().map(TargetNode::Name);
        }
        if !self
            .token
            .text
            .chars()
            .all(|c| is_name_char(c) || "${}".contains(c))
        {
            return Err(self.expected("only letters, digits and _ beside ${i}"));
        }
        Ok(TargetNode::Template(self.take().text.into()))
    }

    fn group_by(&mut self) -> Result<GroupBy> {
        let mut group_by = GroupBy::default();
        self.list(|parser| {
            let start = parser.cursor;
            let repeated = if parser.eat_phrase("LEVEL =|==") {
                let repeated = !group_by.levels.is_empty();
                group_by.levels.push(parser.integer()?);
                while parser.ahead().token.is_digits() && parser.eat(",") {
                    group_by.levels.push(parser.integer()?);
                }
                repeated
            } else if parser.eat("TAGS") {
                !std::mem::replace(&mut group_by.tags, parser.enclosed(Self::identifier)?)
                    .is_empty()
            } else {
                group_by.rows.replace(parser.grouping()?).is_some()
            };
            if repeated {
                Err(start.invalid("GROUP BY has two parts of the same kind"))
            } else {
                Ok(())
            }
        })?;
        Ok(group_by)
    }

    fn grouping(&mut self) -> Result<Grouping> {
        let grouping = if self.eat("(") || self.eat_phrase("TIME (") {
            Grouping::Time(self.windows()?)
        } else if self.eat_phrase("SESSION (") {
            Grouping::Session(self.duration()?)
        } else if self.eat_phrase("VARIATION (") {
            let control = self.expression()?;
            let delta = self.argument(Self::value)?;
            Grouping::Variation {
                control,
                delta,
                ignore_null: self.ignore_null()?,
            }
        } else if self.eat_phrase("CONDITION (") {
            let predicate = self.expression()?;
            let keep = self.argument(Self::keep)?;
            Grouping::Condition {
                predicate,
                keep,
                ignore_null: self.ignore_null()?,
            }
        } else if self.eat_phrase("COUNT (") {
            let control = self.expression()?;
            self.expect(",")?;
            Grouping::Count {
                control,
                size: self.integer()?,
                ignore_null: self.ignore_null()?,
            }
        } else {
            return Err(
                self.expected("a time range, LEVEL, TAGS, VARIATION, CONDITION, SESSION or COUNT")
            );
        };
        self.expect(")").map(|()| grouping)
    }

    fn windows(&mut self) -> Result<Windows> {
        let left_open = self.is("(");
        let range = self.after("[|(", |parser| {
            let start = parser.time_value()?;
            parser.expect(",")?;
            let end = parser.time_value()?;
            parser.expect_phrase(if left_open { "] ," } else { ") ," })?;
            Ok(TimeRange {
                start,
                end,
                left_open,
            })
        })?;
        Ok(Windows {
            range,
            interval: self.duration()?,
            step: self.after(",", Self::duration)?,
        })
    }

    /// An optional argument before `ignoreNull`.
    fn argument<T>(&mut self, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.ahead().ahead().sees("=|==") && !self.sees(", KEEP") {
            Ok(None)
        } else {
            self.after(",", item)
        }
    }

    fn keep(&mut self) -> Result<(CompareOp, i64)> {
        let op = self.after("KEEP", |parser| {
            let op = parser
                .compare_op()
                .ok_or_else(|| parser.expected("a comparison"));
            parser.take();
            op
        })?;
        Ok((
            op.unwrap_or(CompareOp::GreaterOrEqual),
            self.signed_integer()?,
        ))
    }

    /// Reads the `ignoreNull` option. IoTDB ignores any other option here, and its manual uses one.
    fn ignore_null(&mut self) -> Result<Option<bool>> {
        let option = self
            .after(",", Self::pair)?
            .filter(|(key, _)| key.eq_ignore_ascii_case("ignoreNull"));
        let value = option
            .map(|(_, value)| value.to_ascii_lowercase().parse())
            .transpose();
        value.map_err(|_| self.invalid("ignoreNull is true or false"))
    }

    fn order_key(&mut self) -> Result<OrderKey> {
        let first = self.token;
        let expr = self.expression()?;
        let descending = self.is("DESC");
        self.eat_any(&["ASC", "DESC"]);
        let nulls_first = self.after("NULLS", |parser| {
            let first = parser.is("FIRST");
            parser.expect_phrase("FIRST|LAST").map(|()| first)
        })?;
        // In back quotes or in a longer expression, these words are series.
        let bare = |word| first.is(word) && single_name(&expr).is_some();
        let key = match expr {
            Expr::Time => SortKey::Time,
            _ if bare("DEVICE") => SortKey::Device,
            _ if bare("TIMESERIES") => SortKey::Timeseries,
            _ => {
                return Ok(OrderKey {
                    key: SortKey::Expr(expr),
                    descending,
                    nulls_first,
                });
            }
        };
        Ok(OrderKey {
            key,
            descending,
            nulls_first: None,
        })
    }

    fn fill(&mut self) -> Result<Fill> {
        self.expect("(")?;
        let fill = if self.eat("PREVIOUS") {
            Fill::Previous(self.after(",", Self::duration)?)
        } else if self.eat("LINEAR") {
            Fill::Linear
        } else {
            Fill::Constant(self.value()?)
        };
        self.expect(")").map(|()| fill)
    }
}

/// The name, if `expr` is a suffix of one node.
fn single_name(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Path(SeriesPath::Suffix(nodes)) if let [Node::Name(name)] = nodes.as_slice() => {
            Some(name.as_str())
        }
        _ => None,
    }
}
