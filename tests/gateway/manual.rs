//! The manual agrees with the repository.

use std::path::{Path, PathBuf};

use regex::Regex;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

#[test]
fn each_test_that_the_threat_model_names_exists() {
    let sources = ["src", "tests/gateway"].iter().flat_map(|folder| files(&Path::new(PROJECT).join(folder)));
    let code: String = sources.filter_map(|path| std::fs::read_to_string(path).ok()).collect();
    let cells = include_str!("../../docs/security.md")
        .lines()
        .filter_map(|row| row.strip_suffix("` |")?.rsplit("| `").next());
    let names: Vec<_> = cells.flat_map(|cell| cell.split("`, `")).collect();
    assert!(!names.is_empty());
    assert_eq!(names.iter().find(|name| !code.contains(&format!("fn {name}("))), None);
}

#[test]
fn each_link_between_pages_leads_to_a_file() {
    let link = Regex::new(r"\]\(([\w./-]+)(#[\w-]+)?\)").unwrap();
    for page in
        files(&Path::new(PROJECT).join("docs")).into_iter().chain([Path::new(PROJECT).join("README.md")])
    {
        for found in link.captures_iter(&std::fs::read_to_string(&page).unwrap()) {
            assert!(page.with_file_name(&found[1]).exists(), "{} links to {}", page.display(), &found[1]);
        }
    }
}
