//! The operators and functions, each with the types that it takes.

mod numbers;
mod texts;
mod times;

use smallvec::SmallVec;

use super::{SqlType, SqlValue};
use crate::error::{Error, Result, SqlState};
use crate::value::Clock;

/// No function takes more arguments.
const MAX_ARGUMENTS: usize = 7;

/// The arguments of a call, and after them nulls.
type Operands<'a> = [&'a SqlValue; MAX_ARGUMENTS];

/// A function or an operator for one list of types. It gives null if any argument is null.
#[derive(Debug)]
pub struct ScalarFunction {
    pub name: &'static str,
    pub arguments: &'static [SqlType],
    pub result: SqlType,
    run: fn(Operands<'_>, &Clock) -> Result<SqlValue>,
}

const fn function(
    name: &'static str,
    arguments: &'static [SqlType],
    result: SqlType,
    run: fn(Operands<'_>, &Clock) -> Result<SqlValue>,
) -> ScalarFunction {
    ScalarFunction {
        name,
        arguments,
        result,
        run,
    }
}

/// The functions of this name. Of two that fit a call equally well, the earlier is meant.
pub fn overloads(name: &str) -> impl Iterator<Item = &'static ScalarFunction> {
    let all = [numbers::FUNCTIONS, times::FUNCTIONS, texts::FUNCTIONS].into_iter();
    all.flatten().filter(move |own| own.name == name)
}

impl ScalarFunction {
    pub(super) fn call(
        &self,
        arguments: impl Iterator<Item = Result<SqlValue>>,
        clock: &Clock,
    ) -> Result<SqlValue> {
        let mut values = SmallVec::<[SqlValue; 3]>::new();
        for argument in arguments {
            match argument? {
                SqlValue::Null => return Ok(SqlValue::Null),
                value => values.push(value),
            }
        }
        static NULL: SqlValue = SqlValue::Null;
        let operands = std::array::from_fn(|place| values.get(place).unwrap_or(&NULL));
        (self.run)(operands, clock)
    }
}

/// `value`, unless it is zero.
fn divisor<T: Default + PartialEq>(value: T) -> Result<T> {
    (value != T::default())
        .then_some(value)
        .ok_or_else(|| Error::new(SqlState::DivisionByZero, "division by zero"))
}
