//! The configuration that is being made, and its text.

use std::path::Path;

use crate::cli::Failure;
use crate::config::{self, Config, Override};
use crate::protocol::timing::Speed;

/// What stands above a key of the bus.
const COMMENTS: [(&str, &str); 5] = [
    ("baud", "These must match the slaves."),
    ("echo", "Whether the adapter hears what it sends."),
    ("retry_silence", "A read that gets no reply is sent once more, so a lost frame is no error."),
    (
        "listen_only",
        "The line has another master. rtugate never sends, and serves what that one reads.",
    ),
    ("cache", "The oldest value that a client may get."),
];

#[derive(Clone)]
pub struct Draft {
    /// The bus's keys and values, as flags would give them.
    keys: Vec<(String, String)>,
    listen: String,
    http: String,
    /// The `[slave]` tables, or comments in their place.
    pub slaves: String,
}

impl Draft {
    pub fn new(listen: &str, http: &str) -> Self {
        Self { keys: Vec::new(), listen: listen.into(), http: http.into(), slaves: String::new() }
    }

    pub fn has(&self, key: &str) -> bool {
        self.keys.iter().any(|(known, _)| known == key)
    }

    pub fn set(&mut self, key: &str, value: impl ToString) {
        match self.keys.iter_mut().find(|(known, _)| known == key) {
            Some((_, old)) => *old = value.to_string(),
            None => self.keys.push((key.to_owned(), value.to_string())),
        }
    }

    /// What the user has set stays.
    pub fn suggest(&mut self, key: &str, value: impl ToString) {
        if !self.has(key) {
            self.set(key, value);
        }
    }

    pub fn set_speed(&mut self, speed: Speed) {
        self.set("baud", speed.baud);
        self.set("mode", speed.mode);
    }

    /// The settings without the slaves. A mistake is laid at the flag that made it.
    pub fn config(&self) -> Result<Config, Failure> {
        let of_bus = self.keys.iter().map(|(key, value)| {
            let is_flag = ["device", "baud", "mode", "direction"].contains(&key.as_str());
            let flag = if is_flag { format!("--{key}") } else { format!("--set {key}") };
            Override::new(&flag, &format!("bus.{}.{key}", config::DEFAULT_NAME), value)
        });
        let addresses = [("--listen", "listen", &self.listen), ("--http", "http", &self.http)];
        let addresses = addresses.map(|(flag, key, value)| Override::new(flag, key, value));
        Ok(config::parse("", Path::new(""), &of_bus.chain(addresses).collect::<Vec<_>>())?)
    }

    pub fn text(&self) -> String {
        let mut text =
            "# Written by `rtugate setup`. After a change, `rtugate check` finds mistakes, and\n\
                        # `systemctl reload rtugate` applies it.\n\n[bus.main]\n"
                .to_owned();
        for (key, value) in &self.keys {
            if let Some((_, comment)) = COMMENTS.iter().find(|(known, _)| known == key) {
                text += &format!("# {comment}\n");
            }
            text += &format!("{key} = {}\n", literal(value));
        }
        text + &format!(
            "\n[listener.scada]\naddress = {}\n\
             # Modbus has no passwords: whoever reaches this port can use your slaves.\n\
             # Name the networks that may connect, and forbid writes if nobody needs them.\n\
             # allow = [\"192.168.1.0/24\"]\n# read_only = true\n\n\
             # The status page and the metrics.\n[http]\naddress = {}\n\n{}",
            literal(&self.listen),
            literal(&self.http),
            self.slaves
        )
    }
}

/// A flag's value as TOML, whose strings are those of JSON.
fn literal(value: &str) -> String {
    match value.parse::<u32>() {
        Ok(number) => number.to_string(),
        Err(_) if matches!(value, "true" | "false") => value.to_owned(),
        Err(_) => serde_json::Value::from(value).to_string(),
    }
}
