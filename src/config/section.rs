//! Tables of untyped values that remember where they were written, and their layering.

use config::{Source, Value};

use super::declare::KeySpec;
use super::kind::TableKind;
use super::setting::{Raw, quote};
use super::{Error, Keyword};

/// Names become labels of metrics, so they need a bound.
const MAX_NAME: usize = 64;
/// More tables of one kind than this are refused, which bounds threads, sockets and labels.
const MAX_TABLES: usize = 256;

/// One table, which the file, a variable or a flag names.
#[derive(Debug)]
pub struct Section {
    pub kind: TableKind,
    /// Empty where the kind has no names.
    pub name: String,
    pub place: String,
    /// The file's, and after [`layer`] those in effect.
    pub values: Vec<(String, Value)>,
    /// From variables and flags, so always text. The later wins.
    pub overrides: Vec<(String, Value)>,
}

impl Section {
    pub fn empty(kind: TableKind, name: &str, place: &str) -> Self {
        let (name, place) = (name.to_owned(), place.to_owned());
        Self { kind, name, place, values: Vec::new(), overrides: Vec::new() }
    }

    pub fn heading(&self) -> String {
        let bare = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        match self.kind.word() {
            word if !self.kind.is_named() => format!("[{word}]"),
            word if self.name.chars().all(bare) => format!("[{word}.{}]", self.name),
            word => format!("[{word}.{}]", quote(&self.name)),
        }
    }

    pub fn value(&self, key: &str) -> Option<&Value> {
        self.values.iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    pub fn raw<'a>(&'a self, key: &'a KeySpec) -> Option<Raw<'a>> {
        let untyped = self.overrides.iter().any(|(name, _)| name == key.name);
        Some(Raw { value: &self.value(key.name)?.kind, untyped, key })
    }

    /// Where `key` was written, or else the table.
    pub fn place_of(&self, key: &str) -> &str {
        self.value(key).and_then(Value::origin).unwrap_or(&self.place)
    }

    fn layered(&self) -> Result<Vec<(String, Value)>, config::ConfigError> {
        let mut layers = config::Config::builder();
        for (key, value) in &self.values {
            layers = layers.set_default(key, value.clone())?;
        }
        for (key, value) in &self.overrides {
            layers = layers.set_override(key, value.clone())?;
        }
        Ok(layers.build()?.collect()?.into_iter().collect())
    }
}

/// The index of a table, which is added as written at `place` if it is new.
pub fn find_or_add(tables: &mut Vec<Section>, kind: TableKind, name: &str, place: &str) -> usize {
    let known = tables.iter().position(|table| table.kind == kind && table.name == name);
    known.unwrap_or_else(|| {
        tables.push(Section::empty(kind, name, place));
        tables.len() - 1
    })
}

/// Checks the names of tables and keys, and lays each table's overrides over its values.
pub fn layer(tables: &mut [Section]) -> Result<(), Error> {
    check_names(tables)?;
    for kind in TableKind::all() {
        if let Some(table) = tables.iter().filter(|table| table.kind == kind).nth(MAX_TABLES) {
            let message = format!("at most {MAX_TABLES} {} tables are possible", kind.heading());
            return Err(Error::at(&table.place, message));
        }
    }
    for table in tables.iter_mut().filter(|table| !table.overrides.is_empty()) {
        table.values = table.layered().map_err(|error| Error::at(&table.place, error))?;
    }
    Ok(())
}

fn check_names(tables: &[Section]) -> Result<(), Error> {
    let mut error = Error::default();
    for table @ Section { kind, name, place, values, overrides } in tables {
        let sized = (1..=MAX_NAME).contains(&name.chars().count());
        if kind.is_named() && (!sized || name.contains(char::is_control)) {
            let message = format!("a name must have 1 to {MAX_NAME} printable characters");
            return Err(Error::at(place, message));
        }
        for (key, value) in values.iter().chain(overrides).filter(|(key, _)| !kind.has(key)) {
            let message =
                format!("unknown key `{key}` in {}. {}", table.heading(), kind.advice(key));
            error.add(value.origin().unwrap_or(place), message);
        }
    }
    error.check()
}
