//! IoTDB's schema templates, and which writes would extend one.
//!
//! IoTDB adds to a template every measurement that is written to a device the template reaches, and
//! so gives a new series to all devices that use it. A template reaches the path where it is set,
//! everything below that path, and the devices above it.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::connection::Connection;
use super::{account, listing};
use crate::authority::{Need, Needs, Privilege};
use crate::backend::Authorizer;
use crate::dialect::iotdb::Show;
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};
use crate::value::DataType;

/// The templates that are set somewhere.
pub struct Templates {
    all: Vec<Template>,
    /// For each path where a template is set, that template's index in `all`.
    set_on: BTreeMap<Vec<Node>, usize>,
    /// Set if templates can be neither listed nor left to IoTDB to protect.
    unguarded: Option<Error>,
}

pub struct Template {
    pub name: String,
    /// Where it is set.
    pub paths: Vec<Pattern>,
    pub series: HashMap<Name, DataType>,
}

impl Templates {
    /// IoTDB 2.0 lists templates only for its root. For another account the set is empty, which is
    /// safe as long as IoTDB itself lets no write of that account extend one.
    pub async fn read(connection: &mut Connection) -> Result<Self> {
        let names = match names(connection).await {
            Err(error)
                if error.state == SqlState::Denied
                    && connection.properties.release() >= [2, 0, 0] =>
            {
                return Ok(Self {
                    unguarded: account::template_risk(connection).await?,
                    ..Self::new(Vec::new())
                });
            }
            names => names?,
        };
        let mut all = Vec::new();
        for name in names {
            match Template::read(connection, name, None).await {
                Ok(template) => all.push(template),
                // It was dropped meanwhile.
                Err(error) if error.state == SqlState::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Self::new(all))
    }

    pub fn new(all: Vec<Template>) -> Self {
        let mut set_on = BTreeMap::new();
        for (place, template) in all.iter().enumerate() {
            set_on.extend(
                template
                    .paths
                    .iter()
                    .map(|path| (path.nodes().to_vec(), place)),
            );
        }
        Self {
            all,
            set_on,
            unguarded: None,
        }
    }

    /// A set that holds only `template`, as if it were set on `path` alone.
    pub fn planned(template: Template, path: &Pattern) -> Self {
        Self {
            all: vec![template],
            set_on: [(path.nodes().to_vec(), 0)].into(),
            unguarded: None,
        }
    }

    /// The template that is set on `device` or above it.
    pub fn above(&self, device: &[Node]) -> Option<&Template> {
        let place = (1..=device.len()).find_map(|length| self.set_on.get(device.get(..length)?))?;
        self.all.get(*place)
    }

    /// The index of the first of `names` that could extend a template which `user` may not extend,
    /// if it were written to a device that `devices` matches. A `None` in `names` stands for any
    /// name.
    pub fn first_forbidden_name<'a>(
        &self,
        devices: &Pattern,
        names: impl Iterator<Item = Option<&'a Name>> + Clone,
        user: &dyn Authorizer,
    ) -> Result<Option<usize>> {
        if let Some(error) = &self.unguarded {
            return Err(error.clone());
        }
        for template in self.reaching(devices)? {
            let new = names
                .clone()
                .position(|name| !name.is_some_and(|name| template.series.contains_key(name)));
            if new.is_some() && !user.allows(&template.everywhere()?) {
                return Ok(new);
            }
        }
        Ok(None)
    }

    /// As [`Templates::first_forbidden_name`], for patterns of series.
    pub fn first_forbidden<'a>(
        &self,
        targets: &'a [Pattern],
        user: &dyn Authorizer,
    ) -> Result<Option<&'a Pattern>> {
        for target in targets {
            let Some((device, last)) = target.split_last() else {
                continue;
            };
            if self
                .first_forbidden_name(&device, [last.name()].into_iter(), user)?
                .is_some()
            {
                return Ok(Some(target));
            }
        }
        Ok(None)
    }

    fn reaching(&self, device: &Pattern) -> Result<Vec<&Template>> {
        let fixed: Vec<Node> = device
            .nodes()
            .iter()
            .take_while(|node| node.name().is_some())
            .cloned()
            .collect();
        // Templates do not nest, so if one is set on or above the device, it is the only one.
        if let Some(template) = self.above(&fixed) {
            return Ok(vec![template]);
        }
        let mut places = Vec::new();
        for (path, place) in self
            .set_on
            .range(fixed.clone()..)
            .take_while(|(path, _)| path.starts_with(&fixed))
        {
            if !places.contains(place) && reaches(path, device)? {
                places.push(*place);
            }
        }
        Ok(places
            .into_iter()
            .filter_map(|place| self.all.get(place))
            .collect())
    }
}

impl Template {
    /// The template `name` as it is, or as it would be if it were also set on `planned`.
    pub async fn read(
        connection: &mut Connection,
        name: String,
        planned: Option<&Pattern>,
    ) -> Result<Self> {
        let mut paths = Vec::from_iter(planned.cloned());
        let mut series = HashMap::default();
        let show = Show::PathsSetTemplate { name: name.clone() };
        listing::show(connection, show, ["Paths"], |[path]| {
            listing::path(path).map(|path| paths.push(path))
        })
        .await?;
        if !paths.is_empty() {
            let show = Show::TemplateNodes { name: name.clone() };
            listing::show(
                connection,
                show,
                ["ChildNodes", "DataType"],
                |[name, data_type]| {
                    series.extend(Name::parse(name).ok().zip(DataType::from_name(data_type)));
                    Ok(())
                },
            )
            .await?;
        }
        Ok(Self {
            name,
            paths,
            series,
        })
    }

    /// What it takes to extend this template: INSERT_TIMESERIES below every path where it is set.
    fn everywhere(&self) -> Result<Needs> {
        let below = |path: &Pattern| {
            Ok(Need::Grant(
                Privilege::InsertTimeseries,
                path.child(Node::Many)?,
            ))
        };
        self.paths.iter().map(below).collect()
    }
}

/// The names of all templates, set or not.
pub async fn names(connection: &mut Connection) -> Result<Vec<String>> {
    let mut names = Vec::new();
    listing::show(connection, Show::Templates, ["TemplateName"], |[name]| {
        names.push(name.to_owned());
        Ok(())
    })
    .await?;
    Ok(names)
}

/// Whether `user` may extend every template, so that none has to be looked at.
pub fn may_extend_all(user: &dyn Authorizer) -> bool {
    let all = [Privilege::UpdateTemplate, Privilege::InsertTimeseries];
    all.into_iter()
        .any(|privilege| user.allows(&Need::Grant(privilege, Pattern::all()).into()))
}

/// The error for a write to `target` that could extend a template. The template is not named, since
/// the user may not be allowed to see it.
pub fn refuse(target: &Pattern, user: &dyn Authorizer, statement: usize) -> Error {
    let refusal = user
        .require(&Need::global(Privilege::UpdateTemplate).into(), statement)
        .err();
    refusal.unwrap_or_else(|| Error::internal("a write was refused that may extend templates")).with_detail(format!(
        "A write to {target} can add a measurement to a schema template, and so to all devices that use it."
    ))
}

/// Whether a template that is set on `path` reaches a device that `devices` matches.
pub fn reaches(path: &[Node], devices: &Pattern) -> Result<bool> {
    let mut reached = Pattern::new([])?;
    for node in path {
        reached = reached.child(node.clone())?;
        if devices.overlaps(&reached) {
            return Ok(true);
        }
    }
    Ok(devices.overlaps(&reached.child(Node::Many)?))
}
