//! Variables and flags, and the table and key that each means.

use std::ffi::OsString;

use config::Value;

use super::error::nearest;
use super::kind::TableKind;
use super::section::{Section, find_or_add};
use super::{DEFAULT_NAME, Error, Keyword};

const PREFIX: &str = "RTUGATE_";

/// One setting from outside the file.
#[derive(Clone, Debug)]
pub struct Override {
    /// The variable or flag, for messages.
    place: String,
    /// The parts of a full key before the last, such as `bus` and `main`. A short key has none.
    table: Vec<String>,
    key: String,
    value: String,
}

impl Override {
    /// `key` is a short key, or a full one with dots.
    pub fn new(place: &str, key: &str, value: &str) -> Self {
        let mut table: Vec<String> = key.trim().split('.').map(str::to_owned).collect();
        let key = table.pop().unwrap_or_default();
        Self { place: place.to_owned(), table, key, value: value.to_owned() }
    }

    pub(super) fn names_a_device(&self) -> bool {
        self.key == "device" && self.table.first().is_none_or(|it| it != TableKind::Listener.word())
    }

    /// The index of the table that a full key names. The first `in_file` tables are the file's.
    fn named_table(
        &self,
        tables: &mut Vec<Section>,
        in_file: usize,
    ) -> Result<Option<usize>, Error> {
        let Self { place, table, key, .. } = self;
        let Some((word, name)) = table.split_first() else { return Ok(None) };
        let kind = TableKind::parse(word).map_err(|message| Error::at(place, message))?;
        if kind.is_named() == name.is_empty() {
            let table = kind.heading().replace(['[', ']'], "");
            return Err(Error::at(place, format!("the key must have the form {table}.{key}")));
        }
        let name = as_written(kind, name.join("."), &tables[..in_file]);
        Ok(Some(find_or_add(tables, kind, &name, place)))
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
    overrides.sort_by_key(|o| (o.table.len(), o.place.clone()));
    overrides
}

/// Gives each of `overrides` to its table. Returns warnings about variables that were ignored.
pub fn apply(overrides: &[Override], tables: &mut Vec<Section>) -> Result<Vec<String>, Error> {
    // The tables of all full keys come first, since a short key may mean one of them.
    let in_file = tables.len();
    let named = overrides.iter().map(|setting| setting.named_table(tables, in_file));
    let named: Vec<Option<usize>> = named.collect::<Result<_, _>>()?;
    let mut warnings = Vec::new();
    for (Override { place, key, value, .. }, named) in overrides.iter().zip(named) {
        let (table, key) = match (named, short_keys().find(|(short, ..)| short == key)) {
            (Some(table), _) => (table, key.as_str()),
            (None, Some((_, kind, key))) => (only_table(tables, kind, key, place)?, key),
            // Container platforms invent variables from service names: RTUGATE_PORT.
            (None, None) if place.starts_with(PREFIX) => {
                warnings.push(format!("{place} is ignored: {}", unknown(key)));
                continue;
            }
            (None, None) => return Err(Error::at(place, unknown(key))),
        };
        tables[table].overrides.push((key.to_owned(), Value::new(Some(place), value.as_str())));
    }
    Ok(warnings)
}

/// Each name that needs no table, with the table and the key that it stands for.
fn short_keys() -> impl Iterator<Item = (&'static str, TableKind, &'static str)> {
    let declared = TableKind::all()
        .flat_map(|kind| kind.specs().filter_map(move |key| Some((key.short?, kind, key.name))));
    let plain = [TableKind::Bus, TableKind::Listener].into_iter().flat_map(|kind| {
        kind.specs().filter(|key| key.short.is_none()).map(move |key| (key.name, kind, key.name))
    });
    declared.chain(plain)
}

fn unknown(short: &str) -> String {
    match nearest(short, short_keys().map(|(name, ..)| name)) {
        Some(meant) => format!("there is no setting `{short}`. Did you mean `{meant}`?"),
        None => format!("there is no setting `{short}`. A full key looks like bus.main.baud"),
    }
}

/// The index of the table that a short key means.
fn only_table(
    tables: &mut Vec<Section>,
    kind: TableKind,
    key: &str,
    place: &str,
) -> Result<usize, Error> {
    let mut names = tables.iter().filter(|table| table.kind == kind).map(|table| &table.name);
    let default = if kind.is_named() { DEFAULT_NAME } else { "" };
    let first = names.next().map_or(default, String::as_str).to_owned();
    if let Some(second) = names.next() {
        let word = kind.word();
        let cause = format!("this could mean {word} `{first}` or `{second}`");
        let cure = format!("Name one: --set {word}.{first}.{key}=...");
        return Err(Error::at(place, format!("{cause}. {cure}")));
    }
    Ok(find_or_add(tables, kind, &first, place))
}

/// Variables lose the case of a name, and cannot hold a hyphen: find the file's spelling.
fn as_written(kind: TableKind, name: String, written: &[Section]) -> String {
    let names = || written.iter().filter(|e| e.kind == kind).map(|e| &e.name);
    let exact = names().find(|known| **known == name);
    let loose = || names().find(|known| known.to_lowercase().replace('-', "_") == name);
    exact.or_else(loose).cloned().unwrap_or(name)
}
