//! Random PostgreSQL statements over a few tables whose names collide as often as they can.
//!
//! The generator keeps only a rough idea of what is in scope, and sometimes ignores it. Whether a
//! statement is valid, and what its names mean, is for PostgreSQL to say.

/// Every column is an integer, and the first is the key. Some are called what PostgreSQL calls an
/// expression.
pub const TABLES: &[(&str, &str, &[&str])] = &[
    ("public", "t", &["a", "b", "c", "abs"]),
    ("public", "u", &["a", "d", "t", "int4", "column1"]),
    ("other", "t", &["b", "c", "e", "coalesce"]),
    ("other", "w", &["d", "e", "max", "case", "x"]),
];

const NAMES: &[&str] = &[
    "a", "b", "c", "d", "e", "t", "x", "abs", "int4", "column1", "coalesce", "max", "\"case\"",
];
const ALIASES: &[&str] = &["t", "u", "w", "x", "y", "z", "p", "q", "r", "a"];

pub struct Generator {
    state: u64,
    /// What is in `FROM` at any level: a name and its columns.
    scope: Vec<(String, Vec<String>)>,
    ctes: Vec<(String, Vec<String>)>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self {
            state: seed,
            scope: Vec::new(),
            ctes: Vec::new(),
        }
    }

    /// A number below `bound`, from the high bits of a linear congruential sequence.
    pub fn below(&mut self, bound: usize) -> usize {
        self.state = self
            .state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.state >> 33) as usize % bound
    }

    pub fn statement(&mut self) -> String {
        self.scope = Vec::new();
        self.ctes = Vec::new();
        match self.below(12) {
            0..=6 => self.query(2, None).0,
            7 => {
                let write = self.write();
                self.scope.clear();
                format!("WITH done AS ({write}) {}", self.select(1, None).0)
            }
            8 => self.merge(),
            _ => self.write(),
        }
    }

    fn chance(&mut self, percent: usize) -> bool {
        self.below(100) < percent
    }

    fn pick<T: ToString>(&mut self, choices: &[T]) -> String {
        choices[self.below(choices.len())].to_string()
    }

    fn maybe(&mut self, percent: usize, make: impl FnOnce(&mut Self) -> String) -> String {
        if self.chance(percent) {
            make(self)
        } else {
            String::new()
        }
    }

    fn table(&mut self) -> (String, String, Vec<String>) {
        let (schema, name, columns) = TABLES[self.below(TABLES.len())];
        let written = if schema == "public" && self.chance(70) {
            name.into()
        } else {
            format!("{schema}.{name}")
        };
        (
            written,
            name.into(),
            columns
                .iter()
                .map(|column| format!("\"{column}\""))
                .collect(),
        )
    }

    fn column(&mut self) -> String {
        if self.scope.is_empty() {
            return "1".into();
        }
        let from = if self.chance(60) {
            self.scope.len() - 1
        } else {
            self.below(self.scope.len())
        };
        let (table, columns) = self.scope[from].clone();
        let name = if columns.is_empty() || self.chance(5) {
            self.pick(NAMES)
        } else {
            self.pick(&columns)
        };
        if self.chance(45) {
            format!("{table}.{name}")
        } else {
            name
        }
    }

    fn value(&mut self, depth: usize) -> String {
        if depth == 0 || self.chance(55) {
            return if self.chance(90) {
                self.column()
            } else {
                self.below(9).to_string()
            };
        }
        let inner = self.value(depth - 1);
        let row = self
            .scope
            .last()
            .map_or("t".into(), |(name, _)| name.clone());
        match self.below(16) {
            0 => format!("{inner} +/* {} */-{}", self.column(), self.value(depth - 1)),
            1 => format!("abs({inner})"),
            2 => format!("({inner})::int"),
            3 => format!("coalesce({inner}, {})", self.column()),
            4 => format!(
                "CASE WHEN {} THEN 1 ELSE {inner} END",
                self.condition(depth - 1)
            ),
            5 => format!("({inner})"),
            6 => format!("(ARRAY[1, {inner}])[{}]", self.column()),
            7 => format!(
                "length({})",
                self.pick(&[
                    format!("{row}::text"),
                    format!("{row}.to_json::text"),
                    format!("ROW({row}.*)::text")
                ])
            ),
            8 => format!("({row}).{}", self.pick(NAMES)),
            9 => format!(
                "length({} || {inner})",
                self.pick(&[r"'\'", r"E'\', a --'", "$q$ $$ b $q$", "'c'\n'd'"])
            ),
            10 => format!("nullif({inner}, {})", self.column()),
            11 => format!("({inner}).abs"),
            _ => format!("({})", self.query(depth - 1, Some(1)).0),
        }
    }

    fn condition(&mut self, depth: usize) -> String {
        let value = self.value(depth);
        match self.below(if depth == 0 { 4 } else { 8 }) {
            0 => format!("{value} IS NOT NULL"),
            1 => format!("{value} BETWEEN {} AND 9", self.column()),
            2 | 3 => {
                format!(
                    "{value} {} {}",
                    self.pick(&["=", "<", "<>", "IS DISTINCT FROM"]),
                    self.column()
                )
            }
            4 => format!(
                "{value} {} ({})",
                self.pick(&["IN", "NOT IN", "> ALL", "= ANY"]),
                self.query(depth - 1, Some(1)).0
            ),
            5 => format!("EXISTS ({})", self.query(depth - 1, None).0),
            _ => format!(
                "({value} > 0 {} {})",
                self.pick(&["AND", "OR", "AND NOT"]),
                self.condition(depth - 1)
            ),
        }
    }

    /// A query of `width` columns, and its best guess at their names.
    fn query(&mut self, depth: usize, width: Option<usize>) -> (String, Vec<String>) {
        let scope = self.scope.len();
        let ctes = self.ctes.len();
        let mut with = Vec::new();
        while depth > 0 && self.chance(15) {
            let name = self.pick(ALIASES);
            let (body, mut columns) = self.query(depth - 1, None);
            with.push(format!("{name}{} AS ({body})", self.renaming(&mut columns)));
            self.ctes.push((name, columns));
        }
        let (mut text, columns) = match self.below(12) {
            0 => {
                let width = width.or(Some(1 + self.below(2)));
                let (left, columns) = self.select(depth, width);
                self.scope.truncate(scope);
                let operation = self.pick(&["UNION", "UNION ALL", "EXCEPT", "INTERSECT"]);
                let order = self.maybe(30, |own| format!(" ORDER BY {}", own.pick(&columns)));
                (
                    format!(
                        "({left}) {operation} ({}){order}",
                        self.select(depth, width).0
                    ),
                    columns,
                )
            }
            1 if depth < 2 => (
                format!("VALUES ({})", self.value(depth)),
                vec!["column1".into()],
            ),
            _ => self.select(depth, width),
        };
        if !with.is_empty() {
            text = format!(
                "WITH {}{} {text}",
                self.maybe(25, |_| "RECURSIVE ".into()),
                with.join(", ")
            );
        }
        self.scope.truncate(scope);
        self.ctes.truncate(ctes);
        (text, columns)
    }

    /// Leaves its tables in scope.
    fn select(&mut self, depth: usize, width: Option<usize>) -> (String, Vec<String>) {
        let outer = self.scope.len();
        let mut from = self.maybe(92, |own| format!(" FROM {}", own.joined(depth, outer)));
        if !from.is_empty() && self.chance(20) {
            from += &format!(", {}", self.joined(depth, outer));
        }
        let grouped = self.chance(12);
        let mut items = Vec::new();
        let mut columns = Vec::new();
        for _ in 0..width.unwrap_or_else(|| 1 + self.below(3)) {
            if width.is_none() && !grouped && self.scope.len() > outer && self.chance(10) {
                let (name, own) = self.scope[self.scope.len() - 1].clone();
                items.push(if self.chance(50) {
                    "*".into()
                } else {
                    format!("{name}.*")
                });
                columns.extend(own);
                continue;
            }
            let mut item = self.value(depth);
            if grouped {
                item = format!(
                    "max({item}){}",
                    self.maybe(20, |own| format!(" FILTER (WHERE {})", own.condition(0)))
                );
            } else if self.chance(6) {
                item = format!(
                    "min({item}) OVER (PARTITION BY {} ORDER BY {})",
                    self.column(),
                    self.column()
                );
            }
            let mut name = item
                .rsplit('.')
                .next()
                .unwrap()
                .split('(')
                .next()
                .unwrap()
                .to_owned();
            if !NAMES.contains(&name.trim_matches('"')) {
                name = self.pick(&["int4", "\"case\"", "a", "b"]);
            }
            if self.chance(40) {
                name = self.pick(NAMES);
                item = format!("{item}{} {name}", self.maybe(70, |_| " AS".into()));
            }
            items.push(item);
            columns.push(name);
        }
        let key = |own: &mut Self| {
            if own.chance(45) {
                own.pick(&columns)
            } else {
                own.value(depth.min(1))
            }
        };
        let order = self.maybe(25, key);
        let distinct = if !order.is_empty() && self.chance(20) {
            format!(" DISTINCT ON ({order})")
        } else {
            String::new()
        };
        let filter = self.maybe(40, |own| format!(" WHERE {}", own.condition(depth)));
        let mut text = format!("SELECT{distinct} {}{from}{filter}", items.join(", "));
        if grouped {
            text += &format!(
                " GROUP BY {}({}, {})",
                self.pick(&["", "ROLLUP "]),
                key(self),
                self.column()
            );
            text += &self.maybe(30, |own| format!(" HAVING min({}) > 0", own.column()));
        }
        if !order.is_empty() {
            text = if self.chance(15) {
                format!("({text}) ORDER BY {order}")
            } else {
                format!("{text} ORDER BY {order}")
            };
        }
        (text, columns)
    }

    fn joined(&mut self, depth: usize, outer: usize) -> String {
        let first = self.scope.len();
        let mut text = self.factor(depth, outer);
        while self.chance(25) {
            let kind = self.pick(&["JOIN", "LEFT JOIN"]);
            let right = self.factor(depth, outer);
            let ((_, last), before) = self.scope[first..].split_last().unwrap();
            let shared: Vec<_> = last
                .iter()
                .filter(|name| before.iter().any(|(_, own)| own.contains(name)))
                .cloned()
                .collect();
            text = match self.below(5) {
                0 => format!("{text} CROSS JOIN {right}"),
                1 => format!("{text} NATURAL {kind} {right}"),
                2 | 3 if !shared.is_empty() => {
                    format!("{text} {kind} {right} USING ({})", self.pick(&shared))
                }
                _ => format!("{text} {kind} {right} ON {}", self.condition(depth.min(1))),
            };
            if self.chance(20) {
                let columns = self
                    .scope
                    .drain(first..)
                    .flat_map(|(_, columns)| columns)
                    .collect();
                text = format!("({text}){}", self.alias(columns));
            }
        }
        text
    }

    fn factor(&mut self, depth: usize, outer: usize) -> String {
        match self.below(10) {
            0..=2 if depth > 0 => {
                let lateral = self.chance(40);
                let hidden = if lateral || self.chance(30) {
                    Vec::new()
                } else {
                    self.scope.split_off(outer)
                };
                let (query, columns) = self.query(depth - 1, None);
                self.scope.extend(hidden);
                format!(
                    "{}({query}){}",
                    if lateral { "LATERAL " } else { "" },
                    self.alias(columns)
                )
            }
            3 if self.chance(50) => {
                let call = self
                    .pick(&["generate_series(1, #)", "unnest(ARRAY[#]::int[])", "abs(#)"])
                    .replace('#', &self.column());
                format!("{call}{}", self.alias(vec!["x".into()]))
            }
            choice => {
                let cte = self.ctes.last().filter(|_| choice > 4).cloned();
                let (written, name, columns) =
                    cte.map_or_else(|| self.table(), |(name, own)| (name.clone(), name, own));
                if self.chance(60) {
                    return format!("{written}{}", self.alias(columns));
                }
                self.scope.push((name, columns));
                written
            }
        }
    }

    fn alias(&mut self, mut columns: Vec<String>) -> String {
        let name = self.pick(ALIASES);
        let text = format!(" AS {name}{}", self.renaming(&mut columns));
        self.scope.push((name, columns));
        text
    }

    fn renaming(&mut self, columns: &mut [String]) -> String {
        self.maybe(25, |own| {
            let count = 1 + own.below(columns.len());
            columns[..count].fill_with(|| own.pick(NAMES));
            format!("({})", columns[..count].join(", "))
        })
    }

    fn assignment(&mut self, columns: &[String]) -> String {
        match self.below(6) {
            0 => format!(
                "SET ({}, {}) = ({})",
                columns[1],
                columns[2],
                self.query(1, Some(2)).0
            ),
            _ => format!("SET {} = {}", self.pick(columns), self.value(1)),
        }
    }

    fn write(&mut self) -> String {
        let (table, name, columns) = self.table();
        let target = (name.clone(), columns.clone());
        let text = if self.chance(40) {
            let list = self.maybe(85, |own| {
                format!(" ({}, {})", columns[0], own.pick(&columns[1..]))
            });
            let rows = if self.chance(50) {
                format!("VALUES (1, {}), (2, 3)", self.value(1))
            } else {
                self.query(1, Some(2)).0
            };
            self.scope.push(target);
            let conflict = self.maybe(50, |own| {
                let key = own.pick(&[
                    format!("({})", columns[0]),
                    format!("ON CONSTRAINT {name}_pkey"),
                    String::new(),
                ]);
                if key.is_empty() || own.chance(30) {
                    return format!(" ON CONFLICT {key} DO NOTHING");
                }
                let source = format!("{}.{}", own.pick(&["excluded", &name]), own.pick(&columns));
                let filter = own.maybe(30, |own| {
                    format!(" WHERE {name}.{} > 0", own.pick(&columns))
                });
                format!(
                    " ON CONFLICT {key} DO UPDATE SET {} = {source}{filter}",
                    own.pick(&columns)
                )
            });
            format!("INSERT INTO {table}{list} {rows}{conflict}")
        } else {
            let others = self.maybe(40, |own| own.joined(1, 0));
            let clause = |word| {
                if others.is_empty() {
                    String::new()
                } else {
                    format!(" {word} {others}")
                }
            };
            self.scope.push(target);
            let filter = self.maybe(60, |own| format!(" WHERE {}", own.condition(1)));
            match self.chance(60) {
                true => format!(
                    "UPDATE {table} {}{}{filter}",
                    self.assignment(&columns),
                    clause("FROM")
                ),
                false => format!("DELETE FROM {table}{}{filter}", clause("USING")),
            }
        };
        text + &self.maybe(35, |own| {
            format!(
                " RETURNING {}",
                if own.chance(20) {
                    "*".into()
                } else {
                    own.value(1)
                }
            )
        })
    }

    fn merge(&mut self) -> String {
        let (table, _, columns) = self.table();
        let source = self.factor(1, 0);
        let insert = self.maybe(60, |own| match own.chance(80) {
            true => {
                format!(
                    " WHEN NOT MATCHED THEN INSERT ({}) VALUES ({})",
                    own.pick(&columns),
                    own.value(1)
                )
            }
            false => " WHEN NOT MATCHED THEN DO NOTHING".into(),
        });
        self.scope.push(("m".into(), columns.clone()));
        let action = match self.below(4) {
            0 => "DELETE".into(),
            1 => "DO NOTHING".into(),
            _ => format!("UPDATE {}", self.assignment(&columns)),
        };
        let only = self.maybe(40, |own| format!(" AND {}", own.condition(1)));
        format!(
            "MERGE INTO {table} m USING {source} ON {} WHEN MATCHED{only} THEN {action}{insert}",
            self.condition(0)
        )
    }
}
