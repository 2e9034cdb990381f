use bytes::BytesMut;
use jiff::tz::TimeZone;
use proptest::prelude::*;

use super::fuzzing::{read_all, read_import};
use super::*;
use crate::protocol::types::TimeFormat;
use crate::value::{Block, Clock, DataType, Field, Header, Precision, Value};

/// Each record as `line:cell|cell`, with `~` for a null and `<>` around what is quoted. Every size
/// of chunk must give the same.
fn read(file: &[u8], options: &CopyOptions) -> Result<Vec<String>> {
    let in_chunks = |size: usize| {
        let mut records = Records::default();
        read_all(file.chunks(size), options, &mut records)?;
        let cell = |cell: Cell<'_>| match cell {
            Cell::Null => "~".into(),
            Cell::Plain(text) => text.into(),
            Cell::Quoted(text) => format!("<{text}>"),
            Cell::Binary(bytes) => hex::encode(bytes),
        };
        let row = |row| {
            format!(
                "{}:{}",
                records.line(row),
                records.cells(row).map(cell).collect::<Vec<_>>().join("|")
            )
        };
        Ok((0..records.len()).map(row).collect())
    };
    let whole = in_chunks(usize::MAX);
    (1..file.len()).for_each(|size| assert_eq!(in_chunks(size), whole, "chunks of {size}"));
    whole
}

fn csv(file: &str) -> Result<Vec<String>> {
    read(file.as_bytes(), &CopyOptions::new(Format::Csv))
}

fn export(
    options: &CopyOptions,
    header: Header,
    zone: TimeZone,
    block: &Block,
) -> Result<BytesMut> {
    let places = (0..header.fields.len()).collect();
    let mut writer =
        RecordWriter::new(options.clone(), header, places, zone, TimeFormat::default())?;
    let mut out = BytesMut::new();
    (0..block.rows).try_for_each(|row| writer.row(&mut out, block, row))?;
    writer.finish(&mut out);
    Ok(out)
}

#[test]
fn records_know_their_line_whatever_ends_it() {
    let file = "\u{feff}a,é\r\n\r\n , \n1,\"x\r\n\"\"y\"\r2,\n\"3\",\"\"\n4,\"\"";
    assert_eq!(
        csv(file).unwrap(),
        ["1:a|é", "4:1|<x\r\n\"y>", "6:2|~", "7:3|", "8:4|<>"]
    );
}

#[test]
fn the_text_format_has_escapes_and_its_own_null() {
    let file = b"1\t\\N\t\\\\N\t\ta\\tb\\\tc\\101\\xc3\\xa9\\xz\\\nd\n2\n\\.\n";
    assert_eq!(
        read(file, &CopyOptions::new(Format::Text)).unwrap(),
        ["1:1|~|\\N||a\tb\tcAéxz\nd", "3:2"]
    );
}

#[test]
fn the_second_byte_of_a_gbk_character_is_no_backslash() {
    let options = CopyOptions {
        encoding: encoding_rs::GBK,
        ..CopyOptions::new(Format::Text)
    };
    assert_eq!(read(b"\x81\\\tn\x81\\\n", &options).unwrap(), ["1:乗|n乗"]);
}

#[test]
fn a_broken_file_names_its_line() {
    let endless = format!("1,2\n{}", "x".repeat(300));
    for (file, message) in [
        ("1,2\n3,\"4\n5,6\n", "line 2: a quote is never closed"),
        (
            "1,\"2\n3,\"4\"\n",
            "line 1: a quoted cell goes on after its closing quote",
        ),
        (
            "1,2\n\\.\n\n3,4",
            "line 4: there are rows after the end-of-data marker \\.",
        ),
        (
            "1,2\n3\0",
            "line 2: the file holds a zero byte, as UTF-16 and binary files do",
        ),
        (
            &endless,
            "line 2: a row has too many bytes: the limit is 200 (setting limits.statement_bytes)",
        ),
    ] {
        assert_eq!(csv(file).unwrap_err().message, message);
    }
    let message = |file| {
        read(file, &CopyOptions::new(Format::Csv))
            .unwrap_err()
            .message
            .clone()
    };
    assert_eq!(
        message(b"1,2\r\n3,\xe9\n"),
        "line 2: the file is not valid UTF-8"
    );
    assert_eq!(message(b"1,\xc3"), "line 1: the file is not valid UTF-8");
    assert_eq!(message(b"\xff\xfe1\0"), "line 1: the file is in UTF-16");
}

#[test]
fn binary_rows_are_whole_or_an_error() {
    let file = [
        binary::HEADER,
        b"\0\x02\0\0\0\x01\x07\xff\xff\xff\xff",
        binary::TRAILER,
    ]
    .concat();
    let options = CopyOptions::new(Format::Binary);
    assert_eq!(read(&file, &options).unwrap(), ["1:07|~"]);
    for broken in [
        &file[..file.len() - 3],
        &file[1..],
        &[&file[..], b"x"].concat(),
    ] {
        assert_eq!(
            read(broken, &options).unwrap_err().state,
            SqlState::BadCopyFormat
        );
    }
}

#[test]
fn a_binary_export_refuses_to_drop_nanoseconds() {
    let header = Header {
        fields: vec![Field::time()],
        timed: true,
        precision: Precision::Nano,
    };
    let mut block = Block::new(&header);
    block.push([Value::Int64(1001)]).unwrap();
    let error = export(
        &CopyOptions::new(Format::Binary),
        header,
        TimeZone::UTC,
        &block,
    )
    .unwrap_err();
    assert_eq!(error.state, SqlState::TimeOverflow);
}

proptest! {
    #![proptest_config(crate::seeded::cases(300))]

    #[test]
    fn no_file_panics_or_depends_on_its_chunks(
        choice: u8,
        chunk in 0_u8..8,
        file in "(time,Device,s\n)?(root\\.a,|[1 ,\"\\\\\r\n\t.N\u{feff}é]|x{90}){0,20}",
    ) {
        read_import(&[&[choice, chunk], file.as_bytes()].concat());
    }

    #[test]
    fn an_export_reads_back_unchanged(
        format in prop::sample::select(vec![Format::Text, Format::Csv]),
        null in prop::sample::select(vec![None, Some("NA")]),
        escape in prop::sample::select(vec![b'"', b'\\']),
        precision in prop::sample::select(vec![Precision::Milli, Precision::Micro, Precision::Nano]),
        zone in prop::sample::select(vec!["UTC", "America/St_Johns", "Africa/Monrovia"]),
        time in (any::<i64>(), 0..40_u32).prop_map(|(time, shift)| time >> shift),
        text in prop::option::of("(NA|\\\\N|\\\\\\.|[1 ,\"\\\\\r\n\té]){0,4}"),
        float in prop::num::f32::ANY,
        double in prop::num::f64::ANY,
    ) {
        let mut options = CopyOptions { escape, ..CopyOptions::new(format) };
        options.null = null.map_or(options.null, String::from);
        let types = [DataType::Timestamp, DataType::Text, DataType::Float, DataType::Double];
        let header = Header { precision, ..Header::untimed(types.map(|data_type| ("c", data_type))) };
        let row = [Value::Int64(time), text.into(), Value::Float(float), Value::Double(double)];
let mut block = Block::new(&header);
let mut records = Records::default();
        block.push(row.clone()).unwrap();
        let file = export(&options, header, TimeZone::get(zone).unwrap(), &block).unwrap();
        read_all([&file[..]].into_iter(), &options, &mut records).unwrap();
        let clock = Clock { zone: TimeZone::UTC, now: jiff::Timestamp::UNIX_EPOCH, precision };
        let reading = cell::CellContext { clock: clock.clone(), time_format: TimeFormat::default() };
        for ((cell, data_type), value) in records.cells(0).zip(types).zip(row) {
            let literal = reading.value(cell, data_type).unwrap();
            prop_assert_eq!(format!("{:?}", literal.to_value(data_type, &clock).unwrap()), format!("{value:?}"));
        }
        prop_assert_eq!((records.len(), records.width(0)), (1, 4));
    }
}
