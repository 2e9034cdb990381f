use super::*;
use crate::value::DataType;

fn read(text: &str) -> Result<CopyStatement> {
    parse(text, &Limits::default())
}

fn import(text: &str) -> (CopyTable, CopyOptions) {
    let Ok(CopyStatement::Import(table, options)) = read(text) else {
        panic!("{text}: {:?}", read(text))
    };
    (table, options)
}

#[test]
fn a_path_is_bare_quoted_or_a_schema_and_a_table() {
    for path in [
        "root.ln.`a,b`.d",
        "\"root.ln.`a,b`.d\"",
        "\"root.ln\".\"`a,b`.d\"",
        "\"root.ln.`a,b`\" . d",
    ] {
        assert_eq!(
            import(&format!("COPY {path}(time, s) FROM STDIN"))
                .0
                .path
                .to_string(),
            "root.ln.`a,b`.d"
        );
    }
    let Ok(CopyStatement::Export(table, _)) = read("copy root.** to stdout;") else {
        panic!()
    };
    assert!(table.path.is_all());
    assert!(read("COPY \"root.a--b\" FROM STDIN").is_err());
}

#[test]
fn the_old_options_mean_what_the_new_ones_do() {
    let old = import(
        "COPY root.a.d FROM stdin WITH DELIMITER AS ';' NULL AS 'NA' CSV HEADER ENCODING 'win1252'",
    );
    let new = "COPY root.a.d FROM STDIN (FORMAT 'csv', HEADER 'True', DELIMITER ';', NULL 'NA', ENCODING 'Windows-1252')";
    assert_eq!(old, import(new));
    assert_eq!(
        (old.1.format, old.1.delimiter, old.1.header),
        (Format::Csv, b';', HeaderLine::Present)
    );
}

#[test]
fn a_column_may_have_a_type_and_any_name_in_quotes() {
    let (table, _) =
        import("COPY root.a.d (\"Time\", s(int32), \"a b(TEXT)\", `time`, root.a.d.x) FROM STDIN");
    let series: Vec<_> = table
        .series()
        .unwrap()
        .iter()
        .map(Pattern::to_string)
        .collect();
    assert_eq!(
        series,
        [
            "root.a.d.s",
            "root.a.d.`a b`",
            "root.a.d.time",
            "root.a.d.x"
        ]
    );
    assert_eq!(table.columns[1].data_type, Some(DataType::Int32));
    assert_eq!(table.columns[2].data_type, Some(DataType::Text));
}

#[test]
fn a_query_may_hold_a_half_open_range() {
    let text =
        "COPY (SELECT avg(s) FROM root.a.d WHERE t = ') TO' GROUP BY ([0, 9), 1ms)) TO STDOUT CSV";
    let Ok(CopyStatement::ExportQuery(query, _)) = read(text) else {
        panic!()
    };
    assert_eq!(
        &text[query],
        "SELECT avg(s) FROM root.a.d WHERE t = ') TO' GROUP BY ([0, 9), 1ms)"
    );
}

#[test]
fn what_cannot_work_is_refused() {
    for (rest, code) in [
        ("FROM '/some/file'", "0A000"),
        ("TO PROGRAM 'true'", "0A000"),
        ("FROM STDIN (FORMAT binary, HEADER)", "0A000"),
        ("FROM STDIN (QUOTE '''')", "0A000"),
        ("FROM STDIN WHERE s > 1", "0A000"),
        ("FROM STDIN (FORMAT json)", "22023"),
        ("FROM STDIN (ENCODING 'UTF-16')", "22023"),
        ("FROM STDIN (DELIMITER '\\t')", "22023"),
        ("FROM STDIN CSV NULL ','", "22023"),
        ("(root.b.d.s) FROM STDIN", "22023"),
        ("FROM STDIN CSV BINARY", "42601"),
        ("FROM STDIN (HEADER", "42601"),
        ("", "42601"),
    ] {
        assert_eq!(
            read(&format!("COPY root.a.d {rest}"))
                .unwrap_err()
                .state
                .code(),
            code,
            "{rest}"
        );
    }
}
