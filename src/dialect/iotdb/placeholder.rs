//! Fills in `${i}` and `::` from a source, which may be a pattern.

use super::budget::weight;
use super::{IntoItem, TargetDevice, TargetNode};
use crate::error::{Error, Result, SqlState};
use crate::path::{Name, Node, Pattern};

/// The size limit on a placeholder's source path and on a node made from it, since each is copied
/// many times.
const MAX_BYTES: usize = 16 << 10;

impl TargetDevice {
    /// The nodes as written, after any `root`.
    pub(super) fn nodes(&self) -> &[TargetNode] {
        match self {
            Self::Full(nodes) | Self::Relative(nodes) => nodes,
            Self::Source => &[TargetNode::Same],
        }
    }

    pub fn has_placeholder(&self) -> bool {
        self.nodes().iter().any(TargetNode::is_placeholder)
    }
}

impl TargetNode {
    pub(super) fn is_placeholder(&self) -> bool {
        !matches!(self, Self::Name(_))
    }

    /// Fills in this node for a source whose nodes after `root` are `source`. What is not known
    /// becomes a wildcard.
    pub(super) fn expand(&self, source: &[Node]) -> Result<Node> {
        match self {
            Self::Name(name) => Ok(name.clone().into()),
            Self::Template(template) => expand(template, source),
            Self::Same => Ok(source
                .last()
                .filter(|node| **node != Node::Many)
                .cloned()
                .unwrap_or(Node::One)),
        }
    }
}

/// The device and measurement that one series is written to.
pub fn fill(
    item: &IntoItem,
    target: &TargetNode,
    device: &Pattern,
    measurement: Option<&Name>,
) -> Result<(Pattern, Name)> {
    if matches!(item.device, TargetDevice::Relative(_)) {
        return Err(Error::invalid("a target of INTO must start with root"));
    }
    let source = device.child(measurement.cloned().map_or(Node::One, Node::Name))?;
    match (
        devices(&item.device, device.nodes())?.pop(),
        target.expand(source.nodes())?,
    ) {
        (Some(device), Node::Name(name)) if !device.has_wildcard() => Ok((device, name)),
        _ => Err(Error::invalid(format!(
            "a placeholder of INTO names a node that {source} does not have"
        ))),
    }
}

/// Patterns that together match the target of every series that `source` matches.
pub fn patterns(item: &IntoItem, target: &TargetNode, source: &Pattern) -> Result<Vec<Pattern>> {
    check_size(weight(source.nodes()))?;
    let measurement = target.expand(source.nodes())?;
    let Some((last, device)) = source.nodes().split_last() else {
        return Ok(Vec::new());
    };
    let mut devices_found = devices(&item.device, device)?;
    if *last == Node::Many {
        // A final `**` is the measurement alone, or more of the device as well.
        devices_found.extend(devices(&item.device, source.nodes())?);
    }
    devices_found
        .iter()
        .map(|device| Ok(device.child(measurement.clone())?))
        .collect()
}

/// The devices that `target` can be for the source device `source`.
fn devices(target: &TargetDevice, source: &[Node]) -> Result<Vec<Pattern>> {
    let (head, copies_rest) = match target.nodes() {
        [head @ .., TargetNode::Same] => (head, true),
        all => (all, false),
    };
    let head = Pattern::new(
        head.iter()
            .map(|node| node.expand(source))
            .collect::<Result<Vec<_>>>()?,
    )?;
    if !copies_rest {
        return Ok(vec![head]);
    }
    // `::` skips as many source nodes as the target has before it. A `**` among the skipped nodes
    // may account for any number of them.
    let skipped = head.nodes().len().min(source.len());
    let earliest = source
        .iter()
        .take(skipped)
        .position(|node| *node == Node::Many)
        .unwrap_or(skipped);
    (earliest..=skipped)
        .map(|from| Ok(head.join(source.get(from..).unwrap_or_default())?))
        .collect()
}

/// The narrowest node that matches every name that `template` can become.
fn expand(template: &str, source: &[Node]) -> Result<Node> {
    let mut spelling = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        let (index, after) = after.split_once('}').unwrap_or((after, ""));
        let whole = rest.len() == template.len() && before.is_empty() && after.is_empty();
        spelling.push_str(before);
        match source_node(index, source) {
            // The server fills in by regular expression, where these two characters are not
            // literal.
            Node::Name(name)
                if name.as_str().contains(['$', '\\']) || name.is_quoted() && !whole =>
            {
                return Err(Error::invalid(format!(
                    "the node {name} cannot be filled into {template}"
                )));
            }
            node if whole => return Ok(node.clone()),
            node => spelling.push_str(&node.to_string()),
        }
        check_size(spelling.len())?;
        rest = after;
    }
    spelling.push_str(rest);
    let known: Vec<&str> = spelling.split('*').collect();
    Ok(match known.as_slice() {
        [all] => Name::bare(all)?.into(),
        [first, ..] if !first.is_empty() => Node::Prefix((*first).into()),
        [.., last] if !last.is_empty() => Node::Suffix((*last).into()),
        _ => known
            .iter()
            .find(|part| !part.is_empty())
            .map_or(Node::One, |part| Node::Infix((*part).into())),
    })
}

/// Node `index` of the source, where `root` is 0; `*` if it is not known.
fn source_node<'a>(index: &str, source: &'a [Node]) -> &'a Node {
    match index.parse().ok().and_then(|index| source.get(..index)) {
        // `*d*` also matches quoted nodes, in which the server would expand placeholders again.
        Some(nodes @ [.., node])
            if !nodes.contains(&Node::Many) && !matches!(node, Node::Infix(_)) =>
        {
            node
        }
        _ => &Node::One,
    }
}

fn check_size(bytes: usize) -> Result<()> {
    if bytes <= MAX_BYTES {
        return Ok(());
    }
    let message =
        format!("a path is too long for the placeholders of INTO: the limit is {MAX_BYTES} bytes");
    Err(Error::new(SqlState::LimitExceeded, message))
}
