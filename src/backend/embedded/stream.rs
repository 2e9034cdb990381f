//! Streams the results of blocking work to the frontend. A blocking thread is used for each block
//! of a result, and released in between.

use async_trait::async_trait;

use super::storage::Cancel;
use crate::backend::RowStream;
use crate::dialect::iotdb::Page;
use crate::error::{Error, Result};
use crate::value::{Block, Header, Value};

/// A block is closed at the first row that takes it past this size.
const BLOCK_BYTES: usize = 256 << 10;

pub type ValueRow = Vec<Value<'static>>;

/// An iterator whose `next` blocks while it computes the item. It is not advanced after an error.
pub type Lazy<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// A result whose rows have not been read yet.
pub struct LazyResult {
    pub header: Header,
    pub rows: Lazy<ValueRow>,
}

/// Cancels the work of a statement when the future or the stream that holds it is dropped.
#[derive(Default)]
pub struct CancelOnDrop(Cancel);

pub struct LazyStream {
    header: Header,
    /// `None` after the last row.
    rows: Option<Lazy<ValueRow>>,
    _guard: CancelOnDrop,
}

/// Runs `work` on a thread that may block.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let joined = tokio::task::spawn_blocking(work).await;
    joined.unwrap_or_else(|error| {
        Err(Error::internal(format!(
            "the embedded backend failed: {error}"
        )))
    })
}

/// The items that `next` gives, up to its first `None`.
pub fn lazy<T: 'static>(mut next: impl FnMut() -> Result<Option<T>> + Send + 'static) -> Lazy<T> {
    Box::new(std::iter::from_fn(move || next().transpose()).fuse())
}

/// Applies `LIMIT` and `OFFSET`.
pub fn paged<T: 'static>(items: Lazy<T>, page: &Page) -> Result<Lazy<T>> {
    let (limit, mut offset) = page.bounds()?;
    let limit = limit
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX);
    let skipped = move |item: &Result<T>| {
        item.is_ok() && offset.checked_sub(1).map(|left| offset = left).is_some()
    };
    Ok(Box::new(items.skip_while(skipped).take(limit)))
}

/// A cell of text.
pub fn text(text: impl ToString) -> Value<'static> {
    text.to_string().into()
}

pub fn text_bytes(value: &Value<'_>) -> usize {
    if let Value::Bytes(bytes) = value {
        bytes.len()
    } else {
        0
    }
}

impl LazyResult {
    pub fn stored(header: Header, rows: Vec<ValueRow>) -> Self {
        Self {
            header,
            rows: Box::new(rows.into_iter().map(Ok)),
        }
    }
}

impl CancelOnDrop {
    pub fn signal(&self) -> Cancel {
        self.0.clone()
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl LazyStream {
    pub fn new(answer: LazyResult, guard: CancelOnDrop) -> Self {
        Self {
            header: answer.header,
            rows: Some(answer.rows),
            _guard: guard,
        }
    }
}

#[async_trait]
impl RowStream for LazyStream {
    fn header(&self) -> &Header {
        &self.header
    }

    async fn next(&mut self) -> Result<Option<Block>> {
        let Some(rows) = self.rows.take() else {
            return Ok(None);
        };
        let empty = Block::new(&self.header);
        let (block, rest) = blocking(move || fill(empty, rows)).await?;
        self.rows = rest;
        Ok(Some(block).filter(|block| block.rows > 0))
    }
}

/// Fills `block`. Also returns the remaining rows, unless the iterator has ended.
fn fill(mut block: Block, mut rows: Lazy<ValueRow>) -> Result<(Block, Option<Lazy<ValueRow>>)> {
    let mut bytes = 0;
    while bytes < BLOCK_BYTES {
        let Some(row) = rows.next().transpose()? else {
            return Ok((block, None));
        };
        bytes += row
            .iter()
            .map(|value| size_of::<i64>() + text_bytes(value))
            .sum::<usize>();
        block.push(row)?;
    }
    Ok((block, Some(rows)))
}
