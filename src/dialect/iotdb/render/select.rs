//! `SELECT` and its clauses.

use super::SqlWriter;
use crate::dialect::iotdb::{
    Expr, Fill, GroupBy, Grouping, IntoItem, OrderKey, Page, Select, SelectItem, SeriesPath,
    SortKey, TargetDevice, TargetNode, Windows,
};
use crate::error::{Error, Result};
use crate::path::{Name, Node};

impl SqlWriter<'_> {
    pub(super) fn select(&mut self, select: &Select) -> Result<&mut Self> {
        if select.align_by_device
            && select
                .series_paths()
                .any(|path| matches!(path, SeriesPath::Full(_)))
        {
            // In some clauses the server would look for the full path below each device, which is
            // not what was checked.
            return Err(Error::invalid(
                "with ALIGN BY DEVICE a series cannot be named by its full path",
            ));
        }
        self.put("SELECT ").put_if(select.last, "LAST ");
        self.selecting = true;
        self.try_list(&select.items, |out, item| out.select_item(item, select))?;
        self.selecting = false;
        self.put_if(!select.into.is_empty(), " INTO ")
            .targets(select);
        self.put(" FROM ")
            .patterns(&select.from)
            .clause(" WHERE ", select.filter.as_ref())?;
        self.group_by(&select.group_by)?
            .clause(" HAVING ", select.having.as_ref())?;
        self.put_if(!select.order_by.is_empty(), " ORDER BY ")
            .try_list(&select.order_by, Self::order_key)?;
        match &select.fill {
            Some(Fill::Previous(gap)) => self.put(" FILL(PREVIOUS").put_some(", ", *gap).put(")"),
            Some(Fill::Linear) => self.put(" FILL(LINEAR)"),
            Some(Fill::Constant(constant)) => self.put(" FILL(").literal(constant)?.put(")"),
            None => self,
        };
        self.page(" LIMIT ", " OFFSET ", &select.rows)?.page(
            " SLIMIT ",
            " SOFFSET ",
            &select.series,
        )?;
        Ok(self.put_if(select.align_by_device, " ALIGN BY DEVICE"))
    }

    pub(super) fn page(&mut self, limit: &str, offset: &str, page: &Page) -> Result<&mut Self> {
        let (count, skipped) = page.bounds()?;
        Ok(self
            .put_some(limit, count)
            .put_some(offset, page.offset.as_ref().map(|_| skipped)))
    }

    fn select_item(&mut self, item: &SelectItem, select: &Select) -> Result<&mut Self> {
        match &item.expr {
            // Without parentheses, the pattern `last*` would be read as `LAST *`.
            Expr::Path(SeriesPath::Suffix(nodes)) if matches!(nodes.first(), Some(Node::Prefix(start)) if start.eq_ignore_ascii_case("last")) => {
                self.enclosed(&item.expr)?
            }
            expr => self.expression(expr)?,
        };
        // With INTO the server fills in placeholders from the alias, as if that were the source's
        // path.
        let alias = item.alias.as_deref().filter(|_| select.into.is_empty());
        Ok(self
            .put_if(alias.is_some(), " AS ")
            .list(alias, Self::string))
    }

    fn targets(&mut self, select: &Select) -> &mut Self {
        let computed = !select.selects_plain_series();
        let own_device = select.computed_device().map(|device| {
            TargetDevice::Full(
                device
                    .nodes()
                    .iter()
                    .filter_map(Node::name)
                    .cloned()
                    .map(TargetNode::Name)
                    .collect(),
            )
        });
        self.list(
            &select.into,
            |out,
             IntoItem {
                 aligned,
                 device,
                 measurements,
             }| {
                let device = own_device.as_ref().unwrap_or(device);
                let full = matches!(device, TargetDevice::Full(_));
                out.put_if(*aligned, "ALIGNED ").put_if(full, "root");
                for (index, node) in device.nodes().iter().enumerate() {
                    out.put_if(full || index > 0, ".")
                        .target_node(node, computed);
                }
                out.put("(")
                    .list(measurements, |out, node| out.target_node(node, computed))
                    .put(")")
            },
        )
    }

    fn target_node(&mut self, node: &TargetNode, computed: bool) -> &mut Self {
        let reserved = |name: &Name| {
            ["root", "time", "timestamp", "region"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(name.as_str()))
        };
        match node {
            // For a computed column, IoTDB 1.2 makes needless back quotes part of the target's
            // name.
            TargetNode::Name(name) if computed && !reserved(name) => self.put(name),
            TargetNode::Name(name) => self.name(name),
            TargetNode::Template(template) => self.put(template),
            TargetNode::Same => self.put("::"),
        }
    }

    fn group_by(&mut self, GroupBy { rows, levels, tags }: &GroupBy) -> Result<&mut Self> {
        let mut before = " GROUP BY ";
        let mut next = || std::mem::replace(&mut before, ", ");
        if let Some(grouping) = rows {
            self.put(next()).grouping(grouping)?.put(")");
        }
        if !levels.is_empty() {
            self.put(next()).put("LEVEL = ").list(levels, Self::put);
        }
        if !tags.is_empty() {
            self.put(next())
                .put("TAGS(")
                .list(tags, |out, tag| out.identifier(tag))
                .put(")");
        }
        Ok(self)
    }

    /// Writes a grouping, except for its closing parenthesis.
    fn grouping(&mut self, grouping: &Grouping) -> Result<&mut Self> {
        let ignore_null = match grouping {
            Grouping::Time(windows) => return self.put("(").windows(windows),
            Grouping::Session(gap) => return Ok(self.put("SESSION(").put(gap)),
            Grouping::Variation {
                control,
                delta,
                ignore_null,
            } => {
                self.put("VARIATION(")
                    .expression(control)?
                    .put_if(delta.is_some(), ", ");
                self.try_list(delta, Self::literal)?;
                ignore_null
            }
            Grouping::Condition {
                predicate,
                keep,
                ignore_null,
            } => {
                self.put("CONDITION(").expression(predicate)?;
                self.put_some(
                    ", KEEP ",
                    keep.map(|(op, count)| format!("{} {count}", op.symbol())),
                );
                ignore_null
            }
            Grouping::Count {
                control,
                size,
                ignore_null,
            } => {
                self.put("COUNT(").expression(control)?.put(", ").put(size);
                ignore_null
            }
        };
        Ok(self.put_some(", ignoreNull=", *ignore_null))
    }

    fn windows(
        &mut self,
        Windows {
            range,
            interval,
            step,
        }: &Windows,
    ) -> Result<&mut Self> {
        if let Some(range) = range {
            let (open, close) = if range.left_open {
                ("(", "], ")
            } else {
                ("[", "), ")
            };
            self.put(open)
                .time(&range.start)?
                .put(", ")
                .time(&range.end)?
                .put(close);
        }
        Ok(self.put(interval).put_some(", ", *step))
    }

    fn order_key(&mut self, order: &OrderKey) -> Result<&mut Self> {
        match &order.key {
            SortKey::Time => self.put("TIME"),
            SortKey::Device => self.put("DEVICE"),
            SortKey::Timeseries => self.put("TIMESERIES"),
            SortKey::Expr(expr) => self.operand(expr)?,
        };
        let nulls = order
            .nulls_first
            .map(|first| if first { "FIRST" } else { "LAST" });
        Ok(self
            .put(if order.descending { " DESC" } else { " ASC" })
            .put_some(" NULLS ", nulls))
    }
}
