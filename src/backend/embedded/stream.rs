//! Streams the results of blocking work to the frontend. A blocking thread is used for each block
//! of a result, and released in between.

use crate::budget::{self, Reservation, Slot, charge};
use async_trait::async_trait;

use crate::backend::RowStream;
use crate::dialect::iotdb::Page;
use crate::error::Result;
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

pub struct LazyStream {
    header: Header,
    /// `None` after the last row.
    rows: Option<Lazy<ValueRow>>,
    /// That of the query's plan.
    _memory: Reservation,
}

/// Runs `work` on one of the user's query threads, and gives with its result the memory that it
/// has charged.
pub async fn evaluate<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<(T, Reservation)> {
    let slot = budget::acquire(Slot::Query).await?;
    budget::blocking(slot, || budget::measure(work)).await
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

impl LazyResult {
    pub fn stored(header: Header, rows: Vec<ValueRow>) -> Self {
        Self {
            header,
            rows: Box::new(rows.into_iter().map(Ok)),
        }
    }
}

impl LazyStream {
    pub fn new(answer: LazyResult, memory: Reservation) -> Self {
        Self {
            header: answer.header,
            rows: Some(answer.rows),
            _memory: memory,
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
        let ((block, rest), _memory) = evaluate(move || fill(empty, rows)).await?;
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
        let texts: usize = row.iter().map(Value::text_len).sum();
        if texts > BLOCK_BYTES {
            // The row, and its copy in the block.
            charge(2 * texts)?;
        }
        bytes += row.len() * size_of::<i64>() + texts;
        block.push(row)?;
    }
    Ok((block, Some(rows)))
}
