//! Reads declared keys out of one table, noting mistakes and the values in effect.

use std::fmt::{Display, Write};

use super::Error;
use super::declare::{KeyCase, KeySpec, WhenAbsent};
use super::section::Section;
use super::setting::{Raw, Setting, quote};

/// What reading all the tables adds up to.
#[derive(Default)]
pub struct Transcript {
    pub error: Error,
    pub effective: String,
}

pub struct KeyReader<'a> {
    pub table: &'a Section,
    /// The table that supplies what this one does not set: a slave's bus.
    pub parent: Option<&'a Section>,
    /// The cases whose defaults hold here.
    cases: Vec<KeyCase>,
    refused: Vec<&'static str>,
    transcript: &'a mut Transcript,
}

impl<'a> KeyReader<'a> {
    pub fn new(table: &'a Section, transcript: &'a mut Transcript) -> Self {
        let space = if transcript.effective.is_empty() { "" } else { "\n" };
        let _ = writeln!(transcript.effective, "{space}{}", table.heading());
        Self { table, parent: None, cases: Vec::new(), refused: Vec::new(), transcript }
    }

    pub fn name(&self) -> String {
        self.table.name.clone()
    }

    pub fn has(&self, key: &str) -> bool {
        debug_assert!(self.table.kind.has(key), "{key} is not declared");
        self.table.value(key).is_some()
    }

    /// The value in effect. After a mistake it is the default, so that more can be found.
    pub fn get<T: Setting>(&mut self, key: &KeySpec) -> T {
        if self.refused.contains(&key.name) {
            return self.fallback(key);
        }
        let value: T = self.written(key).unwrap_or_else(|| self.fallback(key));
        let shown = Some(value.show()).filter(|text| !text.is_empty());
        if let Some(text) = shown.or(key.word_for_none.map(quote)) {
            let _ = writeln!(self.transcript.effective, "{} = {text}", key.name);
        }
        value
    }

    fn written<T: Setting>(&mut self, key: &KeySpec) -> Option<T> {
        let name = key.name;
        let Some(raw) = self.table.raw(key) else {
            if let WhenAbsent::Required(example) = key.absent {
                self.missing(name, example);
            }
            return None;
        };
        let value = T::read(raw);
        if let Err(wanted) = &value {
            self.mistake(name, format!("`{name}` cannot be {raw}. Write {wanted}"));
        } else if !key.may_be_empty && raw.items().is_empty() {
            self.mistake(name, format!("`{name}` is empty. List something, or remove the key"));
        }
        value.ok()
    }

    fn fallback<T: Setting>(&self, key: &KeySpec) -> T {
        let inherited = self.parent.and_then(|parent| T::read(parent.raw(key)?).ok());
        let default = || match (key.other_default, &key.absent) {
            (Some((case, text)), _) if self.cases.contains(&case) => Raw::parse(text, key),
            (_, WhenAbsent::Default(text)) => Raw::parse(text, key),
            (_, WhenAbsent::Required(example)) => T::unset().or_else(|| Raw::parse(example, key)),
            (_, WhenAbsent::Unset(_)) => T::unset(),
        };
        inherited.or_else(default).unwrap_or_else(|| panic!("`{}` has a bad default", key.name))
    }

    /// Records a value in effect that no declaration gives, since it depends on other keys.
    pub fn derived<T: Setting>(&mut self, key: &str, value: T) -> T {
        let _ = writeln!(self.transcript.effective, "{key} = {}", value.show());
        value
    }

    /// Reports those of `keys` that are set, and says `why`. From now on, all of `keys` read as
    /// their defaults, and are not among the values in effect.
    pub fn refuse(&mut self, keys: impl IntoIterator<Item = &'static str>, why: &str) {
        for key in keys {
            if self.has(key) && !self.refused.contains(&key) {
                self.mistake(key, format!("`{key}` {why}"));
            }
            self.refused.push(key);
        }
    }

    /// If `case` holds, its defaults apply from now on. If not, its keys are refused.
    pub fn decide(&mut self, case: KeyCase, holds: bool) {
        if holds {
            self.cases.push(case);
        } else {
            let keys = self.table.kind.specs().filter(|key| key.only == Some(case));
            self.refuse(keys.map(|key| key.name), &case.refusal());
        }
    }

    pub fn missing(&mut self, key: &str, example: &str) {
        let table = self.table.heading();
        self.mistake(key, format!("{table} needs `{key}`, such as {key} = {example}"));
    }

    pub fn mistake(&mut self, key: &str, message: impl Display) {
        self.transcript.error.add(self.table.place_of(key), message);
    }
}
