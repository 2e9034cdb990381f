//! Keeps `SELECT … INTO` and continuous queries from extending a template. Their targets are known
//! only as patterns, and it is the server that writes to them.

use std::collections::BTreeSet;

use super::connection::Connection;
use super::templates::{Template, Templates};
use super::{listing, resolve, templates};
use crate::authority::{Needs, Privilege};
use crate::backend::Authorizer;
use crate::budget::Reservation;
use crate::dialect::iotdb;
use crate::dialect::iotdb::{Expr, Select, SelectItem, SeriesPath, Show, Statement};
use crate::error::{Result, SqlState};
use crate::limits::Limits;
use crate::path::{Node, Pattern};

/// What to do with a statement after [`guard`].
#[derive(PartialEq, Eq)]
pub enum Guarded {
    Send,
    /// It is a `SELECT … INTO` for which no source exists.
    NothingToCopy,
}

/// 42501 if `statement` could extend a template that `user` may not extend. To avoid that, the
/// statement may be narrowed. It then stays within `needs`, the needs of its permit.
pub async fn guard(
    connection: &mut Connection,
    statement: &mut Statement,
    needs: &Needs,
    user: &dyn Authorizer,
    limits: &Limits,
) -> Result<Guarded> {
    let (templates, targets) = match statement {
        Statement::Select(select) | Statement::Explain { select, .. } => {
            let templates = Templates::read(connection).await?;
            if templates
                .first_forbidden(&select.target_patterns(limits)?, user)?
                .is_none()
            {
                return Ok(Guarded::Send);
            }
            if name_sources(connection, select).await? == Guarded::NothingToCopy {
                return Ok(Guarded::NothingToCopy);
            }
            let targets = select.target_patterns(limits)?;
            let narrowed = statement.needs(limits)?;
            for privilege in [Privilege::ReadTimeseries, Privilege::InsertTimeseries] {
                let checked = needs.checked_paths(privilege);
                narrowed
                    .patterns(privilege)
                    .try_for_each(|pattern| checked.require(pattern))?;
            }
            (templates, targets)
        }
        Statement::CreateContinuousQuery(query) => (
            Templates::read(connection).await?,
            query.select.target_patterns(limits)?,
        ),
        Statement::SetTemplate { name, path } => {
            let planned = Template::read(connection, name.clone(), Some(path)).await?;
            let here = path.child(Node::Many)?;
            let targets = continuous_targets(connection, limits).await?;
            // The targets may be another user's, so only the path that was given is named.
            return match Templates::planned(planned, path).first_forbidden(&targets, user)? {
                Some(_) => Err(templates::refuse(&here, user, 0).with_detail(format!(
                    "A continuous query would add a measurement to the template once it is set on {path}."
                ))),
                None => Ok(Guarded::Send),
            };
        }
        _ => return Ok(Guarded::Send),
    };
    match templates.first_forbidden(&targets, user)? {
        Some(target) => Err(templates::refuse(target, user, 0)),
        None => Ok(Guarded::Send),
    }
}

/// Replaces the wildcards of `select` with the series that exist, so that its targets are known and
/// a source created meanwhile adds no target. Wildcards stay where the order of their matches would
/// pair sources with targets.
async fn name_sources(connection: &mut Connection, select: &mut Select) -> Result<Guarded> {
    let [target] = select.into.as_slice() else {
        return Ok(Guarded::Send);
    };
    let names_items = target.measurements.len() == 1 && select.selects_plain_series();
    let names_devices = select.align_by_device && target.device.has_placeholder();
    let paths = select.items.iter().flat_map(|item| item.expr.paths());
    // Under ALIGN BY DEVICE, a path that is not a single measurement would mean another series once
    // its prefix or suffix is replaced.
    let is_measurement = |path: &SeriesPath| matches!(path, SeriesPath::Suffix(nodes) if matches!(nodes.as_slice(), [node] if *node != Node::Many));
    if !names_items && !names_devices
        || select.align_by_device && !select.series_paths().all(is_measurement)
    {
        return Ok(Guarded::Send);
    }
    let patterns = paths
        .flat_map(|path| path.under(&select.from))
        .collect::<Result<Vec<_>>>()?;
    let mut sources = BTreeSet::new();
    let mut memory = Reservation::default();
    resolve::series(connection, &patterns, |found| {
        memory.grow(found.written.bytes())?;
        sources.insert(found.written);
        Ok(())
    })
    .await?;
    if sources.is_empty() {
        return Ok(Guarded::NothingToCopy);
    }
    let item = |path| SelectItem {
        expr: Expr::Path(path),
        alias: None,
    };
    if !select.align_by_device {
        select.items = sources
            .into_iter()
            .map(SeriesPath::Full)
            .map(item)
            .collect();
        return Ok(Guarded::Send);
    }
    let (devices, names): (BTreeSet<_>, BTreeSet<_>) =
        sources.iter().filter_map(Pattern::split_last).unzip();
    if names_items {
        select.items = names
            .into_iter()
            .map(|name| item(SeriesPath::Suffix(vec![name.clone()])))
            .collect();
    }
    if names_devices {
        select.from = devices.into_iter().collect();
    }
    Ok(Guarded::Send)
}

/// All that the server's continuous queries can write to.
async fn continuous_targets(connection: &mut Connection, limits: &Limits) -> Result<Vec<Pattern>> {
    let mut targets = Vec::new();
    listing::show(connection, Show::ContinuousQueries, ["Query"], |[text]| {
        match iotdb::parse(text, limits) {
            Ok(Statement::CreateContinuousQuery(query)) => {
                targets.extend(query.select.target_patterns(limits)?)
            }
            Err(error) if error.state == SqlState::LimitExceeded => return Err(error),
            // A query that the gateway cannot parse was created by root, who may extend any
            // template.
            _ => {}
        }
        Ok(())
    })
    .await?;
    Ok(targets)
}
