//! Imports go one way, as docs/architecture.md draws them.

use std::fs;
use std::path::{Path, PathBuf};

/// Each module, and the others that it may use. `service` and `cli` join them all.
const ALLOWED: [(&str, &str); 12] = [
    ("protocol", ""),
    ("config", "protocol"),
    ("exchange", "protocol config"),
    ("sim", "protocol"),
    ("link", "protocol config exchange"),
    ("overhear", "protocol config exchange"),
    ("bus", "protocol config exchange link overhear"),
    ("route", "protocol config exchange"),
    ("listener", "protocol config exchange link bus route telemetry"),
    ("status", "protocol config exchange"),
    ("telemetry", "protocol config exchange status"),
    ("http", "config exchange status telemetry"),
];

fn sources(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        _ if path.to_string_lossy().contains("tests") => Vec::new(),
        Ok(entries) => entries.flat_map(|entry| sources(entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path)),
    }
}

/// The top modules that `code` names after `crate::`, singly or in braces.
fn used(code: &str) -> Vec<&str> {
    fn first_word(text: &str) -> &str {
        text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    }
    let paths = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split(';').next().unwrap().split(',').collect(),
        None => vec![rest],
    });
    paths.map(first_word).filter(|word| Path::new("src").join(word).is_dir()).collect()
}

#[test]
fn each_module_uses_only_those_below_it() {
    assert_eq!(used("use crate::{bus, cli::run}; crate::link::X"), ["bus", "cli", "link"]);
    for (module, allowed) in ALLOWED {
        let files = sources(Path::new("src").join(module));
        assert!(!files.is_empty(), "there is no module {module}");
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            for other in used(text.split("#[cfg(test)]\nmod tests {").next().unwrap()) {
                // A bus's worker reports for the engine, which is pure.
                let reports = other == "telemetry"
                    && ["bus/worker.rs", "bus/listening.rs"].iter().any(|it| file.ends_with(it));
                let may = reports || other == module || allowed.split(' ').any(|it| it == other);
                assert!(may, "{} uses {other}", file.display());
            }
        }
    }
}

#[test]
fn each_name_of_a_type_has_one_meaning() {
    // Each command has its `Args` and a module its `Error`. Settings are written `config::Link`.
    let may_repeat = ["Args", "Error", "Link", "Listener", "Port"];
    let mut homes = std::collections::HashMap::new();
    for file in sources("src".into()) {
        let text = fs::read_to_string(&file).unwrap();
        for line in text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines() {
            let mut words = line.split([' ', '<', '(', ';', ':']).filter(|it| !it.is_empty());
            let first = words.find(|word| !matches!(*word, "pub" | "super)" | "crate)"));
            if let (Some("struct" | "enum" | "trait"), Some(name)) = (first, words.next())
                && name.starts_with(char::is_uppercase)
                && !may_repeat.contains(&name)
                && !name.starts_with('$')
                && let Some(other) = homes.insert(name.to_owned(), file.clone())
            {
                panic!("`{name}` is in both {} and {}", other.display(), file.display());
            }
        }
    }
    assert!(homes.contains_key("Engine"));
}
