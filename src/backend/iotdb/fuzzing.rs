//! The entry point for fuzzing the reply decoder.

use bytes::Bytes;

use super::rpc;
use super::rpc::ResultColumns;
use super::tsblock::BlockLayout;
use crate::value::Precision;

/// Small, so that a run spends its time on decoding and not on filling memory.
const LIMIT: usize = 1 << 20;

/// Reads `bytes` as every kind of reply, and as a bare block of rows.
///
/// # Panics
/// If a block is decoded whose columns do not all have its number of rows.
pub fn decode_reply(bytes: &[u8]) {
    let frame = Bytes::copy_from_slice(bytes);
    drop(rpc::read_properties(&frame));
    drop(rpc::read_session(&frame));
    drop(rpc::read_statement_id(&frame));
    drop(
        rpc::read_status(&frame, rpc::INSERT_TABLET)
            .map(|status| status.map_err(crate::error::Error::from)),
    );
    drop(rpc::read_fetched(&frame));
    let (columns, blocks) = match rpc::read_executed(&frame) {
        Ok((_, executed)) => (executed.columns.unwrap_or_default(), executed.batch.blocks),
        Err(_) => (
            ResultColumns {
                timed: true,
                ..ResultColumns::default()
            },
            [frame].into(),
        ),
    };
    let Ok(layout) = BlockLayout::new(columns, Precision::Milli, LIMIT) else {
        return;
    };
    for block in blocks.iter().filter_map(|block| layout.decode(block).ok()) {
        assert_eq!(block.columns.len(), layout.header.fields.len());
        for column in &block.columns {
            use crate::value::Values::*;
            let rows = match &column.values {
                Boolean(values) => values.len(),
                Int32(values) => values.len(),
                Int64(values) => values.len(),
                Float(values) => values.len(),
                Double(values) => values.len(),
                Bytes { ends, .. } => ends.len(),
            };
            assert_eq!(rows, block.rows);
        }
    }
}
