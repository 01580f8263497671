//! The kinds of table, and what to say of a key that is in the wrong one.

use super::declare::KeySpec;
use super::error::nearest;
use super::keys::{GROUPS, Port, SerialListener, SpeedKeys};
use super::keyword::{Keyword, words};

words! { enum TableKind {
    Listener = "listener",
    Http = "http",
    Log = "log",
    Bus = "bus",
    Slave = "slave",
    Rule = "rule",
    Map = "map"
} }

/// The keys that a listener has only on a serial port.
pub fn serial_listener_keys() -> impl Iterator<Item = &'static str> {
    SerialListener::KEYS.names().chain(SpeedKeys::KEYS.names()).chain(Port::KEYS.names())
}

impl TableKind {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::WORDS.iter().map(|(_, kind)| *kind)
    }

    pub fn parse(word: &str) -> Result<Self, String> {
        let known = Self::all().find(|kind| kind.word() == word);
        known.ok_or_else(|| match nearest(word, Self::all().map(Self::word)) {
            Some(meant) => format!("unknown table `{word}`. Did you mean `{meant}`?"),
            None => {
                let all = Vec::from_iter(Self::all().map(Self::heading)).join(", ");
                format!("unknown table `{word}`. The tables are {all}")
            }
        })
    }

    /// Whether there can be several, each with a name.
    pub fn is_named(self) -> bool {
        !matches!(self, Self::Http | Self::Log)
    }

    /// How such a table begins, for messages.
    pub fn heading(self) -> String {
        let name = if self.is_named() { ".NAME" } else { "" };
        format!("[{}{name}]", self.word())
    }

    pub fn specs(self) -> impl Iterator<Item = &'static KeySpec> {
        GROUPS.iter().filter(move |group| group.tables.contains(&self)).flat_map(|group| group.keys)
    }

    pub fn keys(self) -> impl Iterator<Item = &'static str> {
        self.specs().map(|key| key.name)
    }

    pub fn has(self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    /// The kind of table in which `key` most likely belongs.
    pub fn home_of(key: &str) -> Option<Self> {
        let is_serial = serial_listener_keys().any(|name| name == key);
        let is_rare = |kind: &Self| *kind == Self::Listener && is_serial;
        Self::all().filter(|kind| kind.has(key)).min_by_key(is_rare)
    }

    /// What to write instead of `key`, which this kind of table does not have.
    pub fn advice(self, key: &str) -> String {
        let meant = match key {
            "parity" | "stop_bits" | "stopbits" | "data_bits" | "databits" => Some("mode"),
            "speed" => Some("baud"),
            "port" | "host" if self == Self::Bus => Some("device"),
            "port" | "bind" | "listen" | "host" => Some("address"),
            _ => nearest(key, self.keys()),
        };
        match (Self::home_of(key), meant.filter(|meant| self.has(meant))) {
            (Some(home), _) => format!("It belongs under {}", home.heading()),
            (None, Some(meant)) => format!("Did you mean `{meant}`?"),
            (None, None) => format!("The keys are {}", self.keys().collect::<Vec<_>>().join(", ")),
        }
    }
}
