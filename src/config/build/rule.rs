//! The `[rule]` tables.

use super::Earlier;
use crate::config::kind::TableKind;
use crate::config::section::Section;
use crate::config::{Error, Functions, KeyReader, Rule};

pub fn rule(keys: &mut KeyReader<'_>) -> Rule {
    let rule = Rule::read(keys, keys.name());
    if rule.units.as_ref().is_some_and(|units| units.highest() > 255) {
        keys.mistake("units", "unit ids end at 255. Write them like [1, 3] or \"1-10\"");
    }
    let offsetless = rule.functions.iter().find_map(|functions| match functions {
        Functions::Code(1..=6 | 15 | 16 | 22..=24) => None,
        Functions::Code(code) => Some(code),
        _ => None,
    });
    if let (Some(code), Some(_)) = (offsetless, &rule.offsets) {
        let cure = "Grant it in a rule of its own, without `offsets`";
        keys.mistake("functions", format!("function {code} has no offsets to check. {cure}"));
    }
    rule
}

/// A rule that nothing uses would leave open what its author believes to be closed.
pub fn refuse_unused(earlier: &Earlier<'_>) -> Result<(), Error> {
    let mut error = Error::default();
    for Section { name, place, .. } in earlier.tables(TableKind::Rule) {
        let mut used =
            earlier.listeners.iter().flat_map(|listener| listener.rules.iter().flatten());
        if !used.any(|rule| rule.name == *name) {
            let cure = format!("Write rules = [\"{name}\"] under a listener, or remove the rule");
            error.add(place, format!("no listener uses rule `{name}`. {cure}"));
        }
    }
    error.check()
}
