//! The top-level modules import in one direction only.

use std::path::Path;

use regex::Regex;

use crate::harness::files;

/// From the top down. A module may import only from those after it.
const MODULES: &str = "internals cli server frontend query gateway policy_file backend store config watermark copy protocol \
    dialect authority value text_pattern budget limits disk text_file random timer error path seeded";

#[test]
fn a_module_imports_only_from_the_modules_below_it() {
    let modules: Vec<_> = MODULES.split_whitespace().collect();
    let rank = |name: &str| {
        modules
            .iter()
            .position(|module| *module == name)
            .unwrap_or_else(|| panic!("{name} has no place"))
    };
    // `crate::a`, or the inside of `crate::{a, b::c}`.
    let import = Regex::new(r"crate::(?:(\w+)|\{([^;]*)\};)").unwrap();
    let first_names = Regex::new(r"(?:^|,)\s*(\w+)").unwrap();
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut checked = 0;
    for file in files(&src)
        .iter()
        .filter(|file| file.extension().is_some_and(|extension| extension == "rs"))
    {
        let top = file
            .strip_prefix(&src)
            .unwrap()
            .iter()
            .next()
            .unwrap()
            .to_str()
            .unwrap();
        let module = top.trim_end_matches(".rs");
        if matches!(module, "lib" | "main") {
            continue;
        }
        let code = std::fs::read_to_string(file).unwrap();
        for found in import.captures_iter(&code) {
            for name in first_names.captures_iter(found.get(1).or(found.get(2)).unwrap().as_str()) {
                assert!(
                    rank(&name[1]) >= rank(module),
                    "{} imports {}",
                    file.display(),
                    &name[1]
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 0);
}
