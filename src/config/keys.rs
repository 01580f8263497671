//! The tables that a configuration may have, and the keys of each.

use super::error::nearest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Listener,
    Http,
    Log,
    Bus,
    Slave,
    Rule,
    Map,
}

/// The keys that a bus sets for all its slaves, and a slave for itself.
const PROFILE: &[&str] = &[
    "baud",
    "mode",
    "timeout",
    "late_window",
    "gap",
    "rest",
    "reply_address",
    "reply_crc",
    "retries",
    "retry_silence",
    "retry_exceptions",
    "retry_writes",
    "strict",
    "bit_offsets",
    "offline_after",
    "probe_interval",
    "share_reads",
    "merge_reads",
    "cache",
    "read_ahead",
    "max_block",
];

/// Who switches the line driver of a port of this machine, and when.
pub const DIRECTION: &[&str] = &[
    "direction",
    "direction_polarity",
    "delay_before_send",
    "delay_after_send",
    "gpio_chip",
    "gpio_line",
];

/// The keys that only a listener on a serial port has, besides those of [`DIRECTION`].
pub const SERIAL_LISTENER: &[&str] =
    &["device", "units", "reply_within", "baud", "mode", "echo", "byte_timeout"];

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Listener, Self::Http, Self::Log, Self::Bus, Self::Slave, Self::Rule, Self::Map];

    pub fn word(self) -> &'static str {
        match self {
            Self::Listener => "listener",
            Self::Http => "http",
            Self::Log => "log",
            Self::Bus => "bus",
            Self::Slave => "slave",
            Self::Rule => "rule",
            Self::Map => "map",
        }
    }

    pub fn parse(word: &str) -> Result<Self, String> {
        let known = Self::ALL.into_iter().find(|kind| kind.word() == word);
        known.ok_or_else(|| match nearest(word, Self::ALL.map(Self::word)) {
            Some(meant) => format!("unknown table `{word}`. Did you mean `{meant}`?"),
            None => {
                let all = Self::ALL.map(Self::heading).join(", ");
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

    pub fn keys(self) -> impl Iterator<Item = &'static str> {
        let own: &[&str] = match self {
            Self::Listener => &[
                "address",
                "protocol",
                "bus",
                "max_clients",
                "idle_timeout",
                "priority",
                "read_only",
                "allow",
                "rules",
                "certificate",
                "private_key",
                "client_ca",
                "client_crl",
            ],
            Self::Http => &["address", "monitor_allow"],
            Self::Log => &["level", "format", "audit"],
            Self::Bus => &[
                "device",
                "framing",
                "echo",
                "broadcast",
                "turnaround",
                "queue_timeout",
                "byte_timeout",
                "connect_timeout",
                "connect_delay",
                "transaction_ids",
            ],
            Self::Slave => &["unit", "address", "bus", "listeners"],
            Self::Map => {
                &["unit", "listeners", "table", "offsets", "slave", "slave_offset", "slave_table"]
            }
            Self::Rule => &["clients", "roles", "units", "functions", "offsets", "broadcast"],
        };
        let more: &[&[&str]] = match self {
            Self::Bus => &[DIRECTION, PROFILE],
            Self::Slave => &[PROFILE],
            Self::Listener => &[SERIAL_LISTENER, DIRECTION],
            _ => &[],
        };
        own.iter().chain(more.iter().copied().flatten()).copied()
    }

    pub fn has(self, key: &str) -> bool {
        self.keys().any(|known| known == key)
    }

    /// The kind of table in which `key` most likely belongs.
    pub fn home_of(key: &str) -> Option<Self> {
        let is_serial = SERIAL_LISTENER.contains(&key) || DIRECTION.contains(&key);
        let is_rare = |kind: &Self| *kind == Self::Listener && is_serial;
        Self::ALL.into_iter().filter(|kind| kind.has(key)).min_by_key(is_rare)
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
