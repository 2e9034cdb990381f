//! The manual agrees with the repository.

use std::path::{Path, PathBuf};

use regex::Regex;

use crate::harness::files;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn each_test_that_the_threat_model_names_exists() {
    let sources = ["src", "tests/gateway"]
        .iter()
        .flat_map(|folder| files(&Path::new(PROJECT).join(folder)));
    let code: String = sources
        .filter_map(|path| std::fs::read_to_string(path).ok())
        .collect();
    let cells = include_str!("../../docs/security.md")
        .lines()
        .filter_map(|row| row.strip_suffix("` |")?.rsplit("| `").next());
    let names: Vec<_> = cells.flat_map(|cell| cell.split("`, `")).collect();
    assert!(!names.is_empty());
    assert_eq!(
        names
            .iter()
            .find(|name| !code.contains(&format!("fn {name}("))),
        None
    );
}

/// Every Markdown page of the manual, with those at the top of the repository.
fn pages() -> Vec<PathBuf> {
    let project = Path::new(PROJECT);
    let mut pages = files(&project.join("docs"));
    pages.retain(|path| path.extension().is_some_and(|end| end == "md"));
    for name in ["README.md", "CONTRIBUTING.md", "SECURITY.md"] {
        pages.push(project.join(name));
    }
    pages
}

/// The lines of a page that are outside its fenced blocks of code.
fn prose(page: &Path) -> String {
    let text = std::fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// The targets of a page's links within the repository: a file, and perhaps an anchor in it.
fn links(page: &Path) -> Vec<(PathBuf, Option<String>)> {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let text = prose(page);
    let mut targets = Vec::new();
    for found in link.captures_iter(&text) {
        let file = match &found[1] {
            "" => page.to_owned(),
            relative => page.with_file_name(relative),
        };
        let anchor = found.get(2).map(|name| name.as_str().to_owned());
        targets.push((file, anchor));
    }
    targets
}

/// The anchors of a page's headings, made as GitHub makes them.
fn anchors(page: &Path) -> Vec<String> {
    let heading = Regex::new(r"(?m)^#+ (.+)$").unwrap();
    let punctuation = Regex::new(r"[^\w -]").unwrap();
    let text = prose(page);
    heading
        .captures_iter(&text)
        .map(|found| found[1].to_lowercase())
        .map(|title| punctuation.replace_all(&title, "").replace(' ', "-"))
        .collect()
}

#[test]
fn each_link_between_pages_leads_to_a_file() {
    for page in pages() {
        for (file, _) in links(&page) {
            assert!(file.exists(), "{page:?} links to {file:?}");
        }
    }
}

#[test]
fn each_anchor_in_a_link_names_a_heading() {
    for page in pages() {
        for (file, anchor) in links(&page) {
            let Some(anchor) = anchor else { continue };
            let exists = anchors(&file).contains(&anchor);
            assert!(exists, "{page:?} links to #{anchor} in {file:?}");
        }
    }
}
