//! Parsing what was rendered gives the same tree and the same needs.

use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::path::{Node, Pattern};
use crate::value::{DataType, Duration, Literal};

/// Chosen to look like keywords, numbers, operators and quotes.
#[rustfmt::skip]
const NODES: &[&str] = &[
    "s1", "a", "time", "last", "not", "case", "end", "from", "and", "in", "null", "now", "device", "limit", "e", "x",
    "1d", "`1d`", "`7`", "2nd", "温度", "`a.b`", "`a``'\"`", "`*`", "`-- /*`", "ROOT", "*", "**", "a*", "*b", "*c*",
    "1*", "*1", "last*", "not*", "case*", "*and", "*from",
];

/// Every kind of statement but `SELECT`, with `P` for a pattern, `D` a path, `N` a node and `S` a
/// string.
const FORMS: &[&str] = &[
    "insert into D(N, time, other) aligned values (S, 1, -2.5), (null, -3, X'00ff')",
    "delete from P, P where time > 1 and time <= 5",
    "create database P with ttl=5 data_region_group_num=2",
    "alter storage group P with ttl=5",
    "drop database P, P",
    "set ttl to P 5",
    "set ttl to P inf",
    "unset ttl to P",
    "create timeseries D.N(N) with datatype=int32, encoding=rle tags(S=S, k=-1.5) attributes(S=v)",
    "create aligned timeseries D(N text k=S, other(N) timestamp tags(S=S))",
    "alter timeseries D.N rename S to S",
    "alter timeseries D.N set S=S, S=S",
    "alter timeseries D.N drop S, S",
    "alter timeseries D.N add tags S=S",
    "alter timeseries D.N add attributes S=S",
    "alter timeseries D.N upsert alias=N attributes(S=S)",
    "drop timeseries P, P",
    "create device template S aligned (N float, other blob)",
    "create schema template S",
    "alter schema template S add (N boolean)",
    "drop schema template S",
    "set schema template S to P",
    "unset schema template S from P",
    "create timeseries using device template on P",
    "deactivate schema template S from P, P",
    "create function S as S using uri S",
    "drop function S",
    "create stateful trigger S before delete on P as S with (S=S)",
    "drop trigger S",
    "create cq S resample every 1h boundary 0 range 2d, 1mo timeout policy blocked begin select avg(s) \
     into aligned root.t(u) from P where time > now() - 1h group by (1h, 2h) end",
    "drop cq S",
    "explain analyze verbose select s into root.t.${1}_x.::(::), ::(N) from P",
    "show databases details P",
    "count databases P",
    "show devices P with database where template != S where time > 1 limit 1 offset 2",
    "show devices P where device contains S",
    "show devices where template is not null",
    "count devices P where time < 5",
    "show latest timeseries P where tags(S) = S offset 1",
    "show timeseries P where datatype = text",
    "count timeseries P where tags(S) contains S group by level = 2",
    "count nodes P level = 1",
    "show child paths P",
    "show child nodes",
    "show ttl on P, P",
    "show all ttl",
    "show device templates",
    "show nodes in schema template S",
    "show paths set schema template S",
    "show paths P using schema template S",
    "show cqs",
    "show triggers",
    "show functions",
    "show version",
    "settle S",
];

fn node() -> impl Strategy<Value = Node> {
    select(NODES).prop_map(|spelling| Node::parse(spelling).unwrap())
}

fn pattern() -> impl Strategy<Value = Pattern> {
    vec(node(), 1..3).prop_map(|nodes| Pattern::new(nodes).unwrap())
}

fn text() -> impl Strategy<Value = String> {
    vec(
        select(&["a", "'", "\"", "`", "\\", "--", "/*", ";", " ", "é", "$1"][..]),
        1..4,
    )
    .prop_map(|parts| parts.concat())
}

fn literal() -> impl Strategy<Value = Literal> {
    prop_oneof![
        3 => select(&["1", "-1", "2020", ".5", "7.", "-2.5e-3", "1e3"][..]).prop_map(|text| Literal::Number(text.into())),
        1 => text().prop_map(|text| Literal::Text(text.into())),
        1 => any::<bool>().prop_map(Literal::Boolean),
    ]
}

fn series() -> impl Strategy<Value = Expr> {
    prop_oneof![4 => vec(node(), 1..3).prop_map(SeriesPath::Suffix), 1 => pattern().prop_map(SeriesPath::Full)]
        .prop_map(Expr::Path)
}

fn expression() -> BoxedStrategy<Expr> {
    use ArithmeticOp::{Add, Divide, Modulo, Multiply, Subtract};
    let leaf = prop_oneof![3 => series(), 1 => literal().prop_map(Expr::Literal)];
    let tree = leaf.prop_recursive(3, 12, 3, |inner| {
        let boxed = || inner.clone().prop_map(Box::new);
        let chain = |ops: &'static [ArithmeticOp]| {
            (boxed(), vec((select(ops), inner.clone()), 1..3))
                .prop_map(|(first, rest)| Expr::Arithmetic(first, rest))
        };
        let tested = || (boxed(), any::<bool>());
        prop_oneof![
            chain(&[Add, Subtract]),
            chain(&[Multiply, Multiply, Divide, Modulo]),
            boxed().prop_map(Expr::Negate),
            boxed().prop_map(Expr::Not),
            (boxed(), boxed()).prop_map(|(left, right)| Expr::Compare(
                left,
                CompareOp::LessOrEqual,
                right
            )),
            series().prop_map(|right| Expr::Compare(
                Box::new(Expr::Time),
                CompareOp::NotEqual,
                Box::new(right)
            )),
            vec(inner.clone(), 2..4).prop_map(Expr::And),
            vec(inner.clone(), 2..4).prop_map(Expr::Or),
            (tested(), text()).prop_map(|((operand, negated), text)| {
                Expr::Like {
                    operand,
                    negated,
                    pattern: Literal::Text(text.into()),
                    escape: None,
                }
            }),
            (tested(), boxed(), boxed()).prop_map(|((operand, negated), low, high)| {
                Expr::Between {
                    operand,
                    negated,
                    low,
                    high,
                }
            }),
            tested().prop_map(|(operand, negated)| Expr::IsNull { operand, negated }),
            (tested(), vec(literal(), 1..3)).prop_map(|((operand, negated), values)| Expr::In {
                operand,
                negated,
                values
            }),
            (
                of(inner.clone()),
                vec((inner.clone(), inner.clone()), 1..3),
                of(inner.clone())
            )
                .prop_map(|(operand, branches, otherwise)| Expr::Case(Box::new(
                    Case {
                        operand,
                        branches,
                        otherwise
                    }
                ))),
            series().prop_map(|operand| Expr::Cast(Box::new(operand), DataType::Int32)),
            boxed().prop_map(|operand| Expr::Substring {
                operand,
                start: -1,
                length: Some(2)
            }),
            (
                select(&["f", "last", "not", "in", "a b"][..]),
                series(),
                inner.clone(),
                vec((text(), text()), 0..2)
            )
                .prop_map(|(name, first, second, attributes)| {
                    Expr::Call(Box::new(Call {
                        name: name.into(),
                        arguments: vec![first, second],
                        attributes,
                    }))
                }),
        ]
    });
    tree.boxed()
}

fn group_by() -> impl Strategy<Value = GroupBy> {
    let interval = Duration::parse("1mo2h").unwrap();
    let rows =
        (expression(), any::<bool>(), 0..5).prop_map(move |(control, flag, kind)| match kind {
            0 => Grouping::Variation {
                control,
                delta: flag.then(|| Literal::Number("2".into())),
                ignore_null: Some(flag),
            },
            1 => Grouping::Condition {
                predicate: control,
                keep: Some((CompareOp::Equal, 2)),
                ignore_null: flag.then_some(true),
            },
            2 => Grouping::Count {
                control,
                size: 3,
                ignore_null: None,
            },
            3 => Grouping::Session(interval),
            _ => {
                let range = TimeRange {
                    start: Literal::Number("-1".into()),
                    end: Literal::Number("9".into()),
                    left_open: flag,
                };
                Grouping::Time(Windows {
                    range: Some(range),
                    interval,
                    step: flag.then_some(interval),
                })
            }
        });
    (of(rows), vec(0..3_u32, 0..3), vec(text(), 0..2)).prop_map(|(rows, levels, tags)| GroupBy {
        rows,
        levels,
        tags,
    })
}

pub(super) fn query() -> impl Strategy<Value = Statement> {
    let items = vec(
        (expression(), of(text())).prop_map(|(expr, alias)| SelectItem { expr, alias }),
        1..3,
    );
    let order = (expression(), any::<bool>(), any::<Option<bool>>()).prop_map(
        |(expr, descending, nulls_first)| OrderKey {
            key: SortKey::Expr(expr),
            descending,
            nulls_first,
        },
    );
    let count = || of(Just(Literal::Number("3".into())));
    let page = || (count(), count()).prop_map(|(limit, offset)| Page { limit, offset });
    let fill = of(prop_oneof![
        Just(Fill::Linear),
        Just(Fill::Previous(None)),
        literal().prop_map(Fill::Constant)
    ]);
    let clauses = (
        of(expression()),
        group_by(),
        of(expression()),
        vec(order, 0..2),
        fill,
        page(),
        page(),
    );
    (any::<bool>(), items, vec(pattern(), 1..3), clauses).prop_map(
        |(last, items, from, clauses)| {
            let (filter, group_by, having, order_by, fill, rows, series) = clauses;
            let select = Select {
                last,
                items,
                from,
                filter,
                group_by,
                having,
                order_by,
                fill,
                rows,
                series,
                ..Select::default()
            };
            Statement::Select(Box::new(select))
        },
    )
}

pub(super) fn other_statements() -> impl Strategy<Value = Vec<String>> {
    let name = || {
        node().prop_filter_map("a wildcard", |node| {
            node.name()
                .map(|name| format!("`{}`", name.text().replace('`', "``")))
        })
    };
    (pattern(), name(), name(), text()).prop_map(|(pattern, device, name, text)| {
        let fill = |c: char| match c {
            'P' => pattern.to_string(),
            'D' => format!("root.{device}"),
            'N' => name.clone(),
            'S' => format!("\"{}\"", text.replace('"', "\"\"")),
            other => other.into(),
        };
        FORMS
            .iter()
            .map(|form| form.chars().map(fill).collect())
            .collect()
    })
}

fn assert_round_trip(statement: &Statement) {
    let text = render(statement, &clock()).unwrap();
    let again = read(&text);
    assert_eq!(&again, statement, "{text}");
    assert_eq!(
        again.needs(&Limits::default()),
        statement.needs(&Limits::default())
    );
    assert_eq!(
        crate::dialect::split(&text).collect::<Vec<_>>(),
        std::slice::from_ref(&(0..text.len()))
    );
}

proptest! {
    #![proptest_config(crate::seeded::cases(300))]

    #[test]
    fn queries_come_back_the_same(statement in query()) {
        assert_round_trip(&statement);
    }

    #[test]
    fn damaged_text_is_an_error_or_a_statement(
        statement in query(),
        cut in any::<(prop::sample::Index, prop::sample::Index)>(),
    ) {
        let mut text: Vec<char> = render(&statement, &clock()).unwrap().chars().collect();
        let from = cut.0.index(text.len());
        text.drain(from..=from + cut.1.index((text.len() - from).min(8)));
        let text = String::from_iter(text);
        match parse(&text, &Limits::default()) {
            Ok(statement) => if let Ok(sent) = render(&statement, &clock()) {
                prop_assert_eq!(read(&sent).needs(&Limits::default()), statement.needs(&Limits::default()));
            },
            Err(error) => prop_assert!(error.position.is_some_and(|at| at <= text.chars().count() + 1), "{error}"),
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded::cases(40))]

    #[test]
    fn other_statements_come_back_the_same(texts in other_statements()) {
        texts.iter().for_each(|text| assert_round_trip(&read(text)));
    }
}
