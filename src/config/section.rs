//! Tables of untyped values that remember where they were written, and their layering.

use config::{Source, Value};

use super::Error;
use super::declare::KeySpec;
use super::kind::TableKind;
use super::setting::{Raw, quote};

/// Names become labels of metrics, so they need a bound.
const MAX_NAME: usize = 64;
/// More tables of one kind than this are refused, which bounds threads, sockets and labels.
const MAX_TABLES: usize = 256;

/// One table of the file, or the one key that a variable or a flag sets in it.
#[derive(Debug)]
pub struct Section {
    pub kind: TableKind,
    /// Empty where the kind has no names.
    pub name: String,
    pub place: String,
    pub values: Vec<(String, Value)>,
    /// The keys that a variable or a flag set. Their values are always text.
    overridden: Vec<String>,
}

impl Section {
    pub fn empty(kind: TableKind, name: &str, place: &str) -> Self {
        let (name, place) = (name.to_owned(), place.to_owned());
        Self { kind, name, place, values: Vec::new(), overridden: Vec::new() }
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
        let untyped = self.overridden.iter().any(|name| name == key.name);
        Some(Raw { value: &self.value(key.name)?.kind, untyped, key })
    }

    /// Where `key` was written, or else the table.
    pub fn place_of(&self, key: &str) -> &str {
        self.value(key).and_then(Value::origin).unwrap_or(&self.place)
    }

    fn override_with(&mut self, values: Vec<(String, Value)>) -> Result<(), config::ConfigError> {
        let mut layers = config::Config::builder();
        for (key, value) in self.values.drain(..) {
            layers = layers.set_default(key, value)?;
        }
        for (key, value) in values {
            layers = layers.set_override(&key, value)?;
            self.overridden.push(key);
        }
        self.values.extend(layers.build()?.collect()?);
        Ok(())
    }
}

/// Lays `overrides` over `tables`. Tables keep the order in which they first appear.
pub fn layer(mut tables: Vec<Section>, overrides: Vec<Section>) -> Result<Vec<Section>, Error> {
    check_names(tables.iter().chain(&overrides))?;
    for Section { kind, name, place, values, .. } in overrides {
        let known = tables.iter().position(|table| table.kind == kind && table.name == name);
        let index = known.unwrap_or_else(|| {
            tables.push(Section::empty(kind, &name, &place));
            tables.len() - 1
        });
        tables[index].override_with(values).map_err(|error| Error::at(place, error))?;
    }
    for kind in TableKind::ALL {
        if let Some(table) = tables.iter().filter(|table| table.kind == kind).nth(MAX_TABLES) {
            let message = format!("at most {MAX_TABLES} {} tables are possible", kind.heading());
            return Err(Error::at(&table.place, message));
        }
    }
    Ok(tables)
}

fn check_names<'a>(tables: impl Iterator<Item = &'a Section>) -> Result<(), Error> {
    let mut error = Error::default();
    for table @ Section { kind, name, place, values, .. } in tables {
        let sized = (1..=MAX_NAME).contains(&name.chars().count());
        if kind.is_named() && (!sized || name.contains(char::is_control)) {
            let message = format!("a name must have 1 to {MAX_NAME} printable characters");
            return Err(Error::at(place, message));
        }
        for (key, value) in values.iter().filter(|(key, _)| !kind.has(key)) {
            let message =
                format!("unknown key `{key}` in {}. {}", table.heading(), kind.advice(key));
            error.add(value.origin().unwrap_or(place), message);
        }
    }
    error.check()
}
