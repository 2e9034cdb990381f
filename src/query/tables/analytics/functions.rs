//! The gateway's expressions and aggregates, as DataFusion's user-defined functions.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    self, AggregateUDFImpl, ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use parking_lot::Mutex;

use super::arrays::{array_of, arrow_type, scalar_of, value_at};
use crate::budget::{Reservation, checkpoint};
use crate::error::Error;
use crate::query::scalar::{Accumulator, AggregateSpec, SqlType, SqlValue, TypedExpr};
use crate::value::Clock;

/// What DataFusion knows of a function. Its name is unique within the statement.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FunctionHead {
    name: String,
    signature: Signature,
    pub arguments: Vec<SqlType>,
}

/// An expression whose column `n` is its argument `n`.
#[derive(Debug)]
pub struct ExprFunction {
    pub head: FunctionHead,
    pub body: TypedExpr,
    /// Whether it gives keys, which are only compared.
    pub is_key: bool,
    pub clock: Clock,
    /// That of its last result.
    pub memory: Mutex<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AggregateFunction {
    pub head: FunctionHead,
    pub spec: AggregateSpec,
}

#[derive(Debug)]
struct GroupState {
    function: Arc<AggregateFunction>,
    accumulator: Accumulator,
    /// The rows of a window's frame, if rows can leave it.
    frame: Option<VecDeque<Vec<SqlValue>>>,
    /// Whether `accumulator` has rows that have left.
    is_stale: bool,
}

impl FunctionHead {
    pub fn new(number: usize, arguments: Vec<SqlType>) -> Self {
        let signature = match arguments.len() {
            0 => Signature::nullary(Volatility::Immutable),
            count => Signature::any(count, Volatility::Immutable),
        };
        Self {
            name: format!("f{number}"),
            signature,
            arguments,
        }
    }

    fn read(
        &self,
        arrays: &[ArrayRef],
        row: usize,
        values: &mut Vec<SqlValue>,
    ) -> Result<(), Error> {
        checkpoint()?;
        values.clear();
        for (array, of) in arrays.iter().zip(&self.arguments) {
            values.push(value_at(array, row, *of)?);
        }
        Ok(())
    }
}

impl PartialEq for ExprFunction {
    fn eq(&self, other: &Self) -> bool {
        self.head == other.head
    }
}

impl Eq for ExprFunction {}

impl Hash for ExprFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.head.hash(state);
    }
}

impl ScalarUDFImpl for ExprFunction {
    fn name(&self) -> &str {
        &self.head.name
    }

    fn signature(&self) -> &Signature {
        &self.head.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(arrow_type(self.body.of))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|own| own.to_array(call.number_rows));
        let arrays = arrays.collect::<Result<Vec<_>>>()?;
        let mut memory = self.memory.lock();
        memory.resize(0)?;
        let (mut arguments, mut results) = (Vec::new(), Vec::with_capacity(call.number_rows));
        for row in 0..call.number_rows {
            self.head.read(&arrays, row, &mut arguments)?;
            let value = self.body.evaluate(&arguments, &self.clock)?;
            memory.grow(2 * value.size())?;
            results.push(value);
        }
        Ok(array_of(results.iter(), self.body.of, self.is_key).into())
    }
}

impl AggregateFunction {
    fn state(&self, frame: Option<VecDeque<Vec<SqlValue>>>) -> Box<dyn logical_expr::Accumulator> {
        Box::new(GroupState {
            function: self.clone().into(),
            accumulator: Accumulator::default(),
            frame,
            is_stale: false,
        })
    }
}

impl AggregateUDFImpl for AggregateFunction {
    fn name(&self) -> &str {
        &self.head.name
    }

    fn signature(&self) -> &Signature {
        &self.head.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(arrow_type(self.spec.result))
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn logical_expr::Accumulator>> {
        Ok(self.state(None))
    }

    fn create_sliding_accumulator(
        &self,
        _: AccumulatorArgs,
    ) -> Result<Box<dyn logical_expr::Accumulator>> {
        Ok(self.state(Some(VecDeque::new())))
    }

    fn state_fields(&self, field: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![
            Field::new(format!("{} state", field.name), DataType::Null, true).into(),
        ])
    }

    fn default_value(&self, _: &DataType) -> Result<ScalarValue> {
        self.state(None).evaluate()
    }
}

impl logical_expr::Accumulator for GroupState {
    fn update_batch(&mut self, arrays: &[ArrayRef]) -> Result<()> {
        let mut input = Vec::new();
        for row in 0..arrays.first().map_or(0, |own| own.len()) {
            self.function.head.read(arrays, row, &mut input)?;
            self.accumulator.add(&self.function.spec, &input)?;
            if let Some(frame) = &mut self.frame {
                frame.push_back(input.clone());
            }
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        self.frame.is_some()
    }

    /// Subtracting a float would leave its rounding behind, so the rest are added up anew.
    fn retract_batch(&mut self, arrays: &[ArrayRef]) -> Result<()> {
        let frame = self.frame.as_mut().ok_or_else(in_one_piece)?;
        frame.drain(..arrays.first().map_or(0, |own| own.len()).min(frame.len()));
        self.is_stale = true;
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let spec = &self.function.spec;
        if std::mem::take(&mut self.is_stale) {
            self.accumulator = Accumulator::default();
            for input in self.frame.iter().flatten() {
                checkpoint()?;
                self.accumulator.add(spec, input)?;
            }
        }
        Ok(scalar_of(
            &self.accumulator.result(spec)?,
            spec.result,
            false,
        )?)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + 2 * size_of::<AggregateFunction>() + self.accumulator.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Err(in_one_piece().into())
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        Err(in_one_piece().into())
    }
}

/// A plan has one partition and no disk, so no aggregate is worked out in parts.
fn in_one_piece() -> Error {
    Error::internal("an aggregate cannot be taken apart")
}
