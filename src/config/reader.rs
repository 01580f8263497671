//! Reads typed settings out of one table, noting mistakes and the values in effect.

use std::fmt::{Display, Write};

use super::Error;
use super::setting::{Raw, Setting};
use super::tree::Table;

/// What reading all the tables adds up to.
#[derive(Default)]
pub struct Report {
    pub error: Error,
    pub effective: String,
}

pub struct Reader<'a> {
    pub table: &'a Table,
    report: &'a mut Report,
}

impl<'a> Reader<'a> {
    pub fn new(table: &'a Table, report: &'a mut Report) -> Self {
        let space = if report.effective.is_empty() { "" } else { "\n" };
        let _ = writeln!(report.effective, "{space}{}", table.heading());
        Self { table, report }
    }

    pub fn has(&self, key: &str) -> bool {
        debug_assert!(self.table.kind.has(key), "{key} is not in the list of keys");
        self.table.values.contains_key(key)
    }

    /// The value of `key`, unless it is absent or a mistake.
    pub fn optional<T: Setting>(&mut self, key: &str) -> Option<T> {
        let raw = Raw {
            value: &self.table.values.get(key).filter(|_| self.has(key))?.kind,
            untyped: self.table.overridden.iter().any(|overridden| overridden == key),
        };
        match T::read(raw) {
            Ok(value) => Some(self.note(key, value)),
            Err(wanted) => {
                self.mistake(key, format!("`{key}` cannot be {raw}. Write {wanted}"));
                None
            }
        }
    }

    pub fn get<T: Setting>(&mut self, key: &str, default: T) -> T {
        self.optional(key).unwrap_or_else(|| self.note(key, default))
    }

    /// For a key that only `applies` to some tables of its kind. Others do not show it.
    pub fn get_if<T: Setting>(&mut self, applies: bool, key: &str, default: T) -> T {
        if applies { self.get(key, default) } else { default }
    }

    /// `example` shows how to write the key if it is missing.
    pub fn required<T: Setting>(&mut self, key: &str, example: &str) -> Option<T> {
        if !self.has(key) {
            let table = self.table.heading();
            self.mistake(key, format!("{table} needs `{key}`, such as {key} = {example}"));
        }
        self.optional(key)
    }

    /// Reports those of `keys` that are set, since they only work `when` something else is so.
    pub fn forbid(&mut self, keys: &[&str], when: &str) {
        for key in keys {
            if self.has(key) {
                self.mistake(
                    key,
                    format!("`{key}` works only with {when}. Set that, or remove it"),
                );
            }
        }
    }

    /// Reports a mistake at `key`'s line, or at the table's if the key is absent.
    pub fn mistake(&mut self, key: &str, message: impl Display) {
        let place = self.table.values.get(key).and_then(|value| value.origin());
        self.report.error.add(place.unwrap_or(&self.table.place), message);
    }

    /// Records a value in effect.
    pub fn note<T: Setting>(&mut self, key: &str, value: T) -> T {
        let _ = writeln!(self.report.effective, "{key} = {}", value.show());
        value
    }
}
