//! How to learn a statement's columns without reading data or writing any. No I/O.

use crate::dialect::iotdb::{CompareOp, Expr, Page, Show, Statement};
use crate::value::{DataType, Header, Literal};

/// Where a statement's header comes from.
pub enum Description {
    Known(Option<Header>),
    /// The header comes from running this statement, which is cheap and has the same columns.
    Probe(Statement),
}

pub fn describe(mut statement: Statement) -> Description {
    match &mut statement {
        Statement::Select(select) if !select.into.is_empty() => {
            let device = select
                .align_by_device
                .then_some(("SourceDevice", DataType::Text));
            let rest = [
                ("SourceColumn", DataType::Text),
                ("TargetTimeseries", DataType::Text),
                ("Written", DataType::Int32),
            ];
            return Description::Known(Some(Header::untimed(device.into_iter().chain(rest))));
        }
        Statement::Explain { analyze: true, .. } => {
            return Description::Known(Some(Header::untimed([(
                "Explain Analyze",
                DataType::Text,
            )])));
        }
        Statement::Select(select) | Statement::Explain { select, .. } => {
            select.filter = Some(no_time());
            select.rows = one_row();
        }
        Statement::Show(Show::Series { rows, latest, .. }) => {
            *rows = one_row();
            *latest = false;
        }
        Statement::Show(Show::Devices { rows, .. }) => *rows = one_row(),
        other if other.is_query() => {}
        _ => return Description::Known(None),
    }
    Description::Probe(statement)
}

/// A condition that IoTDB accepts, and knows to be false without a scan. It refuses `LIMIT 0` and
/// `1 = 0`.
fn no_time() -> Expr {
    let zero = |op| {
        Expr::Compare(
            Expr::Time.into(),
            op,
            Expr::Literal(Literal::Integer(0)).into(),
        )
    };
    Expr::And(vec![zero(CompareOp::Less), zero(CompareOp::Greater)])
}

fn one_row() -> Page {
    Page {
        limit: Some(Literal::Integer(1)),
        offset: None,
    }
}
