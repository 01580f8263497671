//! Holds the tables of `docs/configuration.md` to the declarations.

use super::declare::{KeyCase, KeySpec, WhenAbsent};
use super::keys::GROUPS;
use super::kind::TableKind;

fn as_toml(text: &str) -> String {
    let is_bare = text.parse::<u64>().is_ok() || ["true", "false", "[]"].contains(&text);
    if is_bare { format!("`{text}`") } else { format!("`\"{text}\"`") }
}

fn row(key: &KeySpec, help: &str) -> String {
    let mut default = match key.absent {
        WhenAbsent::Default(text) => as_toml(text),
        WhenAbsent::Unset(meaning) => meaning.to_owned(),
        WhenAbsent::Required(_) => "required".to_owned(),
    };
    if let Some((case, text)) = key.other_default {
        let case = match case {
            KeyCase::Line => "line",
            KeyCase::Network | KeyCase::Socket => "network",
            KeyCase::Tcp => "`tcp://`",
            KeyCase::Tls => "TLS",
        };
        default += &format!(" ({case}: {})", as_toml(text));
    }
    format!("| `{}` | {default} | {} |", key.name, help.trim())
}

/// Each row of a table of keys, with the heading above it.
fn documented(page: &str) -> Vec<(&str, String)> {
    let (mut rows, mut heading, mut in_table) = (Vec::new(), "", false);
    for line in page.lines() {
        if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        }
        in_table = line.starts_with("| Key |") || in_table && line.starts_with('|');
        if in_table && line.starts_with("| `") {
            rows.push((heading, line.to_owned()));
        }
    }
    rows
}

#[test]
fn the_manual_has_the_declared_rows_and_no_others() {
    let page = std::fs::read_to_string("docs/configuration.md").unwrap();
    let documented = documented(&page);
    let mut declared = Vec::new();
    for group in GROUPS {
        let (heading, helps) = group.manual;
        declared.extend(group.keys.iter().zip(helps).map(|(key, help)| (heading, row(key, help))));
    }
    let mut cures = String::new();
    for (heading, row) in declared.iter().filter(|row| !documented.contains(row)) {
        cures += &format!("\nPaste under \"{heading}\":\n{row}");
    }
    for (heading, row) in documented.iter().filter(|row| !declared.contains(row)) {
        cures += &format!("\nRemove under \"{heading}\":\n{row}");
    }
    assert!(cures.is_empty(), "docs/configuration.md differs from src/config/keys.rs.{cures}");
}

#[test]
fn no_table_has_two_keys_of_one_name() {
    for kind in TableKind::all() {
        for key in kind.keys() {
            assert_eq!(kind.keys().filter(|other| *other == key).count(), 1, "{key} in {kind:?}");
        }
    }
}
