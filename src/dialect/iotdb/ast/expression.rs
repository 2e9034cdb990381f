//! Expressions. A chain of operators is one node however long it is, so depth comes only from
//! nesting.

use crate::error::Result;
use crate::path::{Node, Pattern};
use crate::value::{DataType, Literal};

/// An expression. Parentheses leave no node of their own.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    /// A number includes its sign. Use [`Literal::to_time`] on a literal that is compared with
    /// `time`.
    Literal(Literal),
    /// `time` or `timestamp`
    Time,
    /// `__endTime`: the end of a group.
    EndTime,
    Path(SeriesPath),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    /// Evaluated from the left. There is at least one operator, and all have the same precedence.
    Arithmetic(Box<Expr>, Vec<(ArithmeticOp, Expr)>),
    Compare(Box<Expr>, CompareOp, Box<Expr>),
    /// Two or more operands.
    And(Vec<Expr>),
    /// Two or more operands.
    Or(Vec<Expr>),
    Like {
        operand: Box<Expr>,
        negated: bool,
        pattern: Literal,
        escape: Option<char>,
    },
    Regexp {
        operand: Box<Expr>,
        negated: bool,
        pattern: Literal,
    },
    Between {
        operand: Box<Expr>,
        negated: bool,
        low: Box<Expr>,
        high: Box<Expr>,
    },
    IsNull {
        operand: Box<Expr>,
        negated: bool,
    },
    In {
        operand: Box<Expr>,
        negated: bool,
        values: Vec<Literal>,
    },
    Case(Box<Case>),
    /// `CAST(operand AS type)`
    Cast(Box<Expr>, DataType),
    /// `SUBSTRING(operand FROM start [FOR length])`. The form with commas is a [`Call`].
    Substring {
        operand: Box<Expr>,
        start: i64,
        length: Option<i64>,
    },
    Call(Box<Call>),
}

/// The series that an expression names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SeriesPath {
    /// One or more nodes that go after each prefix of `FROM`.
    Suffix(Vec<Node>),
    Full(Pattern),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArithmeticOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CompareOp {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// `CASE [operand] WHEN … THEN … [ELSE …] END`
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub operand: Option<Expr>,
    /// Each `WHEN` and its `THEN`; at least one.
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Option<Expr>,
}

/// An aggregate, a built-in function or a user's function.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    /// The name in the case it was written in, because column names keep that case. Compare it
    /// case-insensitively.
    pub name: String,
    /// At least one.
    pub arguments: Vec<Expr>,
    /// Each `'key'='value'` after the arguments.
    pub attributes: Vec<(String, String)>,
}

impl SeriesPath {
    /// The patterns that this stands for in a query whose `FROM` is `prefixes`.
    pub fn under(&self, prefixes: &[Pattern]) -> impl Iterator<Item = Result<Pattern>> {
        let (full, prefixes) = match self {
            Self::Full(pattern) => (Some(Ok(pattern.clone())), [].as_slice()),
            Self::Suffix(_) => (None, prefixes),
        };
        full.into_iter()
            .chain(prefixes.iter().map(|prefix| Ok(prefix.join(self.nodes())?)))
    }

    /// The nodes as written, after any `root`.
    pub fn nodes(&self) -> &[Node] {
        match self {
            Self::Suffix(nodes) => nodes,
            Self::Full(pattern) => pattern.nodes(),
        }
    }
}

impl Call {
    /// Whether this is `count_if(condition, KEEP >= n)`, in which `KEEP` is not a series.
    fn counts_runs(&self) -> bool {
        let [_, Expr::Compare(left, _, right)] = self.arguments.as_slice() else {
            return false;
        };
        let (Expr::Path(SeriesPath::Suffix(nodes)), Expr::Literal(_)) = (&**left, &**right) else {
            return false;
        };
        self.name.eq_ignore_ascii_case("count_if")
            && matches!(nodes.as_slice(), [Node::Name(name)] if name.as_str().eq_ignore_ascii_case("keep"))
    }
}

impl ArithmeticOp {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide => "/",
            Self::Modulo => "%",
        }
    }

    /// Whether this is `+` or `-`, which bind less tightly than the others.
    pub fn is_additive(self) -> bool {
        matches!(self, Self::Add | Self::Subtract)
    }
}

impl CompareOp {
    /// Whether the comparison holds of operands that are in this order.
    pub fn holds(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }

    /// The operator that holds just when this one does not.
    #[must_use]
    pub fn opposite(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    /// The operator that means the same once the operands have changed sides.
    #[must_use]
    pub fn mirrored(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            Self::Equal | Self::NotEqual => self,
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "!=",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }
}

/// Writes the list of operands once, for shared and for mutable references.
macro_rules! operands {
    ($expr:expr $(, $mutable:tt)?) => {
        match $expr {
            Expr::Literal(_) | Expr::Time | Expr::EndTime | Expr::Path(_) => Vec::new(),
            Expr::Negate(operand)
            | Expr::Not(operand)
            | Expr::Cast(operand, _)
            | Expr::Like { operand, .. }
            | Expr::Regexp { operand, .. }
            | Expr::IsNull { operand, .. }
            | Expr::In { operand, .. }
            | Expr::Substring { operand, .. } => vec![&$($mutable)? **operand],
            Expr::Arithmetic(first, rest) => {
                let rest = rest.into_iter().map(|(_, operand)| operand);
                [&$($mutable)? **first].into_iter().chain(rest).collect()
            }
            Expr::Compare(left, _, right) => vec![&$($mutable)? **left, right],
            Expr::And(operands) | Expr::Or(operands) => operands.into_iter().collect(),
            Expr::Between { operand, low, high, .. } => vec![&$($mutable)? **operand, low, high],
            Expr::Case(case) => {
                let Case { operand, branches, otherwise } = &$($mutable)? **case;
                let branches = branches.into_iter().flat_map(|(when, then)| [when, then]);
                operand.into_iter().chain(branches).chain(otherwise).collect()
            }
            Expr::Call(call) => (&$($mutable)? call.arguments).into_iter().collect(),
        }
    };
}

impl Expr {
    /// The expressions directly inside this one, from the left.
    pub fn operands(&self) -> Vec<&Self> {
        operands!(self)
    }

    pub fn operands_mut(&mut self) -> Vec<&mut Self> {
        operands!(self, mut)
    }

    /// This expression and all its subexpressions, each before its operands, from the left.
    pub fn walk(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let next = pending.pop()?;
            pending.extend(next.operands().into_iter().rev());
            Some(next)
        })
    }

    /// Every series named here, from the left.
    pub fn paths(&self) -> impl Iterator<Item = &SeriesPath> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            loop {
                match pending.pop()? {
                    Self::Path(path) => return Some(path),
                    Self::Call(call) if call.counts_runs() => {
                        pending.extend(call.arguments.first())
                    }
                    other => pending.extend(other.operands().into_iter().rev()),
                }
            }
        })
    }

    /// Every constant here, those of `IN`, `LIKE` and `REGEXP` included, in no particular order.
    pub fn literals_mut(&mut self) -> Vec<&mut Literal> {
        let mut pending = vec![self];
        let mut found = Vec::new();
        while let Some(next) = pending.pop() {
            match next {
                Self::Literal(literal) => found.push(literal),
                Self::Like {
                    operand, pattern, ..
                }
                | Self::Regexp {
                    operand, pattern, ..
                } => {
                    found.push(pattern);
                    pending.push(operand);
                }
                Self::In {
                    operand, values, ..
                } => {
                    found.extend(values);
                    pending.push(operand);
                }
                other => pending.extend(other.operands_mut()),
            }
        }
        found
    }
}
