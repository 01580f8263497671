//! Variables and flags to tables.

use std::ffi::OsString;

use config::Value;

use super::Error;
use super::error::nearest;
use super::kind::TableKind;
use super::section::Section;

const PREFIX: &str = "RTUGATE_";

/// One setting from outside the file.
#[derive(Clone, Debug)]
pub struct Override {
    /// The variable or flag, for messages.
    place: String,
    /// A short key such as `baud`, or a full one such as `bus`, `main`, `baud`.
    path: Vec<String>,
    value: String,
}

impl Override {
    /// `key` is a short key, or a full one with dots.
    pub fn new(place: &str, key: &str, value: &str) -> Self {
        Self {
            place: place.to_owned(),
            path: key.trim().split('.').map(str::to_owned).collect(),
            value: value.to_owned(),
        }
    }

    pub(super) fn names_a_device(&self) -> bool {
        self.path.last().is_some_and(|key| key == "device")
            && self.path[0] != TableKind::Listener.word()
    }
}

/// The `RTUGATE_*` variables that are not empty. `__` separates the parts of a full key.
pub fn from_environment(variables: impl Iterator<Item = (OsString, OsString)>) -> Vec<Override> {
    let mut overrides: Vec<Override> = variables
        .filter_map(|(name, value)| {
            let name = name.to_str()?;
            let key = name.strip_prefix(PREFIX)?.to_lowercase().replace("__", ".");
            (key != "config" && !value.is_empty())
                .then(|| Override::new(name, &key, &value.to_string_lossy()))
        })
        .collect();
    // The environment has no order. A full key is the more specific, so it goes last and wins.
    overrides.sort_by_key(|o| (o.path.len(), o.place.clone()));
    overrides
}

/// The tables for `overrides`, and warnings about variables that were ignored.
pub fn tables(
    overrides: &[Override],
    written: &[Section],
) -> Result<(Vec<Section>, Vec<String>), Error> {
    let (mut tables, mut warnings) = (Vec::new(), Vec::new());
    for Override { place, path, value } in overrides {
        let fail = |message: String| Error::at(place, message);
        let (kind, name, key) = match path.as_slice() {
            [short] => {
                let Some((kind, key)) = expand(short) else {
                    // Container platforms invent variables from service names: RTUGATE_PORT.
                    if place.starts_with(PREFIX) {
                        warnings.push(format!("{place} is ignored: {}", unknown(short)));
                        continue;
                    }
                    return Err(fail(unknown(short)));
                };
                (kind, only_table(kind, key, overrides, written).map_err(fail)?, key)
            }
            [word, name @ .., key] => {
                let kind = TableKind::parse(word).map_err(fail)?;
                if kind.is_named() == name.is_empty() {
                    let table = kind.heading().replace(['[', ']'], "");
                    return Err(fail(format!("the key must have the form {table}.{key}")));
                }
                (kind, as_written(kind, name.join("."), written), key.as_str())
            }
            [] => continue,
        };
        let mut table = Section::empty(kind, &name, place);
        table.values.push((key.to_owned(), Value::new(Some(place), value.as_str())));
        tables.push(table);
    }
    Ok((tables, warnings))
}

/// Each name that needs no table, with the table and the key that it stands for.
fn short_keys() -> impl Iterator<Item = (&'static str, TableKind, &'static str)> {
    let declared = (TableKind::ALL.into_iter())
        .flat_map(|kind| kind.specs().filter_map(move |key| Some((key.short?, kind, key.name))));
    let plain = [TableKind::Bus, TableKind::Listener].into_iter().flat_map(|kind| {
        kind.specs().filter(|key| key.short.is_none()).map(move |key| (key.name, kind, key.name))
    });
    declared.chain(plain)
}

fn expand(short: &str) -> Option<(TableKind, &'static str)> {
    let (_, kind, key) = short_keys().find(|(name, ..)| *name == short)?;
    Some((kind, key))
}

fn unknown(short: &str) -> String {
    match nearest(short, short_keys().map(|(name, ..)| name)) {
        Some(meant) => format!("there is no setting `{short}`. Did you mean `{meant}`?"),
        None => format!("there is no setting `{short}`. A full key looks like bus.main.baud"),
    }
}

/// The name of the table that a short key means.
fn only_table(
    kind: TableKind,
    key: &str,
    overrides: &[Override],
    written: &[Section],
) -> Result<String, String> {
    let in_file = written.iter().filter(|e| e.kind == kind).map(|e| e.name.clone());
    let elsewhere = overrides.iter().filter_map(|o| match o.path.as_slice() {
        [word, name @ .., _] if word == kind.word() => {
            Some(as_written(kind, name.join("."), written))
        }
        _ => None,
    });
    let mut names = in_file.chain(elsewhere);
    let Some(first) = names.next() else {
        return Ok(if kind.is_named() { super::DEFAULT_NAME } else { "" }.to_owned());
    };
    match names.find(|name| *name != first) {
        None => Ok(first),
        Some(second) => Err(format!(
            "this could mean {word} `{first}` or `{second}`. Name one: --set {word}.{first}.{key}=...",
            word = kind.word()
        )),
    }
}

/// Variables lose the case of a name, and cannot hold a hyphen: find the file's spelling.
fn as_written(kind: TableKind, name: String, written: &[Section]) -> String {
    let names = || written.iter().filter(|e| e.kind == kind).map(|e| &e.name);
    let exact = names().find(|known| **known == name);
    let loose = || names().find(|known| known.to_lowercase().replace('-', "_") == name);
    exact.or_else(loose).cloned().unwrap_or(name)
}
