//! Works out where `SELECT … INTO` writes: for series that exist, and for patterns before any
//! series is known.

use foldhash::{HashMap, HashSet};

use super::budget::PathBudget;
use super::{Expr, IntoItem, Select, SeriesPath, TargetDevice, TargetNode, placeholder};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::path::{Name, Node, Pattern};

/// One column of the query's result; with `ALIGN BY DEVICE`, one column of one device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IntoSource {
    pub device: Pattern,
    /// As the query names it, which may be by its alias. `None` for a column that is computed.
    pub measurement: Option<Name>,
}

/// The series that an [`IntoSource`] is written to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IntoTarget {
    pub device: Pattern,
    pub measurement: Name,
    pub aligned: bool,
}

/// One target in the `INTO` clause: an item, and one of its measurements.
type IntoSlot<'a> = (&'a IntoItem, &'a TargetNode);

impl Select {
    /// The target of each source, paired as IoTDB pairs them.
    ///
    /// Sources go by select item and then by prefix; with `ALIGN BY DEVICE`, device by device.
    pub fn targets(&self, sources: &[IntoSource]) -> Result<Vec<IntoTarget>> {
        let computed = sources.iter().any(|source| source.measurement.is_none());
        let by_device = self.into.iter().any(|item| item.device.has_placeholder());
        let by_name = self
            .slots()
            .any(|(_, measurement)| measurement.is_placeholder());
        let own_device = self.computed_device();
        if computed && (by_name || by_device && !self.align_by_device && own_device.is_none()) {
            return Err(Error::invalid(
                "INTO can have placeholders only where series are selected as they are",
            ));
        }
        let slots = if self.align_by_device {
            self.pair_devices(sources, by_device)?
        } else {
            self.pair_columns(sources.len(), by_device, by_name)?
        };
        let targets = slots
            .into_iter()
            .zip(sources)
            .map(|((item, measurement), source)| {
                let device = own_device.as_ref().unwrap_or(&source.device);
                let (device, measurement) =
                    placeholder::fill(item, measurement, device, source.measurement.as_ref())?;
                Ok(IntoTarget {
                    device,
                    measurement,
                    aligned: item.aligned,
                })
            });
        let targets = targets.collect::<Result<Vec<_>>>()?;
        check_targets(&targets).map(|()| targets)
    }

    /// Patterns that together match every series that this query can write, whichever series exist.
    pub fn target_patterns(&self, limits: &Limits) -> Result<Vec<Pattern>> {
        let mut patterns = Vec::new();
        self.each_target_pattern(limits, |pattern| {
            patterns.push(pattern);
            Ok(())
        })?;
        Ok(patterns)
    }

    /// Calls `visit` with each pattern of [`Select::target_patterns`].
    pub(super) fn each_target_pattern(
        &self,
        limits: &Limits,
        mut visit: impl FnMut(Pattern) -> Result<()>,
    ) -> Result<()> {
        let mut budget = PathBudget::new(limits);
        let paths = self.items.iter().flat_map(|item| item.expr.paths());
        let sources = paths
            .flat_map(|path| path.under(&self.from))
            .map(|source| source.and_then(|source| budget.spend(&source).map(|()| source)))
            .collect::<Result<Vec<_>>>()?;
        // Each source then goes to the target at its own position. A missing series makes the
        // counts differ, which is an error, so no other pairing can happen.
        let in_order = !self.align_by_device
            && self.selects_plain_series()
            && sources.len() == self.slots().count()
            && !sources.iter().any(Pattern::has_wildcard);
        let mut pairings = PathBudget::new(limits);
        for (index, (item, measurement)) in self.slots().enumerate() {
            let paired = match sources.get(index..=index) {
                _ if !item.device.has_placeholder() && !measurement.is_placeholder() => {
                    &[Pattern::all()]
                }
                Some(own) if in_order => own,
                _ => sources.as_slice(),
            };
            for source in paired {
                pairings.spend(source)?;
                placeholder::patterns(item, measurement, source)?
                    .into_iter()
                    .try_for_each(&mut visit)?;
            }
        }
        Ok(())
    }

    /// Refuses names that contain `${` or `::`. IoTDB expands placeholders inside back quotes too,
    /// and again in what it has filled in.
    pub(super) fn refuse_quoted_placeholders(&self) -> Result<()> {
        let read = self.series_paths().flat_map(SeriesPath::nodes);
        let read = read
            .chain(self.from.iter().flat_map(Pattern::nodes))
            .filter_map(Node::name);
        let written = self
            .into
            .iter()
            .flat_map(|item| item.device.nodes().iter().chain(&item.measurements));
        let written = written.filter_map(|node| {
            if let TargetNode::Name(name) = node {
                Some(name)
            } else {
                None
            }
        });
        match read
            .chain(written)
            .find(|name| name.as_str().contains("${") || name.as_str().contains("::"))
        {
            Some(name) => Err(Error::invalid(format!(
                "in SELECT … INTO no node can contain ${{ or ::, as {name} does"
            ))),
            None => Ok(()),
        }
    }

    /// The one device that every target means by `::`, if the columns are computed from that device
    /// alone.
    ///
    /// IoTDB accepts no placeholder for a computed column, but the manual's `SELECT avg(s) INTO t`
    /// has to work.
    pub(super) fn computed_device(&self) -> Option<Pattern> {
        let [device] = self.from.as_slice() else {
            return None;
        };
        let mut paths = self.items.iter().flat_map(|item| item.expr.paths());
        let applies = !self.selects_plain_series()
            && !device.has_wildcard()
            && self.into.iter().all(|item| item.device == TargetDevice::Source)
            && paths.all(|path| matches!(path, SeriesPath::Suffix(nodes) if nodes.len() == 1 && *nodes != [Node::Many]));
        applies.then(|| device.clone())
    }

    pub fn selects_plain_series(&self) -> bool {
        self.items
            .iter()
            .all(|item| matches!(item.expr, Expr::Path(_)))
    }

    fn slots(&self) -> impl Iterator<Item = IntoSlot<'_>> {
        self.into.iter().flat_map(|item| {
            item.measurements
                .iter()
                .map(move |measurement| (item, measurement))
        })
    }

    fn pair_columns(
        &self,
        columns: usize,
        by_device: bool,
        by_name: bool,
    ) -> Result<Vec<IntoSlot<'_>>> {
        let slots: Vec<IntoSlot<'_>> = self.slots().collect();
        match slots.as_slice() {
            [only] if by_name => Ok(vec![*only; columns]),
            _ if by_name && (by_device || slots.len() != self.into.len()) => Err(unclear()),
            _ if slots.len() == columns => Ok(slots),
            _ => Err(miscount("columns", columns, slots.len())),
        }
    }

    fn pair_devices(&self, sources: &[IntoSource], by_device: bool) -> Result<Vec<IntoSlot<'_>>> {
        let devices: Vec<_> = sources
            .chunk_by(|first, second| first.device == second.device)
            .collect();
        if by_device && self.into.len() != 1 {
            return Err(unclear());
        }
        if !by_device && self.into.len() != devices.len() {
            return Err(miscount("devices", devices.len(), self.into.len()));
        }
        let mut slots = Vec::new();
        for (columns, item) in devices.into_iter().zip(self.into.iter().cycle()) {
            match item.measurements.as_slice() {
                [only] if only.is_placeholder() => {
                    slots.extend(columns.iter().map(|_| (item, only)))
                }
                names if names.iter().any(TargetNode::is_placeholder) => return Err(unclear()),
                names if names.len() == columns.len() => {
                    slots.extend(names.iter().map(|name| (item, name)))
                }
                names => return Err(miscount("columns", columns.len(), names.len())),
            }
        }
        Ok(slots)
    }
}

fn check_targets(targets: &[IntoTarget]) -> Result<()> {
    let mut seen = HashSet::default();
    let mut alignments = HashMap::default();
    for IntoTarget {
        device,
        measurement,
        aligned,
    } in targets
    {
        if !seen.insert((device, measurement)) {
            return Err(Error::invalid(format!(
                "INTO writes {device}.{measurement} twice"
            )));
        }
        if alignments
            .insert(device, aligned)
            .is_some_and(|before| before != aligned)
        {
            return Err(Error::invalid(format!(
                "INTO names {device} both with and without ALIGNED"
            )));
        }
    }
    Ok(())
}

fn unclear() -> Error {
    Error::invalid(
        "with these placeholders it is unclear which source goes to which target of INTO",
    )
}

fn miscount(what: &str, sources: usize, targets: usize) -> Error {
    Error::invalid(format!(
        "the number of {what} differs: the query has {sources}, and INTO has {targets}"
    ))
}
