//! The fixed bounds of the embedded backend. `docs/embedded.md` lists them by name.

use std::fmt::Display;

use crate::error::{Error, Result, SqlState};

/// A bound, and the name that its error gives it.
pub struct Limit {
    name: &'static str,
    pub most: usize,
}

/// Series that one query matches. Each costs about a kilobyte while the query is open.
pub const SERIES: Limit = Limit {
    name: "series in a query",
    most: 200_000,
};

/// Operands and operators once wildcards are multiplied out, about 50 bytes each.
pub const TERMS: Limit = Limit {
    name: "terms in a query",
    most: 2_000_000,
};

/// Distinct patterns of `LIKE` and `REGEXP`. Each may use a small multiple of
/// [`TEXT_PATTERN_BYTES`].
pub const TEXT_PATTERNS: Limit = Limit {
    name: "text patterns in a query",
    most: 128,
};

/// The size of one compiled pattern, which also bounds the work for each byte that it is run on.
pub const TEXT_PATTERN_BYTES: Limit = Limit {
    name: "bytes of a compiled text pattern",
    most: 1 << 20,
};

/// Partial results kept for windows that overlap, about 100 bytes each.
pub const PARTIAL_RESULTS: Limit = Limit {
    name: "partial results of sliding windows",
    most: 1_000_000,
};

/// Text in one row. A row is held whole in memory, and can select one long text many times.
pub const ROW_TEXT_BYTES: Limit = Limit {
    name: "bytes of text in a row",
    most: 128 << 20,
};

/// Windows of a `SELECT INTO`, whose rows wait on the disk until all are known.
pub const WRITTEN_WINDOWS: Limit = Limit {
    name: "windows in a SELECT INTO",
    most: 100_000_000,
};

impl Limit {
    /// 54000, with `hint` as the remedy, if `count` is past this limit.
    pub fn check(&self, count: usize, hint: &str) -> Result<()> {
        if count <= self.most {
            Ok(())
        } else {
            Err(self.exceeded(hint))
        }
    }

    pub fn exceeded(&self, hint: impl Display) -> Error {
        let message = format!(
            "too many {}: the embedded backend's fixed limit is {}",
            self.name, self.most
        );
        Error::new(SqlState::LimitExceeded, message).with_hint(hint.to_string())
    }
}

/// 0A000 for `what`, which IoTDB has and this backend does not.
pub fn outside_subset(what: impl Display) -> Error {
    Error::unsupported(format!("the embedded backend does not support {what}")).with_hint(
        "It runs a subset of IoTDB's SQL. For all of it, start the gateway with --backend iotdb://….",
    )
}
