use super::*;
use crate::text_file::read_text;

fn load(text: &str, environment: &[(&str, &str)]) -> Result<(Config, Vec<String>)> {
    let mut sources = Sources::from_toml(text);
    sources.environment(
        environment
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    );
    sources.resolve()
}

#[test]
fn the_shipped_file_shows_the_defaults() {
    let text = include_str!("../../config.toml");
    assert_eq!(load(text, &[]).unwrap().0, Config::default());
    // A line such as `# nesting = 128` shows a default; `# example: …` shows something else.
    let is_default = |line: &str| {
        line.split_once(" = ")
            .is_some_and(|(key, _)| !key.contains(' '))
    };
    let lines = text.lines().map(|line| {
        line.strip_prefix("# ")
            .filter(|line| is_default(line))
            .unwrap_or(line)
    });
    let uncommented = lines.collect::<Vec<_>>().join("\n");
    assert!(uncommented.contains("\nnesting = "));
    assert_eq!(load(&uncommented, &[]).unwrap().0, Config::default());
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let mut sources = Sources::from_toml(
        "data_dir = 'file'\nlisten = '127.0.0.1:1'\n[limits]\nnesting = 5\nportals = 6",
    );
    let environment = [
        ("PATHGATE_DATA_DIR", "7"),
        ("PATHGATE_LISTEN", "127.0.0.1:2"),
        ("PATHGATE_LIMITS_NESTING", "9"),
    ];
    sources.environment(environment.map(|(name, value)| (name.into(), value.into())));
    sources.flag("listen", Some("127.0.0.1:3".into()));
    let (config, _) = sources.resolve().unwrap();
    assert_eq!(
        (config.listen.0.port(), config.data_dir.to_str()),
        (3, Some("7"))
    );
    assert_eq!((config.limits.nesting, config.limits.portals), (9, 6));
}

#[test]
fn an_unknown_key_is_an_error_with_its_line() {
    let error = load("backend = 'iotdb://u:secret@h'\n[limits]\nnestin = 5", &[]).unwrap_err();
    assert!(
        error.message.contains("line 3: unknown field `nestin`"),
        "{error}"
    );
    let error = load("backend = 'iotdb://u:secret@h", &[]).unwrap_err();
    assert!(
        error.message.contains("line 1") && !error.message.contains("secret"),
        "{error}"
    );
}

#[test]
fn a_bad_variable_is_named() {
    let error = load("", &[("PATHGATE_LIMITS_NESTING", "deep")]).unwrap_err();
    assert!(
        error.message.starts_with("PATHGATE_LIMITS_NESTING: "),
        "{error}"
    );
    assert!(load("", &[("PATHGATE_TLS_REQUIRE", "true")]).is_err());
    assert_eq!(
        load(
            "",
            &[("PATHGATE_PORT", "tcp://x"), ("PATHGATE_TEST_IOTDB", "x")]
        )
        .unwrap()
        .1,
        ["PATHGATE_PORT"]
    );
    assert!(
        load("", &[("PATHGATE_LIMITS_PATH_NODES", "500")])
            .unwrap_err()
            .message
            .contains("from 2 to 128")
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "# größe\n[limits]\nnesting = 5\n";
    let utf16: Vec<u8> = format!("\u{FEFF}{clean}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    for saved in [
        format!("\u{FEFF}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        utf16,
    ] {
        std::fs::write(&file, saved).unwrap();
        assert_eq!(read_text(file.path()).unwrap(), clean);
    }
    std::fs::write(&file, b"\n# gr\xF6\xDFe\n").unwrap();
    assert!(
        read_text(file.path())
            .unwrap_err()
            .message
            .contains("line 2: the text is not valid UTF-8")
    );
}

#[test]
fn a_url_prints_without_its_secrets() {
    let shown = |text: &str| Url(text.into()).to_string();
    assert_eq!(
        shown("postgres://app:p@ss@db:5432/x?password=y"),
        "postgres://db:5432/x"
    );
    assert_eq!(shown("postgres://db/x?password=a@b"), "postgres://…");
    assert_eq!(shown("app:secret@db"), "app");
}
