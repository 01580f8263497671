//! Turns the binary's output into facts of one line each, to compare with those of the release.

use std::collections::BTreeSet;

use serde_json::Value;

pub type Facts = BTreeSet<String>;

pub fn lines(text: &str) -> Facts {
    text.lines().map(str::to_owned).collect()
}

#[track_caller]
pub fn assert_kept(released: &Facts, found: &Facts) {
    assert!(!released.is_empty());
    let lost = Vec::from_iter(released.difference(found));
    assert!(lost.is_empty(), "released, and now lost or changed: {lost:#?}");
}

/// Each line of `check`, with the heading of its table.
pub fn settings(text: &str) -> Facts {
    let (mut table, mut facts) = ("", Facts::new());
    for line in text.lines().filter(|line| !line.is_empty()) {
        if line.starts_with('[') {
            table = line;
        } else {
            facts.insert(format!("{table} {line}"));
        }
    }
    facts
}

/// The flags in a command's `-h`: their short forms, whether they take a value, their keywords,
/// and the first word of their defaults. Arguments go by their position.
pub fn flags(command: &str, help: &str) -> Facts {
    let (mut position, mut facts) = (0, Facts::from([command.to_owned()]));
    for line in help.lines().filter(|line| line.starts_with("  ")).map(str::trim) {
        let (form, text) = line.split_once("  ").unwrap_or((line, ""));
        let name = match form.split(' ').find(|word| word.starts_with("--")) {
            Some(flag) if form.contains('<') => format!("{command} {flag} VALUE"),
            Some(flag) => format!("{command} {flag}"),
            None if form.starts_with(['<', '[']) => {
                position += 1;
                format!("{command} argument {position}")
            }
            None => continue,
        };
        let noted = |label| Some(text.split_once(label)?.1.split_once(']')?.0);
        facts.extend(form.split_once(", --").map(|(short, _)| format!("{name} is also {short}")));
        let default = noted("[default: ").and_then(|text| text.split([' ', ',']).next());
        facts.extend(default.map(|default| format!("{name} defaults to {default}")));
        let keywords = noted("[possible values: ").into_iter().flat_map(|list| list.split(", "));
        facts.extend(keywords.map(|keyword| format!("{name} takes {keyword}")));
        facts.insert(name);
    }
    facts
}

/// Each metric's type, and each series' labels.
pub fn metrics(text: &str) -> Facts {
    let mut facts = Facts::new();
    for line in text.lines() {
        if let Some(typed) = line.strip_prefix("# TYPE ") {
            facts.insert(typed.replace(' ', " is a "));
        } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#'))
        {
            let labels = labels.split("\",").filter_map(|pair| pair.split_once('='));
            facts.extend(labels.map(|(label, _)| format!("{name} has {label}")));
        }
    }
    facts
}

/// The path and type of each field. A field that is `null` shows only that it is there.
pub fn fields(path: &str, value: &Value) -> Facts {
    let typed = |kind| Facts::from([format!("{path} is a {kind}")]);
    let mut facts = match value {
        Value::Object(all) => {
            all.iter().flat_map(|(key, value)| fields(&format!("{path}.{key}"), value)).collect()
        }
        Value::Array(all) => {
            all.iter().flat_map(|item| fields(&format!("{path}[]"), item)).collect()
        }
        Value::Bool(_) => typed("boolean"),
        Value::Number(_) => typed("number"),
        Value::String(_) => typed("string"),
        Value::Null => Facts::new(),
    };
    facts.insert(path.to_owned());
    facts
}
